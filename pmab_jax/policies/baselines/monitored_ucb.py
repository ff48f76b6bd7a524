"""UCB that starts again when an arm's rewards change."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import Sum, first_best, floats, ints, iota, one_hot, remainder, take
from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, POSITIVE, UNIT, whole_number
from pmab_jax.core.pytree import parameter, static, with_fields
from pmab_jax.core.types import Arm, Key, Number, PerArm, Reward, Step
from pmab_jax.policies.baselines.ucb import log_epoch
from pmab_jax.protocols.policy import Policy, to_unit
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.ties import best_arm

LONGEST = 2**16  # a step costs O(window)


class MonitoredState(NamedTuple):
    counts: Int[Array, " K"]  # since the last restart, as are the sums
    sums: Sum
    recent: Float[Array, "K window"]  # rings
    credit: Float[Array, ""]  # gains gamma a step; at 1, `next_arm` is pulled
    next_arm: Int[Array, ""]
    threshold: Float[Array, ""]


class MonitoredUCB(Policy):
    """`UCB` that starts afresh when it detects a change.

    It pulls the best of `mean + sqrt(c ln steps / count)`, counted since the last restart. All arms
    restart when the two halves of one arm's window differ in sum by more than `threshold`. Rewards
    are rescaled from [low, high] to [0, 1], and ties are drawn for.

    Source: after Cao and others (2019), by way of a library's program and not their paper.

    Args:
        window: the number of an arm's last rewards that are watched.
        gamma: the share of steps that go to the arms in turn. Default 0.05.
        threshold: None means sqrt((window / 2) ln(2 K T^2)).
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    has_large_state: ClassVar[bool] = True
    window: int = static()
    gamma: Number = parameter(0.05, UNIT)
    threshold: Number | None = parameter(None, POSITIVE)
    exploration: Number = parameter(2.0, NON_NEGATIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("window", whole_number("window", self.window, 2, LONGEST))
        if self.window % 2:
            raise ValueError(f"window must be even, to have two halves; got {self.window}.")

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def with_defaults(self, problem: Problem) -> "MonitoredUCB":
        return with_fields(self, threshold=self._threshold(problem))

    def _threshold(self, problem: Problem) -> Number:
        if self.threshold is not None:
            return self.threshold
        return math.sqrt(self.window / 2 * math.log(2 * problem.arms * problem.horizon**2))

    def init(self, problem: Problem) -> MonitoredState:
        return MonitoredState(
            jnp.zeros(problem.arms, jnp.int32),
            Sum.zeros((problem.arms,)),
            jnp.zeros((problem.arms, self.window), jnp.float32),
            floats(0),
            ints(0),
            floats(self._threshold(problem)),
        )

    def select(self, state: MonitoredState, t: Step, key: Key) -> Arm:
        scores, is_opening = self.preferences(state, t, key), t < len(state.counts)
        return jnp.where(is_opening, first_best(scores), best_arm(scores, key))

    def preferences(self, state: MonitoredState, t: Step, key: Key) -> PerArm:
        counts = floats(jnp.maximum(state.counts, 1))
        width = self.exploration * log_epoch(state.counts.sum(dtype=jnp.int32))
        index = state.sums.value / counts + jnp.sqrt(width / counts)
        is_forced = one_hot(state.next_arm, len(counts)) & (state.credit + self.gamma >= 1)
        return jnp.where(is_forced, jnp.inf, jnp.where(state.counts == 0, 1e30, index))

    def untried_arms(self, state: MonitoredState, t: Step, delay: int) -> Array:
        return state.counts == 0

    def update(self, state: MonitoredState, t: Step, arm: Arm, reward: Reward) -> MonitoredState:
        reward, pulled = to_unit(self, floats(reward)), one_hot(arm, len(state.counts))
        count, window = take(state.counts, arm), ints(self.window)
        recent = state.recent.at[arm, count % window].set(reward, mode="promise_in_bounds")
        is_new = remainder(count - iota(self.window), window) < self.window // 2
        change = ordered_sum(jnp.where(is_new, take(recent, arm), -take(recent, arm)))
        goes_on = (count + 1 < window) | (jnp.abs(change) <= state.threshold)
        sums = state.sums.add(reward[None]).where(pulled, state.sums)
        credit = state.credit + self.gamma
        return MonitoredState(
            jnp.where(goes_on, state.counts + ints(pulled), 0),
            sums.where(goes_on, Sum.zeros(pulled.shape)),
            recent,
            credit - floats(credit >= 1),
            (state.next_arm + ints(credit >= 1)) % len(pulled),
            state.threshold,
        )
