"""A period from the evidence for its phase means, with the level and the noise unknown."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from pmab_jax.backends.tally import tally
from pmab_jax.core.arrays import centred, first_best, fitted, floats, ints, iota, put_row, remainder
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Number, Values
from pmab_jax.protocols import PeriodEstimator

SEASON_ODDS = 0.1  # before any reward, of any season against none
STRENGTHS = np.geomspace(4, 16_384, 7, dtype=np.float32)  # Zellner's g, each as likely
LEAST_UNEXPLAINED = 1e-4  # of the variance; closer fits tie, since rounding would rank them
MOST_WORK = 2**32  # periods times samples


class PhaseEvidence(PeriodEstimator):
    """An estimator for `Staged` that picks the period with the highest posterior odds.

    It has no settings, and ignores sigma and the rewards' level and scale. A period p stands for
    two linear models: p free phase means, and one sinusoid. A model with d coefficients that
    explains a share R^2 of the variance has the Bayes factor
    `(1 + g)^(-d / 2) (1 - R^2 g / (1 + g))^(-(n - 1) / 2)` against a flat arm. The prior odds of p
    are `0.1 / (p (p - 1))`.

    Source: this project's own, on Zellner's (1986) g-prior.
    """

    def period(self, samples: Values, sigma: Number, max_period: int) -> Number:
        return self._first_stage(len(samples), sigma, max_period).periods(floats(samples)[None])[0]

    def _first_stage(self, n: int, sigma: Number, max_period: int | None) -> "Candidates":
        return Candidates.of(self, n, max_period)


class Candidates(Pytree):
    """The periods from 2 to `longest`, for n samples. Nearby n have the same shapes.

    Attributes:
        padded: n, rounded up.
        capacity: a bound on `longest` for any n up to that.
    """

    n: Number
    longest: Number
    padded: int = static()
    capacity: int = static()

    @classmethod
    def of(cls, estimator: PhaseEvidence, n: int, max_period: int | None) -> "Candidates":
        padded = min(size << ((n - 1) // size).bit_length() for size in (10, 15))
        longest, capacity = (  # a season must come twice
            min(max_period or estimator.longest_period(x), x // 2) for x in (n, padded)
        )
        if longest * n > MOST_WORK:
            raise ValueError(
                f"On {n:,} samples PhaseEvidence takes a max_period of at most {MOST_WORK // n:,}, "
                "since every period costs a pass over them all: lower n or max_period."
            )
        return cls(n, longest, padded, max(longest, capacity, 2))

    def periods(self, samples: Float[Array, "K given"]) -> Int[Array, " K"]:
        odds = self.log_odds(samples)
        return jnp.where(odds.max(axis=0) > 0, first_best(odds) + 2, 1)

    def log_odds(self, samples: Float[Array, "K given"]) -> Float[Array, "periods K"]:
        """Of each period from 2 to `capacity`, against a flat arm. Samples past n are ignored."""
        y, n = centred(fitted(samples, self.padded), self.n).T, floats(self.n)
        y /= jnp.maximum(jnp.abs(y).max(axis=0, keepdims=True), 1e-30)
        y /= jnp.sqrt(jnp.maximum((y**2).sum(axis=0, keepdims=True), 1))

        def try_period(period: Array, shares: Array) -> Array:
            return put_row(shares, period - 2, self._shares_explained(y, ints(period)))

        nothing = jnp.zeros((self.capacity - 1, 2, len(samples)), jnp.float32)
        by_means, by_wave = lax.fori_loop(2, self.longest + 1, try_period, nothing).swapaxes(0, 1)
        p = floats(iota(self.capacity - 1) + 2)[:, None]
        factors = _log_bayes(by_means, p - 1, n), _log_bayes(by_wave, jnp.minimum(p - 1, 2), n)
        evidence = jnp.logaddexp(*factors) - math.log(2)
        # Two outliers or rare clicks fit any period that divides their distance. So evidence counts
        # for less where the rewards that carry the variance are few beside the phases.
        excess_kurtosis = jnp.maximum(n * (y**4).sum(axis=0, keepdims=True) - 3, 0)
        odds = evidence / (1 + excess_kurtosis * p / n) + jnp.log(SEASON_ODDS / (p * (p - 1)))
        return jnp.where(p <= floats(self.longest), odds, np.finfo(np.float32).min)

    def _shares_explained(self, y: Float[Array, "padded K"], period: Array) -> Float[Array, "2 K"]:
        """R^2 of the phase means and of the sinusoid. Each column of y has mean 0 and length 1."""
        phases, (cycles, rest) = iota(self.capacity), jnp.divmod(ints(self.n), period)
        sums = tally(remainder(iota(self.padded), period), y, self.capacity)
        counts = floats(jnp.where(phases < period, cycles + ints(phases < rest), 0))
        angles = 2 * math.pi * floats(phases) / floats(period)
        # The last cycle may be partial, so the waves are made orthonormal over the samples.
        basis = [jnp.full(self.capacity, floats(self.n) ** -0.5)]
        for wave in (jnp.cos(angles), jnp.where(period > 2, jnp.sin(angles), 0)):
            wave -= sum((counts * wave * x).sum() * x for x in basis)
            basis.append(wave / jnp.sqrt(jnp.maximum((counts * wave**2).sum(), 1e-6)))
        cosine, sine = ((wave[:, None] * sums).sum(axis=0) for wave in basis[1:])
        by_means = (sums**2 / jnp.maximum(counts, 1)[:, None]).sum(axis=0)
        return jnp.stack([by_means, cosine**2 + sine**2])


def _log_bayes(explained: Array, coefficients: Array, n: Array) -> Array:
    g = STRENGTHS[:, None, None]
    unexplained = jnp.maximum(1 - explained, LEAST_UNEXPLAINED)[None]
    fit = -(n - 1) / 2 * jnp.log((1 + g * unexplained) / (1 + g))
    return logsumexp(fit - coefficients[None] / 2 * np.log1p(g), axis=0) - math.log(len(g))
