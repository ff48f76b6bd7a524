"""UCB that forgets gradually."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, one_hot
from pmab_jax.core.checks import NON_NEGATIVE, OPEN_UNIT
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Arm, Key, Number, PerArm, PerRun, Reward, Step
from pmab_jax.policies.baselines.ucb import upper_bound
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.ties import best_arm


class DiscountedState(NamedTuple):
    counts: PerArm
    sums: PerArm
    sigma: PerRun


class DiscountedUCB(Policy):
    """`UCB` that forgets gradually, for means that drift.

    Every arm's count and sum shrink by `discount` at every step. It pulls the best of
    `mean + sigma sqrt(c ln(sum of counts) / count)`. An arm with no weight goes first, and ties are
    drawn for.

    Source: Garivier and Moulines (2011).

    Args:
        discount: the share of its weight that a reward keeps in one step. Default 0.99.
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    discount: Number = parameter(0.99, OPEN_UNIT)
    exploration: Number = parameter(2.0, NON_NEGATIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def init(self, problem: Problem) -> DiscountedState:
        zeros = jnp.zeros(problem.arms, jnp.float32)
        return DiscountedState(zeros, zeros, problem.noise(self.sigma))

    def select(self, state: DiscountedState, t: Step, key: Key) -> Arm:
        return best_arm(self.preferences(state, t, key), key, t < len(state.counts))

    def preferences(self, state: DiscountedState, t: Step, key: Key) -> PerArm:
        width = self.exploration * jnp.log(jnp.maximum(ordered_sum(state.counts)[None], 1))
        counts = jnp.maximum(state.counts, 1e-30)
        index = upper_bound(state.sums, counts, state.sigma[None], width)
        return jnp.where(state.counts < 1e-30, jnp.inf, index)

    def untried_arms(self, state: DiscountedState, t: Step, delay: int) -> Array:
        return state.counts < 1e-30

    def update(self, state: DiscountedState, t: Step, arm: Arm, reward: Reward) -> DiscountedState:
        pulled = one_hot(arm, len(state.counts))
        return state._replace(
            counts=self.discount * state.counts + floats(pulled),
            sums=self.discount * state.sums + jnp.where(pulled, floats(reward)[None], 0),
        )

    def observe(
        self, state: DiscountedState, t: Step, arm: Arm, reward: Reward, now: Step
    ) -> DiscountedState:
        # What `update` adds to a step with no pull, at the weight that it would have by now.
        learnt, idle = self.update(state, t, arm, reward), self.skip(state, t, 1)  # type: ignore[arg-type]
        # A subclass that drops a reward may return the state unaged, which the other arms show.
        others = jnp.where(one_hot(arm, len(state.counts)), 0, state.counts)
        is_unaged = ((others > 0) & (learnt.counts == others)).any()
        counts = learnt.counts - jnp.where(is_unaged, state.counts, idle.counts)
        sums = learnt.sums - jnp.where(is_unaged, state.sums, idle.sums)
        pull = self.skip(learnt._replace(counts=counts, sums=sums), t + 1, now - 1 - t)  # type: ignore[arg-type]
        return learnt._replace(counts=state.counts + pull.counts, sums=state.sums + pull.sums)

    def beliefs(self, state: DiscountedState, t: Step) -> tuple[PerArm, PerArm]:
        counts = jnp.maximum(state.counts, 1e-30)
        return state.sums / counts, jnp.where(
            state.counts < 1e-30, jnp.inf, state.sigma / jnp.sqrt(counts)
        )

    def skip(self, state: DiscountedState, t: int, steps: int) -> DiscountedState:
        kept = floats(self.discount) ** floats(steps)
        return state._replace(counts=kept * state.counts, sums=kept * state.sums)
