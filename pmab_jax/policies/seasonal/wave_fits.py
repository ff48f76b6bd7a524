"""Fitting one wave to several arms' scattered pulls, which may share it or not.

A wave's score is its log Bayes factor against no wave, pooled over the arms. Its hurdle is the log
of its prior odds against: ln(steps remembered), or ln(2 p^2) for a whole period p if that is less.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import first_best, floats, take
from pmab_jax.core.types import Number, PerArm, Values
from pmab_jax.policies.seasonal.chains import chained_max, chained_sum
from pmab_jax.policies.seasonal.constants import FAVOURED_PERIODS, FEWEST_CYCLES, Constants
from pmab_jax.policies.seasonal.residuals import Pulls, Residuals, Sinusoid
from pmab_jax.policies.seasonal.waves import cosine, rate_of


class Fit(NamedTuple):
    removed: Sinusoid  # what has been taken out of the residuals
    frequency: Float[Array, ""]  # the best estimate, which is one step further on
    error: Float[Array, ""]  # its standard error
    is_whole: Bool[Array, ""]  # whether its period is
    margin: Float[Array, ""]  # the score less the hurdle; the wave is kept if this is positive
    odds: Float[Array, " K"]  # each arm's own log Bayes factor
    shares: Float[Array, " K"]  # the chance that the arm has the wave, times its power
    chances: Float[Array, " K"]

    @classmethod
    def untried(cls, frequency: Array, arms: int) -> "Fit":
        zeros, nothing = jnp.zeros(arms, jnp.float32), floats(0)
        removed = Sinusoid(nothing, jnp.stack([zeros] * 3))
        return cls(removed, frequency, nothing, jnp.asarray(False), nothing, zeros, zeros, zeros)


class WaveFitter(NamedTuple):
    constants: Constants
    pulls: Pulls
    ridge: Array  # the noise's variance over an amplitude's prior variance

    def strongest_frequency(self, rest: Residuals) -> Array:
        """The frequency that tops its hurdle by most, going by Schuster's periodogram."""
        counts = self.pulls.counts[:, None]

        def peak(frequencies: Array, power: Array) -> Array:
            redness = self._redness(frequencies, rest)[None]
            weight = counts / (2 * self.ridge * redness)
            odds = power / redness * weight / (1 + weight) - jnp.log1p(weight)
            places = np.round(2 * (len(frequencies) - 1) / np.array(FAVOURED_PERIODS))
            is_whole = np.isin(np.arange(len(frequencies)), places)
            margins = barrier(self._margin(barrier(odds), frequencies, is_whole))
            return take(frequencies, first_best(margins))

        return self.pulls.with_periodogram(peak, rest)

    def refit(self, old: Fit, rest: Residuals) -> tuple[Fit, Residuals]:
        """The wave at the old fit's frequency, and the frequency after one Gauss-Newton step."""
        values, sums = self.pulls.put_back(old.removed, rest, old.frequency)
        a, b, odds = self._regress(sums)
        chances = self._chances(odds)
        level = -(a * sums[0] + b * sums[1]) / self.pulls.counts
        removed = Sinusoid(old.frequency, chances[None] * jnp.stack([a, b, level]))
        rest, step, error = self.pulls.take_out(removed, values)
        reach = 0.25 / self.pulls.span
        error = jnp.clip(error, 1e-9, reach)
        frequency, is_whole = self._whole(old.frequency + jnp.clip(step, -reach, reach), error)
        reddened = self._regress(sums, self._redness(frequency, rest))[2]
        margin = self._margin(reddened, frequency, is_whole)
        power = (chances * (a * a + b * b)).sum() / jnp.maximum(chances.sum(), 1e-30)
        return Fit(
            removed, frequency, error, is_whole, margin, odds, chances * power, chances
        ), rest

    def _regress(self, sums: list[PerArm], redness: Number = 1.0) -> tuple[PerArm, PerArm, PerArm]:
        """The amplitudes of the cosine and the sine, and a log Bayes factor."""
        (c, s, cc, cs, yc, ys, yy), count, ridge = sums, self.pulls.counts, self.ridge * redness
        cc, ss, cs = cc - c * c / count, count - cc - s * s / count, cs - c * s / count
        cc, ss = jnp.maximum(cc, 0) + ridge, jnp.maximum(ss, 0) + ridge
        determinant = jnp.maximum(cc * ss - cs * cs, ridge**2)
        a, b = (ss * yc - cs * ys) / determinant, (cc * ys - cs * yc) / determinant
        left = jnp.maximum(1 - (a * yc + b * ys) / jnp.maximum(yy, 1e-20), 1e-4)
        return a, b, -((count - 1) / redness * jnp.log(left) + jnp.log(determinant / ridge**2)) / 2

    def _chances(self, odds: PerArm) -> PerArm:
        """That each arm has the wave. The prior comes from the other arms that are sure."""
        own = jax.nn.sigmoid(odds)
        sure = self.constants.wave_sharing * jnp.abs(2 * own - 1)
        yes, no = (jnp.maximum(x.sum() - x, 0) + 0.1 for x in (own * sure, (1 - own) * sure))
        chances = jax.nn.sigmoid(odds + jnp.log(yes / no))
        return jnp.where(chances > self.constants.least_chance, chances, 0)

    def _redness(self, frequency: Array, rest: Residuals) -> Array:
        """The residuals' power at this frequency over white noise's, by an AR(1) model.

        That many pulls count as one, or the slow swings of a drift would pass for waves.
        """
        kept = rest.correlation
        ratio = (1 - kept * kept) / (1 + kept * kept - 2 * kept * cosine(rate_of(frequency)))
        return jnp.maximum(ratio / self.constants.free_redness, 1)

    def _margin(self, odds: Array, frequency: Array, is_whole: Values) -> Array:
        # The better of two accounts: that each arm has the wave at even odds, or that just one has.
        # A CPU is far slower over a whole periodogram with `sum` and `max`.
        shared = chained_sum(barrier(jax.nn.softplus(odds) - math.log(2)))
        score = jnp.maximum(shared, chained_max(odds) - math.log(len(odds)))
        usual = jnp.log(self.pulls.span)
        hurdle = jnp.where(is_whole, jnp.minimum(self._whole_hurdle(frequency), usual), usual)
        is_short = frequency * self.pulls.span >= FEWEST_CYCLES
        return jnp.where(is_short, score - hurdle, -1e30)

    def _whole_hurdle(self, frequency: Array) -> Array:
        return -jnp.log(self.constants.whole_prior * jnp.maximum(frequency, 1e-9) ** 2)

    def _whole(self, frequency: Array, error: Array) -> tuple[Array, Array]:
        """The nearest whole period's frequency, if that beats all the others within `error`."""
        whole = 1 / jnp.maximum(jnp.round(1 / jnp.maximum(frequency, 1e-9)), 2)
        # Compare log posterior odds. The whole period has the prior 1 / 2p^2 and a normal
        # likelihood. Any other frequency has the prior density 2 on [0, 1/2], which that
        # likelihood integrates to 2 sqrt(2 pi) error, or about 5 errors.
        against = self._whole_hurdle(whole) + ((frequency - whole) / error) ** 2 / 2
        is_whole = against < -jnp.log(5 * error)
        return jnp.where(is_whole, whole, frequency), is_whole
