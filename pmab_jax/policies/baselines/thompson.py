"""Gaussian Thompson sampling, with no seasons or by phase."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import first_best
from pmab_jax.core.checks import NON_NEGATIVE, POSITIVE
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.streams import to_normal, uniforms
from pmab_jax.policies.baselines.index import Tallies, TallyPolicy


class _PosteriorDraw(TallyPolicy):
    def select(self, state: Tallies, t: Array, key: Array) -> Array:
        arms = self.present(state, t)
        draws = to_normal(uniforms(key, len(arms.counts)))
        prior_mean, prior_sd = vars(self)["prior_mean"], vars(self)["prior_sd"]
        # The prior counts as this many rewards.
        prior_pulls = 0.0 if prior_sd is None else (arms.sigma / prior_sd) ** 2
        pulls = arms.counts + prior_pulls
        known = (
            arms.sums + prior_pulls * prior_mean + arms.sigma * jnp.sqrt(pulls) * draws
        ) / pulls
        unknown = jnp.inf if prior_sd is None else prior_mean + prior_sd * draws
        return first_best(jnp.where(arms.is_new, unknown, known))


class Thompson(_PosteriorDraw):
    """Pulls the best of one draw an arm from N(mean, sigma^2 / count). Ties go to the lowest arm.

    That is a flat prior, under which each arm is tried once first. With `prior_sd` the prior is
    N(prior_mean, prior_sd^2). After Thompson (1933) and Agrawal and Goyal (2013).
    """

    broadcasts_over_runs: ClassVar[bool] = True
    prior_mean: Any = parameter(0.5)
    prior_sd: Any = parameter(None, POSITIVE)
    sigma: Any = parameter(None, NON_NEGATIVE)


class PhaseThompson(_PosteriorDraw):
    """`Thompson` with a posterior for each phase of each arm. Ties go to the lowest arm."""

    broadcasts_over_runs: ClassVar[bool] = True
    periods: Any = static()
    prior_mean: Any = parameter(0.5)
    prior_sd: Any = parameter(None, POSITIVE)
    sigma: Any = parameter(None, NON_NEGATIVE)
