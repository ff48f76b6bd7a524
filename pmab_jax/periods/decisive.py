"""The two peaks that decide whether Algorithm 1 is right, whatever its threshold.

For a given g the peaks come in one order, and the threshold only cuts the list short. The estimate
can only gain factors along the list, so one peak completes the true period and one may spoil it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pmab_jax.core.arrays import ints
from pmab_jax.core.types import Data
from pmab_jax.periods.estimate import include_denominator, search_limits
from pmab_jax.periods.search import Peak, search_peaks


class DecisivePeaks(NamedTuple):
    """Their heights; minus infinity for one that is not above the floor."""

    completing: Array  # from here on the estimate is a multiple of the period
    spoiling: Array  # from here on the estimate does not divide the period


def decisive_peaks(
    heights: Float[Array, "24 columns"],
    period: Data,
    floor: Data,
    n: int,
    g: Data,
    max_period: int | None,
) -> DecisivePeaks:
    """Differentiable in `heights`. A period of 1 is complete from the start, at infinity."""
    limits = search_limits(n, lax.stop_gradient(g), max_period)

    def visit(found: tuple[Array, Array], peak: Peak) -> tuple[Array, Array]:
        estimate, _ = include_denominator(found[0], peak.denominator, limits["max_period"])
        reached = jnp.stack([estimate % period == 0, period % estimate != 0])
        return estimate, jnp.where(reached & (found[1] < 0), peak.point, found[1])

    fixed, floor = lax.stop_gradient((heights, floor))
    _, points = search_peaks(fixed, floor, **limits, visit=visit, found=(ints(1), ints([-1, -1])))
    completing, spoiling = jnp.where(
        points < 0, -jnp.inf, heights[points % len(heights), points // len(heights)]
    )
    return DecisivePeaks(jnp.where(period == 1, jnp.inf, completing), spoiling)
