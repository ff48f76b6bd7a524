"""The index arithmetic of Algorithm 1: its sets of frequencies, as ranges of grid points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.arrays import NEVER, first_best, floats, ints, iota, rows_of, take
from pmab_jax.paper.periodogram import FrequencyGrid, Periodogram


class Remaining(NamedTuple):
    """The domain: the grid points that are not yet excluded, by the periodogram's bins.

    An excluded interval is wider than a bin, so what is left of each bin is one range.
    """

    first: Int[Array, " bins"]
    last: Int[Array, " bins"]
    bounds: Float[Array, " bins"]  # on the squared heights within the range; 0 if it is empty

    @classmethod
    def of(cls, grid: FrequencyGrid, periodogram: Periodogram) -> "Remaining":
        return cls(ints(grid.first), ints(grid.last), periodogram.largest)

    @property
    def top(self) -> Array:
        """A bound on the heights that are left."""
        return jnp.sqrt(self.bounds.max())

    def without(self, low: Array, high: Array, is_wanted: Array | bool = True) -> "Remaining":
        first, last = self.first, self.last
        first = jnp.where(is_wanted & (low <= first), jnp.maximum(first, high + 1), first)
        last = jnp.where(is_wanted & (high >= last), jnp.minimum(last, low - 1), last)
        return Remaining(first, last, jnp.where(first <= last, self.bounds, 0))

    def highest(
        self, grid: FrequencyGrid, periodogram: Periodogram
    ) -> tuple["Remaining", Array, Array, Array]:
        """The domain, the highest point of the bin with the highest bound, and that point's height.

        The flag says whether it is the highest of all. If the bin's top was excluded earlier, it
        may not be, and only the bin's bound is corrected.
        """
        place = jnp.where(self.bounds == self.bounds.max(), iota(len(self.bounds)), NEVER).min()
        origin, squares = take(ints(grid.first), place), take(periodogram.squares, place)
        points = origin + iota(len(squares))
        is_left = (points >= take(self.first, place)) & (points <= take(self.last, place))
        squares = jnp.where(is_left, squares, 0)
        square = squares.max()
        domain = self._replace(
            bounds=jnp.where(iota(len(self.first)) == place, square, self.bounds)
        )
        is_peak = square == take(self.bounds, place)
        return domain, origin + first_best(squares), jnp.sqrt(square), is_peak


class Match(NamedTuple):
    """A candidate, and the first and the last grid point inside the interval around it."""

    frequency: Array
    denominator: Array
    low: Array
    high: Array


class Fractions(NamedTuple):
    """Line 9's candidates a / b, and the open interval of half-width g / n around each.

    The interval's ends often fall on grid points, where rounding would decide. On a grid of N
    points the half-width is g N / n = reach + excess / n. Let a peak at point p be matched to
    a / b, and let offset = p b - a N. The candidate then lies at p - offset / b, and the point
    p + d is inside the interval when

        |d b + offset| < reach b + excess b / n.

    The left side is whole, so the last term may be rounded up, to a `margin`. Solving for d gives

        -reach + (-margin - offset) / b < d < reach + (margin - offset) / b.
    """

    size: Int[Array, ""]  # N
    longest: Int[Array, ""]  # the largest denominator
    reach: Int[Array, ""]
    radius: Int[Array, ""]  # the largest d inside an interval around a grid point itself
    denominators: Int[Array, " capacity"]
    margins: Int[Array, " capacity"]

    @classmethod
    def of(cls, grid: FrequencyGrid, g: Array, longest: Array, capacity: int) -> "Fractions":
        n, size, denominators = ints(grid.n), ints(grid.size), iota(max(capacity - 1, 1)) + 2
        reach, excess = _divmod_of_product(g, size, n)
        whole, leftover = _divmod_of_product(denominators, excess, n)
        margins = whole + ints(leftover > 0)
        return cls(size, longest, reach, reach - ints(excess == 0), denominators, margins)

    def around_point(self, point: Array) -> tuple[Array, Array]:
        return jnp.where(point > 0, point - self.radius, -NEVER), point + self.radius

    def nearest(self, point: Array) -> Match:
        """The nearest candidate, in its lowest terms."""
        b = self.denominators
        a = jnp.maximum(ints(floats(point) * floats(b) / floats(self.size) + 0.5), 1)
        # The products may wrap around; their small difference is exact all the same.
        offset = point * b - a * self.size
        # A tie goes to the lower frequency. Equal fractions may round apart, hence the tolerance.
        distance = jnp.abs(floats(offset)) / floats(b) * (1 + 1e-6 * floats(offset < 0))
        distance = jnp.where(b <= self.longest, distance, jnp.inf)
        place = first_best(distance <= distance.min() * (1 + 4e-7))
        a, b, offset, margin = rows_of((a, b, offset, self.margins), place)
        low = point - self.reach + (-margin - offset) // b + 1
        return Match(floats(a) / floats(b), b, low, point + self.reach - (offset - margin) // b - 1)


def _divmod_of_product(a: Array, b: Array, divisor: Array) -> tuple[Array, Array]:
    """divmod(a * b, divisor) when a * b overflows int32: a float guess, then an exact repair."""
    guess = ints(floats(a) * floats(b) / floats(divisor))
    repair, leftover = jnp.divmod(a * b - guess * divisor, divisor)
    return guess + repair, leftover
