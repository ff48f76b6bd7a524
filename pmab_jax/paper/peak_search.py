"""Algorithm 1, from an arm's rewards to its period."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pmab_jax.core.arrays import centred, common_divisor, fitted, floats, ints, iota, map_rows
from pmab_jax.core.checks import MAX_PERIOD, POSITIVE, Constraint
from pmab_jax.core.pytree import Pytree, parameter, static, with_fields
from pmab_jax.core.types import Number, Periods, Values
from pmab_jax.paper.frequencies import Fractions, Match, Remaining
from pmab_jax.paper.parameters import NEIGHBOURHOOD, default_g, default_H, longest_period
from pmab_jax.paper.periodogram import BYTES_A_SAMPLE, FrequencyGrid, Periodogram
from pmab_jax.paper.sharing import once_for_each_g
from pmab_jax.paper.threshold import Threshold, g_constraint, smallest_g
from pmab_jax.protocols import PeriodEstimator


def algorithm_one(search: "Search", rewards: Float[Array, " n"], slack: Number = 0) -> "Findings":
    """Lines 8 to 19, for one arm's rewards from lines 3 to 6.

    With `slack`, the peaks down to so far below the threshold are found too.
    """
    periodogram = Periodogram.of(search.grid, search.prepared(rewards))  # line 8
    tau = search.threshold.at(periodogram.top, search.sigma)  # line 10

    @once_for_each_g
    def find_peaks(given: tuple[Search, Periodogram], g: Array, tau: Array) -> Peaks:
        search, periodogram = given
        candidates = Fractions.of(search.grid, g, search.longest(g), search.capacity)  # line 9
        domain = Remaining.of(search.grid, periodogram)
        domain = domain.without(*candidates.around_point(ints(0)))  # line 11

        def goes_on(now: tuple[Remaining, Peaks]) -> Array:
            domain, found = now
            return (domain.top > jnp.maximum(tau, 0)) & found.can_change(candidates)  # line 13

        def take_peak(now: tuple[Remaining, Peaks]) -> tuple[Remaining, Peaks]:
            domain, found = now
            domain, point, height, is_peak = domain.highest(search.grid, periodogram)  # line 15
            match = candidates.nearest(point)  # line 16
            domain = domain.without(match.low, match.high, is_peak)  # line 17
            # A peak far from every candidate would be taken for ever, so it goes too.
            is_far = is_peak & ((point < match.low) | (point > match.high))
            domain = domain.without(*candidates.around_point(point), is_far)
            return domain, found.add(is_peak, height, point, match, candidates)

        return lax.while_loop(goes_on, take_peak, (domain, Peaks.none(search)))[1]

    sizes = with_fields(search, threshold=None, sigma=None)
    peaks = find_peaks((sizes, periodogram), search.whole_g, tau - slack)
    period = jnp.where(peaks.heights > tau, peaks.periods, 1).max()  # line 19
    return Findings(jnp.where(jnp.isfinite(tau), period, 0), tau, periodogram, peaks)


class Search(Pytree):
    """The inputs of Algorithm 1. Nearby n, and every g that is given, have the same shapes.

    Attributes:
        grid: that of the periodogram.
        threshold: line 10's numbers.
        sigma: the noise's standard deviation.
        capacity: a bound on the estimate, whatever n and g are.
        bounded_by_g: whether candidates also have denominators below n / 2g, as in line 9.
        centre: whether each arm's mean is subtracted first.
        listed: how many of the peaks to list one by one.
    """

    grid: FrequencyGrid
    threshold: Threshold
    sigma: Number
    capacity: int = static()
    bounded_by_g: bool = static()
    centre: bool = static(False)
    listed: int = static(0)

    @classmethod
    def of(
        cls, n: int, sigma: Number, g: Number | None, H: Number | None, max_period: int | None
    ) -> "Search":
        grid = FrequencyGrid.of(n)
        longest = math.isqrt(grid.padded) // 2 if g is None else longest_period(grid.padded, 2)
        capacity = max_period or min(longest, MAX_PERIOD)
        return cls(grid, Threshold.of(n, g, H), sigma, capacity, max_period is None)

    def periods(self, samples: Float[Array, "K n"]) -> Periods:
        return self.findings(samples).period

    def findings(self, samples: Float[Array, "K n"]) -> "Findings":
        """Line 7: for each arm."""
        return map_rows(
            lambda rewards: algorithm_one(self, rewards), samples, BYTES_A_SAMPLE * self.grid.padded
        )

    def prepared(self, rewards: Array) -> Array:
        padded = fitted(rewards, self.grid.padded)
        return centred(padded[None], self.grid.n)[0] if self.centre else padded

    def longest(self, g: Array) -> Array:
        most = ints(self.capacity)
        return (
            jnp.minimum(longest_period(ints(self.grid.n), g), most) if self.bounded_by_g else most
        )

    @property
    def whole_g(self) -> Int[Array, ""]:
        """From g = n on, every frequency is excluded at the start, so a larger one is the same."""
        return ints(jnp.clip(jnp.round(self.threshold.g), 2, jnp.maximum(self.grid.n, 2)))


class Peaks(NamedTuple):
    """What a search found, strongest first.

    The first three fields are of the peaks that changed the estimate. Each at least doubles it, so
    they are few. Past the last, heights are 0 and periods 1.
    """

    heights: Float[Array, "*arms changes"]
    points: Int[Array, "*arms changes"]  # on the periodogram's grid
    periods: Int[Array, "*arms changes"]  # the estimate from that peak on
    left_out: Float[Array, "*arms"]  # if they are listed: the highest that did not fit, or 0
    listed: Float[Array, "*arms listed 3"]  # each peak's height, frequency and matched candidate

    @classmethod
    def none(cls, search: Search) -> "Peaks":
        zeros = jnp.zeros(max(search.capacity.bit_length() - 1, 1), jnp.float32)
        return cls(
            zeros, ints(zeros), ints(zeros) + 1, floats(0), floats(jnp.zeros((search.listed, 3)))
        )

    def can_change(self, candidates: Fractions) -> Array:
        """Once no multiple of the estimate fits, further peaks matter only to a list of them."""
        return 2 * (1 if len(self.listed) else self.periods.max()) <= candidates.longest

    def add(
        self, is_peak: Array, height: Array, point: Array, match: Match, candidates: Fractions
    ) -> "Peaks":
        """Line 19's LCM, a peak at a time. A denominator that lifts it too far is left out."""
        period, denominator = self.periods.max(), jnp.where(is_peak, match.denominator, 1)
        joint = period * lax.div(denominator, common_divisor(period, denominator))
        is_next = iota(len(self.periods)) == (self.periods > 1).sum(dtype=jnp.int32)
        is_next &= (joint != period) & (joint <= candidates.longest)
        listed = self.listed
        if len(listed):
            entry = jnp.stack([height, floats(point) / floats(candidates.size), match.frequency])
            place = jnp.where(is_peak, (listed[:, 0] > 0).sum(dtype=jnp.int32), len(listed))
            listed = listed.at[place].set(entry, mode="drop")
        return Peaks(
            jnp.where(is_next, height, self.heights),
            jnp.where(is_next, point, self.points),
            jnp.where(is_next, joint, self.periods),
            jnp.maximum(self.left_out, jnp.where(joint > candidates.longest, height, 0)),
            listed,
        )


