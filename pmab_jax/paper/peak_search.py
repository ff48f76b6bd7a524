"""Algorithm 1, lines 9 and 11 to 19: take the highest peak, match it, exclude its neighbourhood.

For a given g the peaks come in one order, and the threshold only cuts that list short. So one
search serves every higher threshold too, and a sweep over H needs no more.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PyTree

from pmab_jax.core.arrays import (
    NEVER,
    common_divisor,
    first_best,
    floats,
    ints,
    iota,
    put_row,
    row_of,
    safe_sqrt,
    take,
)
from pmab_jax.core.batching import map_searches
from pmab_jax.core.checks import MAX_PERIOD
from pmab_jax.core.kernels import in_one_kernel_if_it_fits, unfused
from pmab_jax.core.pytree import Pytree, static, with_fields
from pmab_jax.core.types import Arm, Number
from pmab_jax.paper.parameters import longest_period
from pmab_jax.paper.periodogram import Grid
from pmab_jax.paper.threshold import Threshold

Interval = tuple[Int[Array, ""], Int[Array, ""]]  # its first and last point


class Search(Pytree):
    """The settings of Algorithm 1. Nearby n, and every g that is given, have the same shapes.

    Attributes:
        grid: that of the periodogram.
        threshold: line 10's numbers.
        capacity: a bound on the estimate, whatever n and g are.
        bounded_by_g: whether candidates also have denominators below n / 2g, as in line 9.
        centre: whether each arm's mean is subtracted first.
        listed: how many of the peaks to list one by one.
    """

    grid: Grid
    threshold: Threshold
    capacity: int = static()
    bounded_by_g: bool = static()
    centre: bool = static(False)
    listed: int = static(0)

    @classmethod
    def of(cls, n: int, g: Number | None, H: Number | None, max_period: int | None) -> "Search":
        grid = Grid.of(n)
        longest = math.isqrt(grid.padded) // 2 if g is None else longest_period(grid.padded, 2)
        capacity = max_period or min(longest, MAX_PERIOD)
        return cls(grid, Threshold.of(n, g, H), capacity, max_period is None)

    @property
    def padded(self) -> int:
        return self.grid.padded

    @property
    def whole_g(self) -> Int[Array, ""]:
        """From g = n on, every frequency is excluded at the start, so a larger one is the same."""
        return ints(jnp.clip(jnp.round(self.threshold.g), 2, jnp.maximum(self.grid.n, 2)))


class Periodogram(NamedTuple):
    """Line 8's heights. Only those that the search reads have their root taken."""

    squares: Float[Array, "*arms bins 24"]
    largest: Float[Array, "*arms bins"]  # of each bin's squares

    @classmethod
    def of(cls, squares: Float[Array, "*arms bins 24"]) -> "Periodogram":
        return cls(squares, squares.max(axis=-1))

    @property
    def top(self) -> Float[Array, "*arms"]:
        return safe_sqrt(self.largest.max(axis=-1))

    def in_bin(self, arm: Arm, column: Array) -> Float[Array, " 24"]:
        return self.squares.at[arm, column].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )


class Peaks(NamedTuple):
    """What a search found, strongest first.

    The first three fields are of the peaks that changed the estimate. Each at least doubles it, so
    they are few. Past the last, heights are 0 and periods 1.
    """

    heights: Float[Array, "*arms changes"]
    points: Int[Array, "*arms changes"]  # on the periodogram's grid
    periods: Int[Array, "*arms changes"]  # the estimate from that peak on
    left_out: Float[Array, "*arms"]  # if they are listed: the highest that did not fit, or 0
    listed: Float[Array, "*arms 3 listed"]  # each peak's height, frequency and matched candidate

    def period_above(self, threshold: Float[Array, "*arms"]) -> Int[Array, "*arms"]:
        """Line 19, for any threshold at or above that of the search."""
        return jnp.where(self.heights > threshold[..., None], self.periods, 1).max(axis=-1)


