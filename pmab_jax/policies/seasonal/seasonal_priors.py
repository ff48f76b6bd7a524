"""What `SeasonalThompson` learns about scale: each arm's level, noise and seasonal spread.

Every quantity is built from the rewards' own moments, so shifting and scaling the rewards changes
nothing. The constants were tuned on simulated families; docs/seasonal-thompson.md says which.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.types import Number, PerArm, PerRun, Reward

# An arm's own estimate is shrunk toward all the arms', which counts as this many rewards.
LEVEL_PULLS = 4.0
SPREAD_PULLS = 8.0
NOISE_PULLS = 30.0
# Before any phase repeats, this share of the variance is taken for noise, with this weight.
NOISE_SHARE, NOISE_SHARE_PULLS = 0.65, 0.6
SEASON_GAIN = 2.3  # the prior of a phase's mean is wider than the spread seen so far
SEASON_FLOOR = 0.1  # of an arm's variance, however much the noise explains
LEVEL_VARIANCE = 0.75
EARLY_INFLATION = 2.5  # the variance of a few rewards is inflated by 1 + this / their number
FADE = 0.4  # early residuals, which came from wrong periods, count for less


class Moments(NamedTuple):
    """[K] running statistics.

    Rewards are weighted by how new their phase is, or the best phases would swamp the rest.
    """

    weight: PerArm
    mean: PerArm
    squares: PerArm
    residual: PerArm  # sum of squares about the phase means
    freedom: PerArm  # and its degrees of freedom

    def add(self, reward: Reward, novelty: Array, residual: Array, freedom: Array) -> "Moments":
        weight, lead = self.weight + novelty, reward - self.mean
        share = novelty / weight
        kept = 1 - FADE * freedom / (1 + self.freedom)
        return Moments(
            weight,
            self.mean + lead * share,
            self.squares + lead**2 * share * self.weight,
            kept * self.residual + residual,
            kept * self.freedom + freedom,
        )


class Ties(NamedTuple):
    """How often a reward equals the one before it, as it mostly does with clicks."""

    last: PerRun
    ties: PerRun
    pulls: PerRun

    def add(self, reward: Reward) -> "Ties":
        is_tie = (self.pulls > 0) & (reward == self.last)
        return Ties(reward, self.ties + ints(is_tie), self.pulls + 1)

    @property
    def distinct_share(self) -> PerRun:
        """The share of rewards that differ from the last: 1 for measurements, less for clicks.

        One measurement says about as much as 1 / distinct_share clicks.
        """
        return floats(jnp.maximum(self.pulls - self.ties, 1)) / floats(jnp.maximum(self.pulls, 1))


class Priors(NamedTuple):
    """[K] Gaussian priors of a phase's mean, and the variance of the noise."""

    level: PerArm
    season: PerArm  # the variance, for a period above 1
    flat: PerArm  # for the period 1; 0 until two rewards differ
    noise: PerArm


def fit_priors(moments: Moments, distinct_share: PerRun, sigma: Number | None) -> Priors:
    weight, mean, squares, residual, freedom = moments

    def pooled(values: Array) -> Array:
        return ordered_sum(values)[None]

    seen = pooled(weight)
    centre = pooled(weight * mean) / seen
    observed = pooled(squares + weight * (mean - centre) ** 2) / seen * (1 + EARLY_INFLATION / seen)
    variance = jnp.where(observed > 0, observed, 1)
    if sigma is None:
        guess = NOISE_SHARE_PULLS * NOISE_SHARE * variance
        shared = (pooled(residual) + guess) / (pooled(freedom) + NOISE_SHARE_PULLS)
        pulls = NOISE_PULLS / distinct_share[None]
        noise = (residual + pulls * shared) / (freedom + pulls)
    else:
        noise = jnp.zeros_like(weight) + sigma**2
    noise = jnp.maximum(noise, 1e-10 * variance)
    spread = (squares + SPREAD_PULLS * variance) / (weight + SPREAD_PULLS)
    trust = 1 / (weight + LEVEL_PULLS)
    season = SEASON_GAIN * jnp.maximum(spread - noise, SEASON_FLOOR * spread)
    season += LEVEL_VARIANCE * variance * trust
    flat = jnp.where(observed > 0, jnp.maximum(variance, season), 0)
    return Priors((weight * mean + LEVEL_PULLS * centre) * trust, season, flat, noise)


def phase_posterior(
    count: Array, mean: Array, is_flat: Array, priors: Priors
) -> tuple[Array, Array]:
    """The posterior mean of a phase, and the ratio of its variance to the noise's."""
    variance = jnp.where(is_flat, jnp.maximum(priors.flat, priors.season), priors.season)
    ratio = variance / (count * variance + priors.noise)
    return priors.level + count * ratio * (mean - priors.level), ratio