class Findings(NamedTuple):
    period: Int[Array, "*arms"]  # 0 where a traced value is invalid
    threshold: Float[Array, "*arms"]
    periodogram: Periodogram
    peaks: Peaks


class PeakSearch(PeriodEstimator):
    """The paper's stage one, as the estimator of a `Staged`.

    It takes the periodogram's peaks above `threshold`, strongest first, and matches each to the
    nearest fraction j / p. The period is the least common multiple of those p. With no `max_period`
    it considers the periods below n / 2g.

    Source: Algorithm 1 of Chen, Wang and Wang (2021).

    Args:
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).
        centre: whether to subtract each arm's mean first. The paper does not, so its threshold
            grows with the rewards' level. Default False.

    Raises:
        ValueError: if a field is out of range.
    """

    g: Number | None = parameter(None, NEIGHBOURHOOD)
    H: Number | None = parameter(None, POSITIVE)
    centre: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.centre not in (False, True):
            raise ValueError(f"centre must be True or False; got {self.centre!r}.")

    def period(self, samples: Values, sigma: Number, max_period: int) -> Number:
        return algorithm_one(
            self._first_stage(len(samples), sigma, max_period), floats(samples)
        ).period

    def longest_period(self, n: int) -> int:
        return min(longest_period(n, default_g(n) if self.g is None else smallest_g(n)), MAX_PERIOD)

    def with_defaults(self, n: int) -> "PeakSearch":
        defaults = {"g": default_g(n), "H": default_H(n)}
        return with_fields(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def _first_stage(self, n: int, sigma: Number, max_period: int | None) -> Search:
        return Search.of(n, sigma, self.g, self.H, max_period).replace(centre=self.centre)

    def _constraints(self, n: int) -> Iterator[Constraint]:
        yield from super()._constraints(n)
        yield g_constraint(n, self.g)
