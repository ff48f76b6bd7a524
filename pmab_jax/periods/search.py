"""Algorithm 1's loop: take the highest peak, match it to a fraction, mask its neighbourhood.

Neighbourhoods are placed in whole-number arithmetic, because their ends often fall on grid points.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pmab_jax.core.arrays import first_best, floats, ints, iota, take
from pmab_jax.core.types import Data
from pmab_jax.periods.spectrum import grid_size


class Peak(NamedTuple):
    height: Array
    point: Array  # on the grid
    numerator: Array  # of the matched candidate, in lowest terms
    denominator: Array


def search_peaks(
    rows: Float[Array, "24 columns"],
    floor: Data,
    *,
    n: int,
    g: Data,
    max_period: Data,
    capacity: int,
    visit: Callable[[Data, Peak], Data],
    found: Data,
) -> Data:
    """Fold `visit` over the peaks above `floor`, strongest first, starting from `found`.

    The loop ends, because every turn removes the point that it took. `capacity` is a static
    bound on `max_period`. `rows` is from `periodogram_rows`.
    """
    size = grid_size(n)
    points = iota(len(rows))[:, None] + len(rows) * iota(rows.shape[1])[None]
    # The half-width g / n is `reach + excess / n` grid points.
    reach, excess = _scaled(g, size, n)
    radius = reach - ints(excess == 0)
    denominators = ints(np.arange(max(capacity - 1, 1)) + 2)
    whole, leftover = _scaled(denominators, excess, n)
    margins = whole + ints(leftover > 0)

    def take_peak(carry: tuple[Array, Array, Data]) -> tuple[Array, Array, Data]:
        left, tops, found = carry
        # A maximum vectorises and an argmax does not, so the argmax sees the columns' maxima.
        column = first_best(tops)
        point = column * len(rows) + first_best(lax.dynamic_index_in_dim(left, column, 1, False))
        nearest = _nearest_candidate(point, size, denominators, max_period)
        denominator, margin = nearest + 2, take(margins, nearest)
        numerator, offset = _round_to_fraction(point, size, denominator)
        low = point - reach + (-margin - offset) // denominator + 1
        high = point + reach - (offset - margin) // denominator - 1
        survives = (point < low) | (point > high)
        is_removed = (points >= low) & (points <= high)
        is_removed |= survives & (jnp.abs(points - point) <= radius)
        left = jnp.where(is_removed, 0, left)
        peak = Peak(take(tops, column), point, numerator, denominator)
        return left, _tops(left), visit(found, peak)

    left = jnp.where(points <= radius, 0, rows)
    floor = jnp.where(max_period > 1, jnp.maximum(floor, 0), jnp.inf)
    start = (left, _tops(left), found)
    return lax.while_loop(lambda carry: carry[1].max() > floor, take_peak, start)[2]


def _tops(rows: Float[Array, "24 columns"]) -> Float[Array, " columns"]:
    # Spelt out, because XLA hands a reduction of this size to a library that is slow to call.
    return functools.reduce(jnp.maximum, rows)


def _round_to_fraction(point: Array, size: int, denominator: Array) -> tuple[Array, Array]:
    """The nearest numerator, and the point's lead over that fraction in 1 / denominator points."""
    numerator = jnp.maximum(ints(floats(point) * floats(denominator) / size + 0.5), 1)
    # The products may wrap around; their small difference is exact all the same.
    return numerator, point * denominator - numerator * size


def _nearest_candidate(point: Array, size: int, denominators: Array, max_period: Data) -> Array:
    _, offset = _round_to_fraction(point, size, denominators)
    # A tie goes to the lower frequency. Equal fractions may round apart, hence the tolerance.
    distance = jnp.abs(floats(offset)) / floats(denominators) * (1 + 1e-6 * floats(offset < 0))
    distance = jnp.where(denominators <= max_period, distance, jnp.inf)
    return first_best(distance <= distance.min() * (1 + 4e-7))


def _scaled(a: Data, b: Data, divisor: int) -> tuple[Array, Array]:
    """divmod(a * b, divisor) when a * b overflows int32: a float guess, then an exact repair."""
    guess = ints(floats(a) * floats(b) / divisor)
    repair, leftover = jnp.divmod(ints(a) * ints(b) - guess * divisor, divisor)
    return guess + repair, leftover
