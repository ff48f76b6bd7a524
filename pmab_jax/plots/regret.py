"""Regret over time, and over the horizon."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax import theory
from pmab_jax.core.intervals import mean_and_margin
from pmab_jax.engine.result import Result
from pmab_jax.plots.figures import axes_or_new, plain_text, slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regret_curves(results: Any, ax: "Axes | None" = None) -> "Axes":
    """Mean regret over time with 95% bands, for a `Result`, a mapping of them, or a sweep."""
    ax = axes_or_new(ax)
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


def regret_against_horizon(
    data: Any, periods: Any, sigma: float, ax: "Axes | None" = None
) -> "Axes":
    """A sweep over "horizon" on log axes, between the paper's upper and lower bounds."""
    ax = axes_or_new(ax)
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


def _curves(results: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not hasattr(results, "data_vars") and isinstance(results, Mapping):
        return {name: (np.asarray(r.epochs), np.asarray(r.curve)) for name, r in results.items()}
    parts = slices(results[["curve", "epochs", "valid"]], keep=("run", "checkpoint"))
    return {
        label or "regret": (p.epochs.values, p.curve.values)
        for label, p in parts.items()
        if p.valid
    }
