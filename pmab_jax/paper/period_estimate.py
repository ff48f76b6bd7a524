"""Algorithm 1, from an arm's rewards to its period."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import centred, floats, host_floats
from pmab_jax.core.batching import map_rows, map_searches
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, POSITIVE, is_traced, whole_number
from pmab_jax.core.programs import program
from pmab_jax.core.pytree import parameter, static, with_fields
from pmab_jax.core.types import Number, Values
from pmab_jax.files.frames import series_in_rows
from pmab_jax.paper.parameters import (
    MAX_SAMPLES,
    NEIGHBOURHOOD,
    default_g,
    default_H,
    longest_period,
)
from pmab_jax.paper.peak_search import Peaks, Periodogram, Search, search_every_arm
from pmab_jax.paper.periodogram import BYTES_A_SAMPLE, squared_heights
from pmab_jax.paper.threshold import check_g, smallest_g
from pmab_jax.protocols import PeriodEstimator


class PeriodEstimate(NamedTuple):
    """What Algorithm 1 found. With several series, each field has a first axis for them.

    Attributes:
        period: the estimate; 1 if no peak was found.
        threshold: the height that a peak had to pass.
        frequencies: the fractions that the peaks were matched to, strongest first, padded with NaN.
        capped: whether a peak was left out to stay within `max_period`.
        peaks: where the periodogram peaked, before matching.
    """

    period: Int[Array, "*batch"]
    threshold: Float[Array, "*batch"]
    frequencies: Float[Array, "*batch listed"]  # the matched candidates
    capped: Bool[Array, "*batch"]  # a denominator was left out, to stay within max_period
    peaks: Float[Array, "*batch listed"]  # where the periodogram peaked, before matching


def estimate_period(
    y: ArrayLike,
    sigma: Number,
    *,
    g: Number | None = None,
    H: Number | None = None,
    max_period: int | None = None,
) -> PeriodEstimate:
    """Estimate a period from consecutive rewards, as the paper's stage one does.

    It takes the periodogram's peaks above `threshold`, and matches each to the nearest fraction j /
    p. The period is the least common multiple of those p. sigma, g and H may be traced.

    Source: Algorithm 1 of Chen, Wang and Wang (2021).

    Args:
        y: [n] or [series, n]. A data frame's columns are series.
        sigma: the noise's standard deviation.
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).
        max_period: the longest period to consider. None means the longest below n / 2g.

    Returns:
        A `PeriodEstimate`. Invalid traced values give the period 0.

    Raises:
        ValueError: if y has gaps, or a setting is out of range.

    Example:
        >>> t = np.arange(1, 51)
        >>> y = 3 + 3 * np.sin(np.pi * t / 2) + 3 * np.cos(np.pi * t)
        >>> int(estimate_period(y, 0.2, max_period=4).period)
        4
    """
    y = host_floats(series_in_rows(y, "y", gaps=False))
    if y.ndim not in (1, 2):
        raise ValueError(f"y must be [samples] or [series, samples]; got shape {y.shape}.")
    n = whole_number("The number of samples", y.shape[-1], high=MAX_SAMPLES)
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError(
            "y holds masked values, NaN or infinity: fill the gaps, or use detect_period."
        )
    for name, value in (("sigma", sigma), ("g", g), ("H", H)):
        if name == "sigma" if value is None else np.ndim(value):
            raise ValueError(f"{name} must be one number; use jax.vmap for several.")
    NON_NEGATIVE.check("sigma", sigma)
    POSITIVE.check("H", H)
    check_g(n, g)
    if max_period is not None:
        max_period = whole_number("max_period", max_period, high=MAX_PERIOD)
    sigma, g, H = jax.tree.map(host_floats, (sigma, g, H))
    with jax.debug_nans(False):  # the lists of peaks are padded with NaN
        return _estimate(max_period, y, sigma, g, H)


class StageOne(NamedTuple):
    """Algorithm 1's findings for each arm."""

    periods: Int[Array, " K"]  # 0 where a traced value is invalid
    thresholds: Float[Array, " K"]
    tops: Float[Array, " K"]  # the periodograms' maxima
    peaks: Peaks


def run_algorithm_one(search: Search, samples: Float[Array, "K n"], sigma: Number) -> StageOne:
    """Lines 7 to 20, unchecked, given each arm's n rewards from lines 3 to 6, and then zeros."""
    grid = search.grid
    samples = jnp.pad(samples, ((0, 0), (0, grid.padded - samples.shape[1])))
    if search.centre:
        samples = centred(samples, grid.n)
    line_8 = functools.partial(squared_heights, grid)
    periodograms = Periodogram.of(map_rows(line_8, samples, BYTES_A_SAMPLE * grid.padded // 2))
    tops = periodograms.top
    thresholds = search.threshold.at(tops, sigma)  # line 10
    peaks = search_every_arm(search, periodograms, thresholds)  # lines 11 to 18
    periods = jnp.where(jnp.isfinite(thresholds), peaks.period_above(thresholds), 0)  # line 19
    return StageOne(periods, thresholds, tops, peaks)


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

    def findings(
        self, samples: Float[Array, "K n"], sigma: Number, max_period: int | None
    ) -> StageOne:
        """Run Algorithm 1 at these settings, and keep all that it finds on the way.

        Args:
            samples: [K, n] rewards of the opening.
            sigma: the noise's standard deviation.
            max_period: the longest period to consider. None means the longest below n / 2g.

        Returns:
            Each arm's period, threshold and peaks.
        """
        return run_algorithm_one(search_for(self, samples.shape[1], max_period), samples, sigma)

    def period(self, samples: Values, sigma: Number, max_period: int) -> Number:
        return self.findings(floats(samples)[None], sigma, max_period).periods[0]

    def periods(
        self, samples: Float[Array, "K n"], sigma: Number, max_period: int | None
    ) -> Int[Array, " K"]:
        return self.findings(samples, sigma, max_period).periods

    def longest_period(self, n: int) -> int:
        return min(longest_period(n, default_g(n) if self.g is None else smallest_g(n)), MAX_PERIOD)

    def check(self, n: int) -> None:
        check_g(n, self.g)

    def is_valid(self, n: int) -> Array:
        return jnp.asarray(self.g is None or self.g >= smallest_g(n))

    def with_defaults(self, n: int) -> "PeakSearch":
        defaults = {"g": default_g(n), "H": default_H(n)}
        return with_fields(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})


def search_for(settings: PeakSearch, n: int, max_period: int | None) -> Search:
    return Search.of(n, settings.g, settings.H, max_period).replace(centre=settings.centre)


@program(static=1)
def _estimate(
    max_period: int | None, y: Array, sigma: Array, g: Array | None, H: Array | None
) -> PeriodEstimate:
    n = y.shape[-1]
    # No three peaks lie within g / n of one another.
    listed = n // (default_g(n) if g is None else smallest_g(n)) + 2
    search = Search.of(n, g, H, max_period).replace(listed=listed)

    def one(series: Array) -> PeriodEstimate:
        stage = run_algorithm_one(search, series[None], sigma)
        period, tau, _, found = jax.tree.map(lambda x: x[0], stage)
        heights, peaks, matched = found.listed
        matched, peaks = (jnp.where(heights > tau, x, jnp.nan) for x in (matched, peaks))
        return PeriodEstimate(period, tau, matched, found.left_out > tau, peaks)

    return one(y) if y.ndim == 1 else map_searches(one, y, 2 * BYTES_A_SAMPLE * n)
