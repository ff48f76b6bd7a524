"""Gaussian Thompson sampling, with no seasons or by phase."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, POSITIVE
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Number, PerArm, Step
from pmab_jax.protocols.index import IndexPolicy, Seasonless
from pmab_jax.protocols.tallies import ArmStatistics, Tallies, TallyPolicy


class _PosteriorDraw(TallyPolicy):
    prior_mean: Number = parameter(0.5, LEVEL)
    prior_sd: Number | None = parameter(None, POSITIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True

    def index(self, arm: ArmStatistics, t: Step) -> Array:
        # The prior counts as this many rewards.
        prior_pulls = 0.0 if self.prior_sd is None else (arm.sigma / self.prior_sd) ** 2
        pulls, total = arm.count + prior_pulls, arm.total + prior_pulls * self.prior_mean
        draw = (total + arm.sigma * jnp.sqrt(pulls) * arm.normal) / pulls
        if self.prior_sd is None:
            return draw
        return jnp.where(arm.is_new, self.prior_mean + self.prior_sd * arm.normal, draw)

    def beliefs(self, state: Tallies, t: Step) -> tuple[PerArm, PerArm]:
        if self.prior_sd is None:
            return super().beliefs(state, t)
        arms = self._present(state, t)
        mean, above = (_PosteriorDraw.index(self, arms.replace(normal=z), t) for z in (0, 1))
        return mean, above - mean

    def _must_try(self, arms: ArmStatistics) -> Array:
        return arms.is_new & (self.prior_sd is None)


class Thompson(_PosteriorDraw, Seasonless):
    """Gaussian Thompson sampling. It ignores seasons.

    It pulls the best of one draw an arm from its posterior. Under a flat prior that is
    `N(mean, sigma^2 / count)`, and each arm is tried once first. Ties are drawn for.

    Source: after Thompson (1933) and Agrawal and Goyal (2013).

    Args:
        prior_mean: the prior's mean. Default 0.5.
        prior_sd: the prior's standard deviation. None makes the prior flat.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """


class PhaseThompson(_PosteriorDraw, IndexPolicy):
    """`Thompson` for known periods, with a posterior for each phase of each arm.

    It pulls the best of one draw an arm from `N(mean, sigma^2 / count)`, at each arm's own present
    phase. Ties are drawn for.

    Source: after Thompson (1933) and Agrawal and Goyal (2013).

    Args:
        periods: [K] each arm's period, or "true" for each instance's own. None is for the player of
            a `Staged`, which is given estimates.
        prior_mean: the prior's mean. Default 0.5.
        prior_sd: the prior's standard deviation. None makes the prior flat.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    _needs_periods: ClassVar[bool] = True