def search_peaks(
    search: Search, periodograms: Periodogram, arm: Arm, g: Int[Array, ""], floor: Float[Array, ""]
) -> Peaks:
    """Lines 11 to 19 for one arm, with `floor` as the threshold.

    It reads the arm's periodogram in place, since a copy would take longer than the search. The
    loop ends, because it excludes every point that it takes.
    """
    grid = jax.tree.map(jnp.asarray, search.grid)
    n, size, longest = ints(grid.n), ints(grid.size), ints(search.capacity)
    if search.bounded_by_g:
        longest = jnp.minimum(longest_period(n, g), longest)
    denominators = ints(np.arange(max(search.capacity - 1, 1)) + 2)  # line 9
    width = _HalfWidth.of(g, n, size, denominators)

    def take_peak(now: tuple[_Domain, Array, Array, Peaks]) -> tuple[_Domain, Array, Array, Peaks]:
        domain, column, count, found = now
        point, square = domain.highest_in(column, grid, periodograms.in_bin(arm, column))  # line 15
        nearest = _nearest_candidate(point, size, denominators, longest)  # line 16
        denominator = nearest + 2
        numerator, offset = _round_to_fraction(point, size, denominator)
        low, high = width.around(point, offset, denominator, take(width.margins, nearest))
        # If the column's top was excluded earlier, this iteration only corrects its bound.
        is_peak, height = square == take(domain.bounds, column), jnp.sqrt(square)
        domain = domain.bounded(column, square).without(low, high, is_peak)  # line 17
        # A peak far from every candidate would be taken for ever, so its neighbourhood goes too.
        is_far = is_peak & ((point < low) | (point > high))
        domain = domain.without(point - width.radius, point + width.radius, is_far)

        found = _with_peak(found, height, point, jnp.where(is_peak, denominator, 1), longest)
        if search.listed:
            entry = jnp.stack(
                [height, floats(point) / floats(size), floats(numerator) / floats(denominator)]
            )
            place = jnp.where(is_peak, count, search.listed)
            found = found._replace(listed=found.listed.at[:, place].set(entry, mode="drop"))
        return domain, domain.highest_column(), count + ints(is_peak), found

    def goes_on(now: tuple[_Domain, Array, Array, Peaks]) -> Array:
        domain, column, _, found = now
        # Once no multiple of the estimate fits, further peaks matter only to a list of them.
        matters = (2 * found.periods.max() <= longest) | bool(search.listed)
        return matters & (jnp.sqrt(take(domain.bounds, column)) > floor)  # line 13

    domain = _Domain(grid.first, grid.last, row_of(periodograms.largest, arm))
    domain = domain.without(grid.first[0], width.radius, jnp.asarray(True))  # line 11
    floor = jnp.where(longest > 1, jnp.maximum(floor, 0), jnp.inf)
    zeros = jnp.zeros(max(search.capacity.bit_length() - 1, 1), jnp.float32)
    unlisted = jnp.zeros((3, search.listed), jnp.float32)
    nothing = Peaks(zeros, ints(zeros), ints(zeros) + 1, floats(0), unlisted)
    start = (domain, domain.highest_column(), ints(0), nothing)
    return lax.while_loop(goes_on, take_peak, start)[3]


class _Domain(NamedTuple):
    """The grid points that are not yet excluded, by the periodogram's bins, a column each.

    An excluded interval is wider than a column, so what is left of each column is one range.
    """

    first: Int[Array, " columns"]
    last: Int[Array, " columns"]
    bounds: Float[Array, " columns"]  # on the squared heights within the range; 0 if it is empty

    def without(self, low: Array, high: Array, is_wanted: Array) -> "_Domain":
        first, last = self.first, self.last
        first = jnp.where(is_wanted & (low <= first), jnp.maximum(first, high + 1), first)
        last = jnp.where(is_wanted & (high >= last), jnp.minimum(last, low - 1), last)
        return _Domain(first, last, jnp.where(first <= last, self.bounds, 0))

    def bounded(self, column: Array, square: Array) -> "_Domain":
        return self._replace(bounds=jnp.where(iota(len(self.first)) == column, square, self.bounds))

    def highest_column(self) -> Array:
        """Bounds have no sign, so their bits have the same order, and a CPU vectorises that."""
        bits = lax.bitcast_convert_type(self.bounds, jnp.int32)
        return jnp.where(bits == bits.max(), iota(len(bits)), NEVER).min()

    def highest_in(self, column: Array, grid: Grid, squares: Array) -> tuple[Array, Array]:
        origin = take(ints(grid.first), column)
        points = origin + iota(len(squares))
        is_left = (points >= take(self.first, column)) & (points <= take(self.last, column))
        squares = jnp.where(is_left, squares, 0)
        return origin + first_best(squares), squares.max()


def search_every_arm(
    search: Search, periodograms: Periodogram, floors: Float[Array, " K"]
) -> Peaks:
    """`search_peaks` for each arm. Under `vmap` over settings, those with one g share a search."""

    def each(common: tuple[Search, Periodogram], g: Array, floors: Array) -> Peaks:
        search, rows = common
        return map_searches(
            lambda x: search_peaks(search, rows, x[0], g, x[1]),
            (iota(len(floors)), floors),
            16 * rows.squares[0].size,
        )

    def alone(common: PyTree, g: Array, floors: Array) -> Peaks:
        return in_one_kernel_if_it_fits(each, common, g, floors)

    shared = custom_vmap(alone)

    @shared.def_vmap
    def for_many(count: int, is_batched: list[PyTree], *given: PyTree) -> tuple[Peaks, Peaks]:
        common, widths, floors = given
        if any(jax.tree.leaves(is_batched[0])):
            leaves, structure = jax.tree.flatten(given)
            axes = [0 if flag else None for flag in jax.tree.leaves(is_batched)]
            found = jax.vmap(lambda *x: alone(*jax.tree.unflatten(structure, x)), axes)(*leaves)
        else:
            floors = jnp.broadcast_to(floors, (count, len(periodograms.squares)))
            found = _once_for_each_g(
                functools.partial(alone, common), widths + 0 * iota(count), floors
            )
        return found, jax.tree.map(lambda _: True, found)

    common = (with_fields(search, threshold=None), periodograms)
    return shared(*lax.stop_gradient((common, search.whole_g, floors)))


