"""Algorithm 1 on a user's own series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import host_floats, map_rows
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, POSITIVE, is_traced, whole_number
from pmab_jax.core.types import Number
from pmab_jax.files.frames import series_in_rows
from pmab_jax.paper.parameters import (
    MAX_SAMPLES,
    default_g,
)
from pmab_jax.paper.peak_search import Search, algorithm_one
from pmab_jax.paper.periodogram import BYTES_A_SAMPLE
from pmab_jax.paper.threshold import check_g, smallest_g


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
        >>> import numpy as np
        >>> import pmab_jax as pm
        >>> t = np.arange(1, 51)
        >>> y = 3 + 3 * np.sin(np.pi * t / 2) + 3 * np.cos(np.pi * t)
        >>> int(pm.estimate_period(y, 0.2, max_period=4).period)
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


@program(static=1)
def _estimate(
    max_period: int | None, y: Array, sigma: Array, g: Array | None, H: Array | None
) -> PeriodEstimate:
    n = y.shape[-1]
    # No three peaks lie within g / n of one another.
    listed = n // (default_g(n) if g is None else smallest_g(n)) + 2
    search = Search.of(n, sigma, g, H, max_period).replace(listed=listed)

    def one(series: Array) -> PeriodEstimate:
        period, tau, _, found = algorithm_one(search, series)
        heights, peaks, matched = found.listed.T
        matched, peaks = (jnp.where(heights > tau, x, jnp.nan) for x in (matched, peaks))
        return PeriodEstimate(period, tau, matched, found.left_out > tau, peaks)

    return one(y) if y.ndim == 1 else map_rows(one, y, 2 * BYTES_A_SAMPLE * n)
