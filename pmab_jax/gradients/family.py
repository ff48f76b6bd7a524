"""What `tune` plays on: one bandit, a batch, or a function that draws instances from a key."""

import math
from collections.abc import Callable
from typing import cast

import jax

from pmab_jax.core.types import Key
from pmab_jax.engine.request import Request, prepare
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.policy import Policy


class Family:
    def __init__(
        self, key: Key, source: Bandit | Callable[[Key], Bandit], policy: Policy, horizon: int
    ) -> None:
        self.is_fresh = callable(source) and not isinstance(source, Bandit | type)
        self._key, self._policy, self._horizon = key, policy, horizon
        # A new function, so that `jit` does not reuse what `source` drew before an edit.
        draw = cast(Callable[[Key], Bandit], source)
        self._draw = (
            jax.jit(lambda key: draw(key)) if self.is_fresh else lambda _: cast(Bandit, source)
        )
        self.first = self._prepare(0)

    def request(self, number: int) -> Request:
        """A simulation of the starting policy, on draw number `number` if there are draws."""
        return self._prepare(number) if self.is_fresh and number else self.first

    def whole_batches(self, runs: int) -> int:
        """At least `runs`, and as many on every instance."""
        instances = self.first.bandit.instances or 1
        return instances * math.ceil(runs / instances)

    def _prepare(self, number: int) -> Request:
        bandit = self._draw(jax.random.fold_in(self._key, number))
        return prepare(bandit, self._policy, self._horizon, getattr(bandit, "instances", 1) or 1)
