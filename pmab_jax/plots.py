"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

import io
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax import theory
from pmab_jax.engine.result import Result
from pmab_jax.files import write_atomically
from pmab_jax.periods import settings, spectrum
from pmab_jax.periods.detect import PeriodDetection
from pmab_jax.periods.estimate import estimate_period
from pmab_jax.statistics import mean_and_margin
from pmab_jax.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "folded_cycle",
    "heat_map",
    "period_evidence",
    "periodogram",
    "regret_against_horizon",
    "regret_curves",
    "sobol_bars",
]


def regret_curves(results: Any, ax: "Axes | None" = None) -> "Axes":
    """Mean regret over time with 95% bands, for a `Result`, a mapping of them, or a sweep."""
    ax = _axes(ax)
    curves = _curves({"regret": results} if isinstance(results, Result) else results)
    lines = []
    for number, (epochs, curve) in enumerate(curves.values()):
        mean, margin = mean_and_margin(curve)
        style = ("-", "--", ":")[number // 10 % 3]
        lines += ax.plot(epochs, mean, linestyle=style)
        ax.fill_between(
            epochs, mean - margin, mean + margin, color=lines[-1].get_color(), alpha=0.2
        )
    finals = [np.mean(curve[:, -1]) for _, curve in curves.values()]
    if finals and min(finals) > 0 and max(finals) > 30 * min(finals):
        ax.set_yscale("log")
    ax.legend(lines, [plain_text(name) for name in curves], fontsize="small")
    ax.set(xlabel="step", ylabel="regret (mean, 95% band)")
    return ax


def heat_map(
    data: Any, variable: str | None = None, ax: "Axes | None" = None, *, n: int | None = None
) -> "Axes":
    """A sweep's mean over H and g, with the paper's default marked. Invalid points are grey.

    `variable` is "regret" or "identified", whichever the sweep has. n is read from the sweep.
    """
    from matplotlib.colors import LogNorm

    variable = variable or ("regret" if "regret" in data else "identified")
    values = (
        data[variable]
        .mean("run")
        .squeeze([d for d in data.valid.dims if d not in ("H", "g") and data.sizes[d] == 1])
    )
    if set(values.dims) != {"H", "g"}:
        raise ValueError(f"A heat map needs just H and g, not {values.dims}: select with .sel().")
    values = values.sortby(["H", "g"]).transpose("g", "H")
    ax = _axes(ax)
    is_wide = variable == "regret" and float(values.min()) > 0 and values.max() > 5 * values.min()
    colours = "viridis_r" if variable == "regret" else "viridis"
    mesh = ax.pcolormesh(
        values.H, values.g, values, cmap=colours, norm=LogNorm() if is_wide else None
    )
    ax.set_facecolor("0.8")
    ax.figure.colorbar(
        mesh, ax=ax, label="mean regret" if variable == "regret" else f"share {variable}"
    )
    n = n or pulls_of(data)
    default = (settings.default_H(n), settings.default_g(n))
    ax.plot(
        *default, "*", color="red", markersize=14, markeredgecolor="white", label="paper's default"
    )
    ax.set(xlabel="H", ylabel="g")
    ax.legend(fontsize="small")
    return ax


def regret_against_horizon(
    data: Any, periods: Any, sigma: float, ax: "Axes | None" = None
) -> "Axes":
    """A sweep over "horizon" on log axes, between the paper's upper and lower bounds."""
    ax = _axes(ax)
    data = data.sortby("horizon")
    horizons = data.horizon.values
    for label, line in slices(data.regret, keep=("horizon", "run")).items():
        mean, margin = mean_and_margin(line.transpose("run", "horizon").values)
        ax.errorbar(
            horizons, mean, margin, marker="o", label=plain_text(label or "measured").lstrip("_")
        )
    bounded = horizons[horizons > np.sum(periods)]
    upper = [theory.regret_upper_bound(horizon, periods, sigma) for horizon in bounded]
    lower = [theory.regret_lower_bound(horizon, periods) for horizon in horizons]
    ax.plot(bounded, upper, "k--", label="upper bound (Theorem 1)")
    ax.plot(horizons, lower, "k:", label="worst-case lower bound, sigma = 1")
    ax.set(xscale="log", yscale="log", xlabel="horizon T", ylabel="mean regret")
    ax.legend(fontsize="small")
    return ax


def periodogram(y: Any, sigma: float, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Algorithm 1 at work on one series. `options` are `estimate_period`'s g, H and max_period."""
    ax = _axes(ax)
    estimate = estimate_period(y, sigma, **options)
    heights = np.asarray(spectrum.periodogram(y))
    reach = (options.get("g") or settings.default_g(len(y))) / len(y)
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
    ax.legend(fontsize="small")
    return ax


def period_evidence(detection: PeriodDetection, ax: "Axes | None" = None) -> "Axes":
    """`detect_period`'s log odds of each period against no season, for one series."""
    ax = _axes(ax)
    evidence, period = np.asarray(detection.evidence), int(detection.period)
    ax.plot(np.arange(1, len(evidence) + 1), evidence, linewidth=0.8)
    ax.plot(period, evidence[period - 1], "o", color="red", label=f"period {period}")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel="candidate period", ylabel="log odds against no season")
    ax.legend(fontsize="small")
    return ax


def folded_cycle(y: Any, period: int, ax: "Axes | None" = None) -> "Axes":
    """The median and quartiles of a series at each phase. NaN marks a gap."""
    ax = _axes(ax)
    y = np.asarray(y, float)
    cycles = np.pad(y, (0, -len(y) % period), constant_values=np.nan).reshape(-1, period)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a phase may be all gaps
        low, middle, high = np.nanquantile(cycles, [0.25, 0.5, 0.75], axis=0)
    ax.plot(middle, marker="." if period < 60 else None, label="median")
    ax.fill_between(np.arange(period), low, high, alpha=0.25, label="quartiles")
    ax.set(xlabel=f"phase of {period}", ylabel="value")
    ax.legend(fontsize="small")
    return ax


def sobol_bars(data: Any, ax: "Axes | None" = None) -> "Axes":
    """The indices from `sobol_indices`, with their intervals."""
    ax = _axes(ax)
    places = np.arange(data.sizes["parameter"])
    for shift, order in ((-0.2, "first_order"), (0.2, "total_order")):
        ax.bar(places + shift, data[order], 0.4, label=order.replace("_", " "))
        ax.vlines(places + shift, data[f"{order}_low"], data[f"{order}_high"], color="black")
    ax.set_xticks(places, [plain_text(name) for name in data.parameter.values])
    ax.set_ylabel(f"share of the variance of {data.attrs['output'].replace('_', ' ')}")
    ax.legend(fontsize="small")
    return ax


def plain_text(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def new_figure(rows: int = 1, columns: int = 1) -> tuple["Figure", np.ndarray]:
    """A figure that needs no screen, and its [rows, columns] axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1 + 5.4 * columns, 0.6 + 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(content, format=Path(path).suffix.lstrip(".").lower() or "png", dpi=110)
    write_atomically(path, content.getvalue())


def slices(data: Any, keep: tuple[str, ...]) -> dict[str, Any]:
    """The parts of an xarray object along every dimension that is not kept, by label."""
    dims = [dim for dim in data.dims if dim not in keep]
    parts = {}
    for index in np.ndindex(*(data.sizes[dim] for dim in dims)):
        part = data.isel(dict(zip(dims, index, strict=True)))
        values = [(dim, part[dim].item()) for dim in dims]
        words = (
            v if dim == "policy" else f"{dim}={v:.4g}" if isinstance(v, float) else f"{dim}={v}"
            for dim, v in values
        )
        parts[", ".join(words)] = part
    return parts


def pulls_of(data: Any) -> int:
    """The n of a sweep, or of the part of it that was selected."""
    stated = json.loads(data.attrs["specification"])
    if "n" in data.coords and np.isfinite(data.n).all():
        return int(data.n.item())
    if n := stated.get("n") or stated["policy"].get("n"):
        return int(n)
    return settings.default_n(int(data.epochs.max()), data.sizes["arm"])


def _curves(results: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not hasattr(results, "data_vars") and isinstance(results, Mapping):
        return {name: (np.asarray(r.epochs), np.asarray(r.curve)) for name, r in results.items()}
    parts = slices(results[["curve", "epochs", "valid"]], keep=("run", "checkpoint"))
    return {
        label or "regret": (p.epochs.values, p.curve.values)
        for label, p in parts.items()
        if p.valid
    }


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax
