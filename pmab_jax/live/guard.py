"""What holds during each of an agent's calls."""

import contextlib
import threading

import jax

from pmab_jax.backends.devices import default_device, host
from pmab_jax.core.code import untraced_code
from pmab_jax.protocols import Policy


class Guard:
    """One thread at a time, with this agent's own trace of a user's code, and on the host.

    An accelerator would wait for the host at every step.
    """

    def __init__(self, policy: Policy) -> None:
        self._lock, self._code, self._host = threading.RLock(), untraced_code(policy), host()
        self._entered: list[contextlib.ExitStack] = []
        self._has_settings = any(self._code) or default_device() != self._host

    def __enter__(self) -> None:
        self._lock.acquire()
        if self._has_settings:
            self._entered.append(stack := contextlib.ExitStack())
            stack.enter_context(jax.default_device(self._host))
            stack.enter_context(self._code.in_use())

    def __exit__(self, *_: object) -> None:
        if self._has_settings:
            self._entered.pop().close()
        self._lock.release()
