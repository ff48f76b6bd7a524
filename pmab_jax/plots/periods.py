"""What the period finders saw in a series."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.files.frames import series_in_rows
from pmab_jax.paper import parameters
from pmab_jax.paper import periodogram as spectrum
from pmab_jax.periods.detect import PeriodDetection
from pmab_jax.periods.period_estimate import estimate_period
from pmab_jax.plots.figures import axes_or_new, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def periodogram(y: ArrayLike, sigma: float, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw Algorithm 1 at work: the periodogram, its threshold, and the peaks that it takes.

    Args:
        y: [n] one series.
        sigma: the noise's standard deviation.
        ax: the Matplotlib axes to draw on. None makes a new figure.
        **options: `g`, `H` and `max_period`, as for `estimate_period`.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    y = series_in_rows(y, "y", gaps=False)
    estimate = estimate_period(y, sigma, **options)
    heights = np.asarray(spectrum.periodogram(y))
    reach = (options.get("g") or parameters.default_g(len(y))) / len(y)
    matched, peaks = (np.asarray(x)[~np.isnan(x)] for x in (estimate.frequencies, estimate.peaks))
    ax.plot(np.linspace(0, 0.5, len(heights)), heights, label="periodogram")
    ax.axhline(float(estimate.threshold), color="red", label=f"threshold {estimate.threshold:.3g}")
    for number, centre in enumerate([0, *matched, *peaks[np.abs(peaks - matched) >= reach]]):
        label = "excluded" if number == 0 else None
        ax.axvspan(centre - reach, centre + reach, color="0.5", alpha=0.2, linewidth=0, label=label)
    at_peaks = heights[np.round(peaks * 2 * (len(heights) - 1)).astype(int)]
    ax.plot(
        matched,
        at_peaks,
        "v",
        color="green",
        clip_on=False,
        in_layout=False,
        label="matched frequency",
    )
    ax.set(xlim=(0, 0.5), xlabel="frequency", ylabel="modulus", title=f"period {estimate.period}")
    legend(ax)
    return ax


def period_evidence(detection: PeriodDetection, ax: "Axes | None" = None) -> "Axes":
    """Draw the log odds of each period against no season.

    Args:
        detection: what `detect_period` gave for one series.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    evidence, period = np.asarray(detection.evidence), int(detection.period)
    ax.plot(np.arange(1, len(evidence) + 1), evidence, linewidth=0.8)
    ax.plot(period, evidence[period - 1], "o", color="red", label=f"period {period}")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel="candidate period", ylabel="log odds against no season")
    legend(ax)
    return ax


def folded_cycle(y: ArrayLike, period: int, ax: "Axes | None" = None) -> "Axes":
    """Draw the median and quartiles of a series at each phase.

    Args:
        y: [n] the series, with NaN for a gap.
        period: the period to fold it by.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    y = series_in_rows(y, "y", gaps=True)
    cycles = np.pad(y, (0, -len(y) % period), constant_values=np.nan).reshape(-1, period)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a phase may be all gaps
        low, middle, high = np.nanquantile(cycles, [0.25, 0.5, 0.75], axis=0)
    ax.plot(middle, marker="." if period < 60 else None, label="median")
    ax.fill_between(np.arange(period), low, high, alpha=0.25, label="quartiles")
    ax.set(xlabel=f"phase of {period}", ylabel="value")
    legend(ax)
    return ax
