"""UCB that forgets gradually."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import first_best, floats, one_hot, ordered_sum
from pmab_jax.core.checks import NON_NEGATIVE, OPEN_UNIT
from pmab_jax.core.pytree import parameter
from pmab_jax.policies.base import Policy, Problem
from pmab_jax.policies.baselines.index import upper_bound


class DiscountedState(NamedTuple):
    counts: Array
    sums: Array
    sigma: Array


class DiscountedUCB(Policy):
    """Index: mean + sigma * sqrt(exploration * ln(sum of counts) / count), all discounted.

    Every arm's count and sum shrink by `discount` at every step. An arm with no weight goes
    first, and ties go to the lowest arm. Garivier and Moulines (2011).
    """

    broadcasts_over_runs: ClassVar[bool] = True
    discount: Any = parameter(0.99, OPEN_UNIT)
    exploration: Any = parameter(2.0, NON_NEGATIVE)
    sigma: Any = parameter(None, NON_NEGATIVE)

    def init(self, problem: Problem) -> DiscountedState:
        zeros = jnp.zeros(problem.arms, jnp.float32)
        return DiscountedState(zeros, zeros, problem.noise(self.sigma))

    def select(self, state: DiscountedState, t: Array, key: Array) -> Array:
        width = self.exploration * jnp.log(jnp.maximum(ordered_sum(state.counts)[None], 1))
        counts = jnp.maximum(state.counts, 1e-30)
        index = upper_bound(state.sums, counts, state.sigma[None], width)
        return first_best(jnp.where(state.counts < 1e-30, jnp.inf, index))

    def update(self, state: DiscountedState, t: Array, arm: Array, reward: Array) -> Any:
        pulled = one_hot(arm, len(state.counts))
        return state._replace(
            counts=self.discount * state.counts + floats(pulled),
            sums=self.discount * state.sums + jnp.where(pulled, floats(reward)[None], 0),
        )

    def skip(self, state: DiscountedState, t: int, steps: int) -> DiscountedState:
        kept = floats(self.discount) ** floats(steps)
        return state._replace(counts=kept * state.counts, sums=kept * state.sums)