# The next g, its rank among the distinct ones, each setting's rank so far, and the peaks by rank.
_Searched = tuple[Array, Array, Array, Peaks]


def _once_for_each_g(
    search: Callable[[Array, Array], Peaks], widths: Int[Array, " M"], floors: Float[Array, "M K"]
) -> Peaks:
    """For each of M settings, the search down to the lowest threshold of all that have its g."""
    floors = jnp.where(jnp.isnan(floors), jnp.inf, floors).T

    def search_next(now: _Searched) -> _Searched:
        g, rank, ranks, table = now
        found = search(g, jnp.where(widths[None] == g, floors, jnp.inf).min(axis=1))
        table = jax.tree.map(lambda rows, x: put_row(rows, rank, x), table, found)
        return jnp.where(widths > g, widths, NEVER).min(), rank + 1, ranks + ints(widths > g), table

    search = jax.jit(search)  # so that finding its shapes and running it share one trace
    shapes = jax.eval_shape(search, widths[0], floors[:, 0])
    empty = jax.tree.map(lambda x: jnp.zeros((len(widths), *x.shape), x.dtype), shapes)
    start = (widths.min(), ints(0), jnp.zeros_like(widths), empty)
    *_, ranks, table = lax.while_loop(lambda now: now[0] < NEVER, search_next, start)
    return jax.tree.map(lambda rows: take(rows, ranks), table)


def _with_peak(
    found: Peaks, height: Array, point: Array, denominator: Array, longest: Array
) -> Peaks:
    """Line 19's LCM, a peak at a time. A denominator that lifts it past `longest` is left out."""
    period = found.periods.max()
    joint = period * lax.div(denominator, common_divisor(period, denominator))
    is_next = iota(len(found.periods)) == (found.periods > 1).sum(dtype=jnp.int32)
    is_next &= (joint != period) & (joint <= longest)
    return found._replace(
        heights=jnp.where(is_next, height, found.heights),
        points=jnp.where(is_next, point, found.points),
        periods=jnp.where(is_next, joint, found.periods),
        left_out=jnp.maximum(found.left_out, jnp.where(joint > longest, height, 0)),
    )


class _HalfWidth(NamedTuple):
    """The half-width g / n of line 17's open interval, in whole numbers of grid points.

    The interval's ends often fall on grid points, where rounding would decide. On a grid of N
    points the half-width is g N / n = reach + excess / n. Let a peak at point p be matched to
    a / b, and let offset = p b - a N. The candidate then lies at p - offset / b, and the point
    p + d is inside the interval when

        |d b + offset| < reach b + excess b / n.

    The left side is whole, so the last term may be rounded up, to `margin`. Solving for d gives

        -reach + (-margin - offset) / b < d < reach + (margin - offset) / b.
    """

    reach: Int[Array, ""]
    radius: Int[Array, ""]  # the largest d inside an interval around a grid point itself
    margins: Int[Array, " denominators"]

    @classmethod
    def of(cls, g: Array, n: Array, size: Array, denominators: Array) -> "_HalfWidth":
        reach, excess = _divmod_of_product(g, size, n)
        whole, leftover = _divmod_of_product(denominators, excess, n)
        return cls(reach, reach - ints(excess == 0), whole + ints(leftover > 0))

    def around(self, point: Array, offset: Array, b: Array, margin: Array) -> Interval:
        """The first and the last grid point inside the interval around the peak's candidate."""

        def ends(point: Array, offset: Array, b: Array, margin: Array, reach: Array) -> Interval:
            low = point - reach + (-margin - offset) // b + 1
            return low, point + reach - (offset - margin) // b - 1

        # Kept apart, or XLA would divide again for every column that it excludes.
        return unfused(ends, point, offset, b, margin, self.reach)


def _round_to_fraction(point: Array, size: Array, denominator: Array) -> tuple[Array, Array]:
    """The nearest numerator a, and the offset p b - a N."""
    numerator = jnp.maximum(ints(floats(point) * floats(denominator) / floats(size) + 0.5), 1)
    # The products may wrap around; their small difference is exact all the same.
    return numerator, point * denominator - numerator * size


def _nearest_candidate(point: Array, size: Array, denominators: Array, longest: Array) -> Array:
    """Line 16: the place in `denominators` of the nearest fraction, in its lowest terms."""
    _, offset = _round_to_fraction(point, size, denominators)
    # A tie goes to the lower frequency. Equal fractions may round apart, hence the tolerance.
    distance = jnp.abs(floats(offset)) / floats(denominators) * (1 + 1e-6 * floats(offset < 0))
    distance = jnp.where(denominators <= longest, distance, jnp.inf)
    return first_best(distance <= distance.min() * (1 + 4e-7))


def _divmod_of_product(a: Array, b: Array, divisor: Array) -> tuple[Array, Array]:
    """divmod(a * b, divisor) when a * b overflows int32: a float guess, then an exact repair."""
    guess = ints(floats(a) * floats(b) / floats(divisor))
    repair, leftover = jnp.divmod(a * b - guess * divisor, divisor)
    return guess + repair, leftover
