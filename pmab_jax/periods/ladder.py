"""Algorithm 1's estimate at every threshold at once.

For a given g the peaks come in one order, and the threshold only cuts the list short. The estimate
can only gain factors along the list, so a few peaks, the ladder's rungs, are all that matter.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pmab_jax.core.arrays import ints, iota
from pmab_jax.core.types import Data
from pmab_jax.periods import settings
from pmab_jax.periods.estimate import include_denominator
from pmab_jax.periods.search import Peak, search_peaks

RUNGS = 15  # each at least doubles the estimate, which is at most 2^15


class Ladder(NamedTuple):
    """The estimate is `periods[i]` for the last i whose height is above the threshold, else 1."""

    top: Data  # the periodogram's maximum
    heights: Data  # [..., RUNGS], falling; 0 past the last rung
    periods: Data

    def estimates(self, noise: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """For thresholds given by `threshold_parts`, which broadcast against `top`."""
        floor = noise + gain * (noise + self.top)
        return np.where(self.heights > floor[..., None], self.periods, 1).max(axis=-1)


def threshold_parts(n: int, g: Data, H: Data, sigma: Data) -> tuple[np.ndarray, np.ndarray]:
    """The noise bound and the leakage gain, in float32, for known arrays that broadcast."""
    distinct, which = np.unique(g, return_inverse=True)
    gains = np.array([_gain(n, int(whole)) for whole in distinct], np.float32)
    noise = settings.noise_bound(n, np.asarray(sigma, np.float32), np.asarray(H, np.float32))
    return noise, gains[which].reshape(np.shape(g))


@functools.lru_cache(maxsize=4096)
def _gain(n: int, g: int) -> float:
    u1, u2 = settings.leakage(n, g)
    return math.pi * u1 / (1 - math.pi * u2)


def climb(
    heights: Float[Array, "24 columns"], top: Array, noise: Array, gain: Array, **limits: Data
) -> Ladder:
    """The rungs down to one threshold. `limits` are those of `search_peaks`."""

    def visit(found: Data, peak: Peak) -> Data:
        period, count, rung_heights, periods = found
        grown, _ = include_denominator(period, peak.denominator, limits["max_period"])
        is_new = (iota(RUNGS) == count) & (grown != period)
        return (
            grown,
            count + ints(grown != period),
            jnp.where(is_new, peak.height, rung_heights),
            jnp.where(is_new, grown, periods),
        )

    # A little lower, so that rounding cannot hide a rung that `estimates` would count.
    floor = (noise + gain * (noise + top)) * (1 - 1e-5)
    nothing = (ints(1), ints(0), jnp.zeros(RUNGS, jnp.float32), jnp.ones(RUNGS, jnp.int32))
    found = search_peaks(heights, floor, **limits, visit=visit, found=nothing)
    return Ladder(top, *found[2:])
