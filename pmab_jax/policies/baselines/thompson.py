"""Gaussian Thompson sampling, with no seasons or by phase."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import first_best
from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, POSITIVE
from pmab_jax.core.kernels import unfused
from pmab_jax.core.normal import to_normal
from pmab_jax.core.pytree import parameter
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, Number, PerArm, Step
from pmab_jax.policies.baselines.index import ByPhase, Tallies, TallyPolicy


class _PosteriorDraw(TallyPolicy):
    prior_mean: Number = parameter(0.5, LEVEL)
    prior_sd: Number | None = parameter(None, POSITIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def select(self, state: Tallies, t: Step, key: Key) -> Arm:
        return first_best(self.preferences(state, t, key))

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return self.present(state, t).is_new & (self.prior_sd is None)

    def beliefs(self, state: Tallies, t: Step) -> tuple[PerArm, PerArm]:
        if self.prior_sd is None:
            return super().beliefs(state, t)
        mean = self._draw(state, t, jnp.zeros_like)
        return mean, self._draw(state, t, jnp.ones_like) - mean

    def preferences(self, state: Tallies, t: Step, key: Key) -> PerArm:
        def normals(counts: PerArm) -> PerArm:
            # Merged into the search for the best arm, the draws would not be vectorised.
            return unfused(lambda key: to_normal(uniforms(key, len(counts))), key)

        return self._draw(state, t, normals)

    def _draw(self, state: Tallies, t: Step, normals: Callable[[PerArm], PerArm]) -> PerArm:
        arms = self.present(state, t)
        draws = normals(arms.counts)
        prior_mean, prior_sd = self.prior_mean, self.prior_sd
        # The prior counts as this many rewards.
        prior_pulls = 0.0 if prior_sd is None else (arms.sigma / prior_sd) ** 2
        pulls = arms.counts + prior_pulls
        known = (
            arms.sums + prior_pulls * prior_mean + arms.sigma * jnp.sqrt(pulls) * draws
        ) / pulls
        unknown = jnp.inf if prior_sd is None else prior_mean + prior_sd * draws
        return jnp.where(arms.is_new, unknown, known)


class Thompson(_PosteriorDraw):
    """Gaussian Thompson sampling. It ignores seasons.

    It pulls the best of one draw an arm from its posterior. Under a flat prior that is
    `N(mean, sigma^2 / count)`, and each arm is tried once first. Ties go to the lowest arm.

    Source: after Thompson (1933) and Agrawal and Goyal (2013).

    Args:
        prior_mean: the prior's mean. Default 0.5.
        prior_sd: the prior's standard deviation. None makes the prior flat.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True


class PhaseThompson(_PosteriorDraw, ByPhase):
    """`Thompson` for known periods, with a posterior for each phase of each arm.

    It pulls the best of one draw an arm from `N(mean, sigma^2 / count)`, at each arm's own present
    phase. Ties go to the lowest arm.

    Source: after Thompson (1933) and Agrawal and Goyal (2013).

    Args:
        periods: [K] each arm's period. None is for the player of a `Staged`, which is given
            estimates.
        prior_mean: the prior's mean. Default 0.5.
        prior_sd: the prior's standard deviation. None makes the prior flat.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
