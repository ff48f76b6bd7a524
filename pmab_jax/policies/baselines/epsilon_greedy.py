"""Greedy play with a fixed share of random pulls."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import first_best, floats, one_hot
from pmab_jax.core.checks import UNIT
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Number, PerArm, Step
from pmab_jax.protocols.policy import SampledPolicy
from pmab_jax.protocols.tallies import Tallies, TallyPolicy


class EpsilonGreedy(TallyPolicy, SampledPolicy):
    """Pulls a uniformly random arm with chance epsilon, and otherwise the best mean.

    The first arm that was never pulled counts as best, and ties are drawn for.

    Source: Sutton and Barto (2018).

    Args:
        epsilon: the chance of exploring, from 0 to 1. Default 0.1.

    Raises:
        ValueError: if a field is out of range.
    """

    _uses_sigma: ClassVar[bool] = False
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    epsilon: Number = parameter(0.1, UNIT)

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return self._present(state, t).is_new

    def probabilities(self, state: Tallies, t: Step) -> PerArm:
        arms = self._present(state, t)
        is_best = jnp.where(
            arms.is_new.any(axis=0, keepdims=True),
            one_hot(first_best(arms.is_new), arms.arms),
            arms.mean >= arms.mean.max(axis=0, keepdims=True),
        )
        greedy = floats(is_best) / floats(is_best.sum(axis=0, keepdims=True))
        return (1 - self.epsilon) * greedy + self.epsilon / arms.arms
