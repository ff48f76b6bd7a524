"""Algorithm 1's loop: take the highest peak, match it to a fraction, mask its neighbourhood.

The grid is cut into blocks narrower than any neighbourhood, so what is left of a block is always
one range. A turn of the loop reads each block's maximum, and rescans only the blocks at the edges.
Neighbourhoods are placed in whole-number arithmetic, because their ends often fall on grid points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pmab_jax.core.arrays import first_best, floats, ints, iota, take
from pmab_jax.periods.spectrum import grid_size

BLOCK = 64  # a neighbourhood covers at least 95 points


class Peak(NamedTuple):
    height: Array
    frequency: Array
    numerator: Array  # of the matched candidate, in lowest terms
    denominator: Array


class _Domain(NamedTuple):
    """For each block, the first and last grid point still in play, and their maximum."""

    first: Array
    last: Array
    top: Array


def search_peaks(
    heights: Float[Array, " grid"],
    floor: Any,
    *,
    n: int,
    g: Any,
    max_period: Any,
    capacity: int,
    visit: Callable[[Any, Peak], Any],
    found: Any,
) -> Any:
    """Fold `visit` over the peaks above `floor`, strongest first, starting from `found`.

    The loop ends, because every turn removes the point that it took. `capacity` is a static
    bound on `max_period`.
    """
    size = grid_size(n)
    blocks = jnp.pad(heights, (0, -len(heights) % BLOCK), constant_values=-1).reshape(-1, BLOCK)
    starts = iota(len(blocks)) * BLOCK
    # The half-width g / n is `reach + excess / n` grid points.
    reach, excess = _scaled(ints(jnp.minimum(g, n)), size, n)

    def in_play(domain: _Domain, block: Array) -> Array:
        points = (block * BLOCK)[:, None] + iota(BLOCK)[None]
        first, last = take(domain.first, block)[:, None], take(domain.last, block)[:, None]
        return jnp.where((points >= first) & (points <= last), take(blocks, block), -1)

    def exclude(domain: _Domain, low: Array, high: Array) -> _Domain:
        """Remove the ranges [low[i], high[i]]."""
        first, last = domain.first, domain.last
        for start, end in zip(low, high, strict=True):
            first = jnp.where(starts >= start, jnp.maximum(first, end + 1), first)
            last = jnp.where(starts + BLOCK - 1 <= end, jnp.minimum(last, start - 1), last)
        domain = _Domain(first, last, jnp.where(first > last, -1, domain.top))
        edges = jnp.clip(jnp.concatenate([low, high]) // BLOCK, 0, len(blocks) - 1)
        return domain._replace(top=domain.top.at[edges].set(in_play(domain, edges).max(axis=1)))

    def take_peak(carry: tuple[_Domain, Any]) -> tuple[_Domain, Any]:
        domain, found = carry
        block = first_best(domain.top)
        row = in_play(domain, block[None])[0]
        point = block * BLOCK + first_best(row)
        numerator, denominator = _nearest_candidate(point, size, max_period, capacity)
        centre, leftover = _scaled(numerator, size, denominator)
        part, sliver = _scaled(leftover, n, denominator)
        low = centre - reach + (part >= excess)
        high = centre + reach - 1 - (-(part + excess + (sliver > 0)) // n)
        survives = (point < low) | (point > high)
        radius = reach - (excess == 0)
        lows = jnp.stack([low, jnp.where(survives, point - radius, low)])
        highs = jnp.stack([high, jnp.where(survives, point + radius, high)])
        peak = Peak(row.max(), floats(point) / size, numerator, denominator)
        return exclude(domain, lows, highs), visit(found, peak)

    whole = _Domain(starts, starts + BLOCK - 1, blocks.max(axis=1))
    domain = exclude(whole, ints([-BLOCK]), (reach - (excess == 0))[None])
    return lax.while_loop(
        lambda carry: (carry[0].top.max() > jnp.maximum(floor, 0)) & (max_period > 1),
        take_peak,
        (domain, found),
    )[1]


def _nearest_candidate(point: Array, size: int, max_period: Any, capacity: int) -> Any:
    denominators = iota(max(capacity - 1, 1)) + 2
    below, leftover = _scaled(denominators, point, size)
    numerators = jnp.maximum(below + (2 * leftover > size), 1)
    distance = floats(jnp.abs(leftover - (numerators - below) * size)) / floats(denominators)
    distance = jnp.where(denominators <= max_period, distance, jnp.inf)
    # Ties go to the lowest frequency, then to its lowest terms.
    frequency = floats(numerators) / floats(denominators)
    best = first_best(jnp.where(distance == distance.min(), -frequency, -jnp.inf))
    return numerators[best], denominators[best]


def _scaled(a: Any, b: Any, divisor: Any) -> tuple[Array, Array]:
    """divmod(a * b, divisor) when a * b overflows int32: a float guess, then an exact repair."""
    guess = ints(floats(a) * floats(b) / floats(divisor))
    repair, leftover = jnp.divmod(ints(a) * ints(b) - guess * ints(divisor), ints(divisor))
    return guess + repair, leftover
