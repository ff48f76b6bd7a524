"""A policy that is smooth in its parameter and in every reward."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import first_best, floats, one_hot
from pmab_jax.core.checks import NON_NEGATIVE, POSITIVE
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.types import Number, PerArm, Step
from pmab_jax.protocols.policy import SampledPolicy
from pmab_jax.protocols.tallies import Tallies, TallyPolicy


class PhaseSoftmax(TallyPolicy, SampledPolicy):
    """A softmax policy for known periods, whose regret has unbiased gradients.

    It pulls an arm with chance proportional to `exp(-count gap^2 / (2 sigma^2 temperature))`. The
    count, and the gap to the best mean, are those of the arm's present phase. An arm that is new at
    its phase goes first.

    Source: SoftElim of Boutilier et al. (2020, arXiv 2002.06772), by phase and scaled by sigma.

    Args:
        periods: [K] each arm's period, or "true" for each instance's own. None is for the player of
            a `Staged`, which is given estimates.
        temperature: a positive number. A higher one explores more. Default 1.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    _needs_periods: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    periods: Sequence[int] | None = static(None)
    temperature: Number = parameter(1.0, POSITIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return self._present(state, t).is_new

    def probabilities(self, state: Tallies, t: Step) -> PerArm:
        arms = self._present(state, t)
        gaps = arms.mean.max(axis=0, keepdims=True) - arms.mean
        # The bounds keep values and derivatives finite as sigma or the temperature goes to 0.
        unit = jnp.maximum(arms.sigma * jnp.sqrt(2 * self.temperature), 1e-18)
        is_far = gaps > 10 * unit
        scaled = jnp.where(is_far, 0, gaps) / unit
        weights = jnp.where(is_far, 0, jnp.exp(-arms.count * scaled**2))
        chances = weights / ordered_sum(weights)[None]
        first_new = floats(one_hot(first_best(arms.is_new), len(gaps)))
        return jnp.where(arms.is_new.any(axis=0, keepdims=True), first_new, chances)
