"""Live use of a policy, one decision at a time."""

import functools
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import host_floats, ints
from pmab_jax.core.checks import MAX_HORIZON, NON_NEGATIVE, whole_number
from pmab_jax.core.pytree import domains
from pmab_jax.core.streams import CHOICE, Stream, as_key, is_key, raw_numbers, run_stream
from pmab_jax.files.atomic import write_atomically
from pmab_jax.policies import catalogue
from pmab_jax.policies.base import Policy, Problem, standardised

FORMAT = "pmab-jax agent"
FORMAT_VERSION = 1
_LARGEST_REWARD = 1e18  # its square still fits in float32


class Agent:
    """Wraps a policy: call `select`, pull that arm, then call `update` with its reward.

    Given the same key and rewards, it chooses as run 0 of `simulate` does.

    Args:
        arms: the number of arms.
        horizon: the number of steps planned. No step can be taken past it.
        sigma: the noise level, for a policy that needs one and has none of its own.
        key: for the policy's own randomness; `jax.random.key(0)` by default.
    """

    def __init__(
        self,
        policy: Policy,
        arms: int,
        horizon: int,
        sigma: float | None = None,
        key: Array | None = None,
    ) -> None:
        self._parameters = jax.device_put(standardised(policy))
        self.policy = policy
        self.arms = whole_number("arms", arms)
        self.horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
        NON_NEGATIVE.check("sigma", sigma)
        self._sigma = None if sigma is None else float(sigma)
        # NaN shows whether a policy takes up a sigma that it was not given.
        problem = Problem(self.arms, self.horizon, host_floats(np.nan if sigma is None else sigma))
        policy.check(problem)
        state = _init(self._parameters, problem)
        if sigma is None and vars(policy).get("sigma") is None and _needs_sigma(policy, problem):
            raise ValueError(f"{type(policy).__name__} needs the noise level: pass sigma=.")
        leaves, self._structure = jax.tree.flatten(state)
        self._state = tuple(leaves)
        key = jax.random.key(0) if key is None else as_key(key)
        self._stream = jnp.stack(run_stream(key, ints(0), CHOICE))
        self._t = 0
        self._pending: int | None = None
        self._next: Array | None = None

    @property
    def t(self) -> int:
        """Steps that have passed, skipped ones included."""
        return self._t

    @property
    def periods(self) -> list[int]:
        """The period that the policy now believes each arm to have."""
        periods = self._parameters.estimated_periods(self._whole_state())
        return [1] * self.arms if periods is None else np.asarray(periods).tolist()

    def select(self) -> int:
        """The arm to pull now. Asking again before `update` gives the same arm."""
        if self._t >= self.horizon:
            raise ValueError(f"All {self.horizon:,} steps are taken: plan a longer horizon.")
        if self._pending is None:
            if self._next is None:
                self._next = _select(self._parameters, self._whole_state(), self._t, self._stream)
            self._pending = np.asarray(self._next).item()
        return self._pending

    def update(self, reward: float) -> None:
        """Learn the reward of the selected arm, and move on one step."""
        if self._pending is None:
            raise ValueError("update is out of turn: call select first. Nothing was changed.")
        try:
            value = math.nan if isinstance(reward, str | bytes) else float(reward)
        except (TypeError, ValueError):
            value = math.nan
        if not abs(value) <= _LARGEST_REWARD:
            raise ValueError(
                f"The reward must be a number within 1e18 of 0; got {reward!r}. "
                "Nothing was changed: update again, or call skip if the reward is lost."
            )
        self._state, self._next = _update_and_select(
            self._structure,
            self._parameters,
            self._state,
            np.array([self._t, self._pending, np.float32(value).view(np.int32)], np.int32),
            self._stream,
        )
        self._t, self._pending = self._t + 1, None

    def skip(self, steps: int = 1) -> None:
        """Let steps pass with no pull, so that phases stay right. A selected arm is forgotten."""
        steps = whole_number("steps", steps, low=0, high=self.horizon - self._t)
        if steps:
            state = self._parameters.skip(self._whole_state(), self._t, steps)
            self._state = tuple(jax.tree.leaves(state))
            self._t, self._pending, self._next = self._t + steps, None, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent as a NumPy archive with no pickle. An older file is replaced at once."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "policy": catalogue.policy_name(self.policy),
            "arguments": catalogue.given_arguments(self.policy),
            "arms": self.arms,
            "horizon": self.horizon,
            "sigma": self._sigma,
            "t": self._t,
            "pending": self._pending,
        }
        arrays = {name: raw_numbers(leaf) for name, leaf in self._named_leaves().items()}
        archive = io.BytesIO()
        text = json.dumps(header, default=repr)
        np.savez_compressed(archive, allow_pickle=False, header=text, stream=self._stream, **arrays)
        write_atomically(path, archive.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str], policy: Policy | None = None) -> "Agent":
        """The agent saved at `path`. A policy of your own must be passed again as `policy`."""
        header, arrays = _read(Path(path))
        name, arguments = header["policy"], header["arguments"]
        if policy is None and name not in catalogue.POLICIES:
            raise ValueError(f"{path} was saved with the policy {name}: pass it as policy=.")
        policy = catalogue.build_policy(name, arguments) if policy is None else policy
        described = json.loads(json.dumps(catalogue.given_arguments(policy), default=repr))
        if (catalogue.policy_name(policy), described) != (name, arguments):
            raise ValueError(f"{path} was saved with {name} {arguments}: pass that policy.")
        agent = cls(policy, header["arms"], header["horizon"], header["sigma"])
        leaves = []
        for label, fresh in agent._named_leaves().items():
            if label not in arrays or arrays[label].shape != raw_numbers(fresh).shape:
                raise ValueError(f"{path} does not fit this policy's state: {label} differs.")
            leaf = jnp.asarray(arrays[label])
            leaves.append(jax.random.wrap_key_data(leaf) if is_key(fresh) else leaf)
        agent._state, agent._stream = tuple(leaves), jnp.asarray(arrays["stream"])
        agent._t, agent._pending = header["t"], header["pending"]
        return agent

    def _whole_state(self) -> Any:
        return jax.tree.unflatten(self._structure, self._state)

    def _named_leaves(self) -> dict[str, Array]:
        leaves = jax.tree.leaves_with_path(self._whole_state())
        return {"state" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _needs_sigma(policy: Policy, problem: Problem) -> bool:
    is_built_in = type(policy) in catalogue.POLICIES.values()
    if is_built_in:
        return (
            "sigma" in domains(policy) and vars(policy.with_defaults(problem))["sigma"] is not None
        )
    return any(np.isnan(raw_numbers(leaf)).any() for leaf in jax.tree.leaves(policy.init(problem)))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        is_agent, version = header["format"] == FORMAT, header["version"]
    except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile):
        is_agent = False
    if not is_agent:
        raise ValueError(f"{path} is damaged, or is not a file that Agent.save wrote.")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}: upgrade pmab-jax to read it.")
    return header, arrays


@jax.jit
def _init(policy: Policy, problem: Problem) -> Any:
    return policy.init(problem)


@jax.jit
def _select(policy: Policy, state: Any, t: Any, stream: Array) -> Array:
    return ints(policy.select(state, ints(t), Stream(stream[0], stream[1]).key(t)))


@functools.partial(jax.jit, static_argnums=0)
def _update_and_select(
    structure: Any, policy: Policy, leaves: tuple[Array, ...], step: Array, stream: Array
) -> tuple[tuple[Array, ...], Array]:
    """One call and one transfer a step: dispatch, not arithmetic, is what a step costs."""
    t, arm, reward = step[0], step[1], jax.lax.bitcast_convert_type(step[2], jnp.float32)
    state = policy.update(jax.tree.unflatten(structure, leaves), t, arm, reward)
    return tuple(jax.tree.leaves(state)), _select(policy, state, t + 1, stream)
