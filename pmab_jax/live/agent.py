"""Live use of a policy: a step at a time, or on a clock with many requests and late rewards."""

import datetime
import math
import warnings
from pathlib import Path
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pmab_jax.backends.devices import host
from pmab_jax.core.arrays import host_floats, ints
from pmab_jax.core.checks import MAX_ARMS, MAX_HORIZON, NON_NEGATIVE, unknown_name, whole_number
from pmab_jax.core.machine import check_memory
from pmab_jax.core.pytree import all_fields, is_real
from pmab_jax.core.streams import CHOICE, as_key, run_stream, seed_key
from pmab_jax.core.types import FilePath, Key, Number, State
from pmab_jax.files.archives import read_archive, restored, write_archive
from pmab_jax.live import agent_file, inputs, programs
from pmab_jax.live.carrying import carried_over
from pmab_jax.live.clock import Clock, When
from pmab_jax.live.guard import Guard
from pmab_jax.live.inputs import Available
from pmab_jax.live.saving import Checksums, checksum_of, unless_changed
from pmab_jax.policies.catalogue import is_built_in
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.precision import SMALLEST
from pmab_jax.protocols.problem import Problem

STATE_COPIES = 4  # that a step or a save may hold at once
BULK = 2**14  # rows learnt in one call


class Beliefs(NamedTuple):
    """What an `Agent` expects of each arm.

    Attributes:
        mean: [K] expected rewards, NaN where unknown.
        std: [K] the standard deviations of those.
        chance: [K] chances of being chosen, from 4,096 trial requests.
    """

    mean: np.ndarray
    std: np.ndarray
    chance: np.ndarray  # of being chosen, from 4,096 trial requests


