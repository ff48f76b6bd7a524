"""Algorithm 1: a period from the peaks of the periodogram."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pmab_jax.core.arrays import floats, host_floats, ints
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, POSITIVE, is_traced, whole_number
from pmab_jax.core.tactics import Tactics, on_any_platform
from pmab_jax.core.types import Data
from pmab_jax.files.frames import series_in_rows
from pmab_jax.periods import settings
from pmab_jax.periods.search import Peak, search_peaks
from pmab_jax.periods.spectrum import grid_size, periodogram_rows, threshold


class PeriodEstimate(NamedTuple):
    """What Algorithm 1 found. `frequencies` and `peaks` are strongest first, padded with NaN."""

    period: Int[Array, "*batch"]
    threshold: Float[Array, "*batch"]
    frequencies: Float[Array, "*batch slots"]  # the matched candidates
    capped: Bool[Array, "*batch"]  # a denominator was left out, to stay within max_period
    peaks: Float[Array, "*batch slots"]  # where the periodogram peaked, before matching


def estimate_period(
    y: Data, sigma: Data, *, g: Data = None, H: Data = None, max_period: int | None = None
) -> PeriodEstimate:
    """Estimate the period of n consecutive rewards `y`, [n] or [batch, n].

    A DataFrame's columns are series. Invalid traced values give the period 0.

    Defaults are the paper's: g = ceil(sqrt(n)), H = sqrt(1 + ln n), and periods below n / 2g.
    sigma, g and H may be traced. Reference: Chen, Wang and Wang (2021), Algorithm 1.

    >>> t = np.arange(1, 51)
    >>> y = 3 + 3 * np.sin(np.pi * t / 2) + 3 * np.cos(np.pi * t)
    >>> int(estimate_period(y, 0.2, max_period=4).period)
    4
    """
    y = host_floats(series_in_rows(y, "y", gaps=False))
    if y.ndim not in (1, 2):
        raise ValueError(f"y must be [samples] or [series, samples]; got shape {y.shape}.")
    n = whole_number("The number of samples", y.shape[-1], high=settings.MAX_SAMPLES)
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError(
            "y holds masked values, NaN or infinity: fill the gaps, or use detect_period."
        )
    for name, value in (("sigma", sigma), ("g", g), ("H", H)):
        if np.ndim(value) or (name == "sigma" and value is None):
            raise ValueError(f"{name} must be one number; use jax.vmap for several.")
    NON_NEGATIVE.check("sigma", sigma)
    POSITIVE.check("H", H)
    settings.check_g(n, g)
    if max_period is not None:
        max_period = whole_number("max_period", max_period, high=MAX_PERIOD)
    sigma, g, H = jax.tree.map(host_floats, (sigma, g, H))
    with jax.debug_nans(False):  # the lists of peaks are padded with NaN
        return _estimate(y, sigma, g, H, max_period)


def map_series(function: Callable[[Array], Data], series: Array) -> Data:
    """`function` of each row: side by side on an accelerator, or if rows are very short."""

    def mapped(tactics: Tactics, series: Array) -> Data:
        together = (tactics.chunk_bytes // 1024 if tactics.together else 64) // series.shape[1]
        return jax.lax.map(function, series, batch_size=min(together, len(series)) or None)

    return on_any_platform(mapped, series)


def include_denominator(period: Array, denominator: Array, max_period: Data) -> tuple[Array, Array]:
    """The LCM of the two if it is within `max_period`, else `period`; and whether it was not."""
    joint = period * (denominator // jnp.gcd(period, denominator))
    return jnp.where(joint > max_period, period, joint), joint > max_period


def search_limits(n: int, g: Data, max_period: int | None) -> dict[str, Data]:
    """The arguments of `search_peaks` that follow from the user's."""
    capacity = settings.period_capacity(n, g, max_period)
    whole_g = ints(jnp.clip(settings.default_g(n) if g is None else jnp.round(g), 2, max(n, 2)))
    longest = max_period or jnp.minimum(settings.longest_period(n, whole_g), capacity)
    return {"n": n, "g": whole_g, "max_period": longest, "capacity": capacity}


def run_algorithm_one(
    y: Float[Array, " n"], sigma: Data, g: Data, H: Data, max_period: int | None, slots: int = 0
) -> PeriodEstimate:
    """One series, unchecked. Up to `slots` peaks are listed."""
    limits = search_limits(len(y), g, max_period)
    heights = periodogram_rows(y)
    floor = threshold(heights.max(), len(y), sigma, g=g, H=H)

    def visit(found: Data, peak: Peak) -> Data:
        period, capped, count, listed = found
        period, left_out = include_denominator(period, peak.denominator, limits["max_period"])
        if slots:
            pair = floats([peak.numerator, peak.point]) / floats(
                [peak.denominator, grid_size(len(y))]
            )
            listed = listed.at[:, count].set(pair, mode="drop")
        return period, capped | left_out, count + 1, listed

    nothing = (ints(1), jnp.asarray(False), ints(0), jnp.full((2, slots), jnp.nan, jnp.float32))
    heights, fixed_floor, limits["g"] = jax.lax.stop_gradient((heights, floor, limits["g"]))
    period, capped, _, listed = search_peaks(
        heights, fixed_floor, **limits, visit=visit, found=nothing
    )
    return PeriodEstimate(
        jnp.where(jnp.isfinite(floor), period, 0), floor, listed[0], capped, listed[1]
    )


@functools.partial(jax.jit, static_argnames="max_period")
def _estimate(y: Array, sigma: Data, g: Data, H: Data, max_period: int | None) -> PeriodEstimate:
    n = y.shape[-1]
    # No three peaks lie within g / n of one another.
    slots = n // (settings.default_g(n) if g is None else settings.smallest_g(n)) + 2
    one = functools.partial(
        run_algorithm_one, sigma=sigma, g=g, H=H, max_period=max_period, slots=slots
    )
    return one(y) if y.ndim == 1 else map_series(one, y)