class Agent:
    """Wraps a policy for live use. It is safe to share between threads.

    Either alternate `select` and `update`, which given the same key and rewards choose as run 0 of
    `simulate` does; or say when things happen, with `choose` and `observe`.

    Args:
        policy: the `Policy` to play.
        arms: the number of arms, at most 10^6.
        horizon: the number of steps planned. No step can be taken past it.
        sigma: the noise level, for a policy that needs one and has none of its own.
        key: for the policy's own randomness. None means `jax.random.key(0)`.
        start: the datetime at which step 0 begins. None keeps to numbered steps.
        step: a step's length as a timedelta, to go with `start`.

    Raises:
        ValueError: if an argument is out of range, or the policy needs a sigma and has none.

    Example:
        >>> import pmab_jax as pm
        >>> agent = pm.Agent(pm.UCB(), arms=2, horizon=100, sigma=0.1)
        >>> for _ in range(20):
        ...     arm = agent.select()
        ...     agent.update(float(arm == 1))
        >>> agent.select()
        1
    """

    _leaves: tuple[Array, ...]
    _next: Array | None  # the arm for the next step, which `update` works out in the same call

    def __init__(
        self,
        policy: Policy,
        arms: int,
        horizon: int,
        sigma: float | None = None,
        key: Key | None = None,
        start: datetime.datetime | None = None,
        step: datetime.timedelta | None = None,
    ) -> None:
        self._guard, self._clock = Guard(standardised(policy)), Clock.of(start, step)
        NON_NEGATIVE.check("sigma", sigma)
        self._sigma = None if sigma is None else float(sigma)
        sizes = whole_number("arms", arms), whole_number("horizon", horizon, high=MAX_HORIZON)
        with self._guard:
            self._adopt(policy, *sizes, self._first_state(policy, *sizes))
            key = seed_key(0) if key is None else as_key(key)
            self._stream = jnp.stack(run_stream(key, ints(0), CHOICE))
        if self._clock:
            policy.check_clock()
        self._largest = 0.0  # of the rewards, in size
        self._t, self._requests = 0, 0
        self._pending: int | None = None
        self._files: Checksums = {}

    @property
    def policy(self) -> Policy:
        """The policy. To change its fields, call `retune`."""
        return self._policy

    @property
    def arms(self) -> int:
        """The number of arms. To raise it, call `add_arm`."""
        return self._arms

    @property
    def horizon(self) -> int:
        """The number of steps planned. To change it, call `retune`."""
        return self._horizon

    @property
    def t(self) -> int:
        """Steps that have passed, skipped ones included."""
        return self._t

    @property
    def periods(self) -> list[int]:
        """The period that the policy now believes each arm to have."""
        with self._guard:
            periods = self._parameters.estimated_periods(self._state)
            return [1] * self.arms if periods is None else np.asarray(periods).tolist()

    def select(self) -> int:
        """Choose the arm to pull now. Asking again before `update` gives the same arm.

        Returns:
            The arm's number.

        Raises:
            ValueError: if the horizon has been reached.
        """
        with self._guard:
            if self._t >= self.horizon:
                raise ValueError(f"All {self.horizon:,} steps are taken: plan a longer horizon.")
            if self._pending is None:
                if self._next is None:
                    self._next = programs.select(
                        self._parameters, self._state, self._t, self._stream
                    )
                self._pending = self._existing(self._next)
            return self._pending

    def update(self, reward: float) -> None:
        """Learn the reward of the selected arm, and move on one step.

        Args:
            reward: what the arm paid.

        Raises:
            ValueError: if no arm is selected, or the reward is not a finite number.
        """
        with self._guard:
            if self._pending is None:
                raise ValueError("update is out of turn: call select first. Nothing was changed.")
            try:
                is_text = isinstance(reward, str | bytes) or np.ma.is_masked(reward)
                value = math.nan if is_text else float(reward)
            except (TypeError, ValueError):
                value = math.nan
            if not abs(value) <= inputs.LARGEST_REWARD:
                raise ValueError(
                    f"The reward must be a number within 1e18 of 0; got {reward!r}. "
                    "Nothing was changed: update again, or call skip if the reward is lost."
                )
            self._check_range(value, value)
            step = np.array([self._t, self._pending, np.float32(value).view(np.int32)], np.int32)
            self._leaves, self._next = programs.update_and_select(
                self._structure, self._parameters, self._leaves, step, self._stream
            )
            self._t, self._pending = self._t + 1, None

    def skip(self, steps: int = 1) -> None:
        """Let steps pass with no pull, so that phases stay right. A selected arm is forgotten.

        Args:
            steps: how many. Default 1.

        Raises:
            ValueError: if the policy cannot skip, or the horizon would be passed.
        """
        with self._guard:
            steps = whole_number("steps", steps, low=0, high=self.horizon - self._t)
            self._move(self._state_at(self._t + steps), self._t + steps)

    def choose(self, at: When, available: Available = None, *, jump: bool = False) -> int:
        """Choose an arm for one request. A step may have any number of them.

        A request's draw depends on its step and on the count of requests so far. A later time than
        any so far moves the agent on to it.

        Args:
            at: a step's number or, if the agent has a `start`, a datetime.
            available: a list of arms' numbers, or [K] booleans. None allows all.
            jump: whether `at` may lie far ahead: by over 300 days and not near today or, with no
                clock, by more than both 3,000 steps and the steps so far. Default False.

        Returns:
            The arm's number.

        Raises:
            ValueError: if the policy cannot work on a clock, or `at` is outside the horizon or
                too far ahead.
        """
        with self._guard:
            t, flags = self._one_step(at), inputs.availability(available, self.arms)
            if t > self._t + inputs.FEW_STEPS and not jump:
                inputs.check_no_jump(np.array(t), self._t, self._clock)
            state, request = self._state_at(t), np.array(divmod(self._requests, 2**32), np.uint32)
            arm = programs.choose(self._parameters, state, t, self._stream, request, flags)
            arm = self._existing(arm, "preferences" if available is not None else None)
            self._move(state, max(t, self._t))
            self._requests += 1
            return arm

    def observe(self, at: When, arm: ArrayLike, reward: ArrayLike, *, jump: bool = False) -> None:
        """Learn from one pull, or from many in any order of time.

        Args:
            at: the step or time of the request, or [pulls] of them.
            arm: the arm's number, or [pulls].
            reward: what it paid, or [pulls].
            jump: whether a time may lie far ahead of the agent and of the other times, as for
                `choose`. Default False.

        Raises:
            ValueError: if a value is invalid, a time is too far ahead or the lengths differ.
                Nothing is then learnt.
        """
        with self._guard:
            self._policy.check_clock()
            steps = inputs.checked_steps(at, self._clock, self.horizon)
            columns = steps, inputs.checked_arms(arm, self.arms), inputs.checked_rewards(reward)
            if len({x.shape for x in columns} - {()}) > 1 or max(x.ndim for x in columns) > 1:
                raise ValueError(
                    f"at, arm and reward must be lists of one length. {inputs.UNCHANGED}"
                )
            steps, arms, rewards = map(np.ravel, np.broadcast_arrays(*columns))
            if not len(steps):
                return
            if steps.max() > self._t + inputs.FEW_STEPS and not jump:
                inputs.check_no_jump(steps, self._t, self._clock)
            self._check_range(float(rewards.min()), float(rewards.max()))
            order, now = np.argsort(steps, kind="stable"), max(self._t, int(steps.max()))
            state, width = self._state_at(now), 1 if len(order) == 1 else BULK
            for first in range(0, len(order), width):
                rows = np.resize(order[first : first + width], width)
                count = min(width, len(order) - first)
                state = programs.observe(
                    self._parameters, state, now, count, steps[rows], arms[rows], rewards[rows]
                )
            self._move(state, now)

    def beliefs(self, at: When | None = None, available: Available = None) -> Beliefs:
        """Say what the agent expects of each arm. Nothing is changed.

        Args:
            at: a step's number or a datetime. None means now.
            available: as for `choose`.

        Returns:
            The `Beliefs`: each arm's `mean`, `std` and `chance` of being chosen.
        """
        with self._guard:
            t = self._one_step(min(self._t, self.horizon - 1) if at is None else at)
            state, flags = self._state_at(t), inputs.availability(available, self.arms)
            unknown = np.full(self.arms, np.nan), np.full(self.arms, np.inf)
            mean, std = programs.beliefs(self._parameters, state, t) or unknown
            chance = programs.chances(self._parameters, state, t, flags)
            self._existing(0 if np.isclose(chance.sum(), 1) else -1, "preferences")
            return Beliefs(
                np.where(np.isinf(std), np.nan, mean), np.asarray(std), np.asarray(chance)
            )

    def add_arm(self, period: int | None = None) -> int:
        """Add an arm of which nothing is known.

        Args:
            period: the new arm's, for a policy that is told periods. It may be None if all its arms
                have the same.

        Returns:
            The new arm's number.

        Raises:
            ValueError: if the policy cannot take another arm.
        """
        with self._guard:
            policy, arms = self._policy.with_another_arm(period), self.arms + 1
            self._change(policy, arms, self.horizon, "take another arm")
            return arms - 1

    def retune(self, horizon: int | None = None, **parameters: Number) -> None:
        """Go on with other settings, and keep what was learnt.

        Args:
            horizon: the new number of steps planned. None keeps it.
            **parameters: new values of the policy's fields that are not static.

        Raises:
            ValueError: if a field is unknown, static or out of range.
        """
        with self._guard:
            fields = all_fields(self._policy).items()
            free = [
                name for name, field in fields if not field.metadata.keys() & {"static", "part"}
            ]
            for name in parameters.keys() - set(free):
                raise unknown_name("parameter that can be retuned", name, free)
            horizon = (
                self.horizon
                if horizon is None
                else whole_number("horizon", horizon, max(self._t, 1), MAX_HORIZON)
            )
            self._change(self._policy.replace(**parameters), self.arms, horizon, "be retuned so")

    def save(self, path: FilePath) -> None:
        """Write the agent as a NumPy archive with no pickle. An older file is replaced at once.

        Args:
            path: the file.

        Raises:
            ValueError: if the file has changed since this agent loaded or saved it.
            OSError: if the file cannot be written. An older file is then left whole.
        """
        with self._guard, unless_changed(path := Path(path), self._files):
            header = agent_file.policy_header(self._policy) | {
                "arms": self.arms,
                "horizon": self.horizon,
                "sigma": self._sigma,
                "t": self._t,
                "pending": self._pending,
                "requests": self._requests,
                "clock": self._clock and self._clock.to_json(),
            }
            trees = {"stream": self._stream, "state": self._state}
            write_archive(path, agent_file.FORMAT, agent_file.FORMAT_VERSION, header, trees)
            self._files = self._files | checksum_of(path)

    @classmethod
    def load(cls, path: FilePath, policy: Policy | None = None) -> "Agent":
        """Open a saved agent.

        Args:
            path: a file that `save` wrote, with this release or an earlier one.
            policy: a policy of your own, since the file holds no code. None suits a built-in one.

        Returns:
            The agent, which goes on exactly as the saved one would have.

        Raises:
            ValueError: if the file is damaged or too new, or `policy` is not the saved one.
        """
        # Before the content, so that a save between the two counts as a change.
        files = checksum_of(path := Path(path))
        header, arrays = read_archive(
            path, agent_file.FORMAT, agent_file.FORMAT_VERSION, "Agent.save"
        )
        header = agent_file.VERSION_1_DEFAULTS | header
        policy = agent_file.saved_policy(path, header, policy)
        agent = cls(policy, header["arms"], header["horizon"], header["sigma"])
        try:
            arrays = agent_file.migrated(header["version"], arrays, policy, agent._state)
        except (KeyError, IndexError, ValueError) as error:
            raise ValueError(f"{path} is damaged: its state does not fit its policy.") from error
        agent._move(restored(agent._state, arrays, "state", path), header["t"])
        agent._stream = restored(agent._stream, arrays, "stream", path)
        agent._largest = math.inf  # whatever it has learnt from was accepted
        agent._pending, agent._requests = header["pending"], header["requests"]
        agent._clock, agent._files = header["clock"] and Clock.from_json(header["clock"]), files
        return agent

    def __getstate__(self) -> dict[str, object]:
        with self._guard:
            return vars(self) | {"_guard": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _guard=Guard(cast(Policy, state["_policy"])))

    @property
    def _state(self) -> State:
        return jax.tree.unflatten(self._structure, self._leaves)

    def _first_state(self, policy: Policy, arms: int, horizon: int) -> State:
        # A NaN shows in the state if the policy takes up a sigma that it was not given.
        arms = whole_number("arms", arms, high=MAX_ARMS)
        problem = Problem(
            arms, horizon, host_floats(math.nan if self._sigma is None else self._sigma)
        )
        parameters = standardised(policy)
        policy.check(problem)
        shapes = jax.tree.leaves(programs.init.eval_shape(parameters, problem))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in shapes)
        check_memory(STATE_COPIES * size, "use fewer arms or smaller policy sizes")
        with jax.debug_nans(False), jax.debug_infs(False):
            state = programs.init(parameters, problem)
        if self._sigma is None and any(
            is_real(x) and np.isnan(np.asarray(x)).any() for x in jax.tree.leaves(state)
        ):
            raise ValueError(f"{type(policy).__name__} needs the noise level: pass sigma=.")
        return state

    def _adopt(self, policy: Policy, arms: int, horizon: int, state: State) -> None:
        self._policy, self._parameters = policy, jax.device_put(standardised(policy), host())
        self._arms, self._horizon, self._limits = arms, horizon, policy._reward_range()
        leaves, self._structure = jax.tree.flatten(state)
        self._leaves = tuple(leaves)
        self._next = None

    def _change(self, policy: Policy, arms: int, horizon: int, wish: str) -> None:
        firsts = (
            self._first_state(self._policy, self.arms, self.horizon),
            self._first_state(policy, arms, horizon),
        )
        try:
            state = carried_over(
                self._state, *firsts, None if is_built_in(policy) else (self.arms, arms)
            )
        except ValueError as error:
            raise ValueError(
                f"{type(policy).__name__} cannot {wish}: {error}. Start a new agent, and let it "
                f"observe the log. {inputs.UNCHANGED}"
            ) from None
        self._adopt(policy, arms, horizon, state)

    def _state_at(self, t: int) -> State:
        state = self._state
        return state if t <= self._t else self._parameters.skip(state, self._t, t - self._t)

    def _move(self, state: State, t: int) -> None:
        self._pending = self._pending if t == self._t else None
        self._leaves, self._t, self._next = tuple(jax.tree.leaves(state)), t, None

    def _one_step(self, at: When) -> int:
        self._policy.check_clock()
        steps = inputs.checked_steps(at, self._clock, self.horizon)
        if steps.ndim:
            raise ValueError("at must be one step or time: ask once for each request.")
        return int(steps)

    def _existing(self, arm: int | Array, lacking: str | None = None) -> int:
        arm, name = int(np.asarray(arm)), type(self._policy).__name__
        if not 0 <= arm < self.arms:
            remedy = (
                f"define {lacking}(state, t, key) in it" if lacking else "try check_policy on it"
            )
            raise ValueError(f"{name} chose no arm that exists and is available: {remedy}.")
        return arm

    def _check_range(self, lowest: float, highest: float) -> None:
        """It warns once, since the next reward is likely to be outside too."""
        if 0 < (largest := max(self._largest, highest, -lowest)) < SMALLEST:
            raise ValueError(
                f"No reward so far is above {SMALLEST:g}, so their squares leave float32: multiply "
                f"the rewards and sigma by a constant, or round this one to 0. {inputs.UNCHANGED}"
            )
        self._largest = largest
        if self._limits and not self._limits[0] <= lowest <= highest <= self._limits[1]:
            (low, high), self._limits = self._limits, None
            warnings.warn(
                f"{type(self._policy).__name__} is made for rewards from low={low:g} to "
                f"high={high:g}, but got "
                f"{lowest if lowest < low else highest:g}. If that is usual it will play badly: "
                f"set low and high.",
                stacklevel=3,
            )
