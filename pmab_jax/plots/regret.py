"""Regret over time, and over the horizon."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from pmab_jax import theory
from pmab_jax.engine.result import Result
from pmab_jax.plots.figures import axes_or_new, legend, plain_text, slices
from pmab_jax.sweeps.summary import statistics, tabulate

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def regret_curves(
    results: "Result | Mapping[str, Result] | xr.Dataset", ax: "Axes | None" = None
) -> "Axes":
    """Draw mean regret over time, with 95% bands.

    The axes are logarithmic if the checkpoints are, or if the regrets lie far apart.

    Args:
        results: a `Result`, a dictionary of them by name, or a Dataset from `sweep`.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    curves = _curves({"regret": results} if isinstance(results, Result) else results)
    lines = []
    for number, (epochs, curve, instances) in enumerate(curves.values()):
        mean, margin = statistics(curve.T[:, None], instances, {}).values()
        style = ("-", "--", ":")[number // 10 % 3]
        lines += ax.plot(epochs, mean, linestyle=style)
        ax.fill_between(
            epochs, mean - margin, mean + margin, color=lines[-1].get_color(), alpha=0.2
        )
    finals = [np.mean(curve[:, -1]) for _, curve, _ in curves.values()]
    is_log_spaced = any(np.median(x[x > 0]) < x[-1] / 5 for x, *_ in curves.values())
    if finals and min(finals) > 0 and (is_log_spaced or max(finals) > 30 * min(finals)):
        # Both, since on one log axis regret that grows in a straight line seems to level off.
        ax.set(xscale="log", yscale="log")
    legend(ax, lines, [plain_text(name) for name in curves])
    ax.set(xlabel="step", ylabel="regret (mean, 95% band)")
    return ax


def regret_against_horizon(
    data: "xr.Dataset", periods: Sequence[int], sigma: float, ax: "Axes | None" = None
) -> "Axes":
    """Draw regret against the horizon on log axes, between the paper's two bounds.

    Args:
        data: a Dataset from a `sweep` over "horizon".
        periods: [K] the arms' periods, for the bounds.
        sigma: the noise's standard deviation, for the bounds.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    data = data.sortby("horizon")
    horizons = data.horizon.values
    others = set(data.regret.dims) - {"horizon", "run"}
    lines, handles = slices(data, keep=set(data.dims) - others), []
    for line in lines.values():
        found = tabulate(line, "regret", ["horizon"], {})
        handles.append(ax.errorbar(horizons, found["mean"], found["ci95"], marker="o"))
    bounded = horizons[horizons > np.sum(periods)]
    upper = [theory.regret_upper_bound(horizon, periods, sigma) for horizon in bounded]
    lower = [theory.regret_lower_bound(horizon, periods) for horizon in horizons]
    bounds = ["upper bound (Theorem 1)", "worst-case lower bound, sigma = 1"]
    [above], [below] = ax.plot(bounded, upper, "k--"), ax.plot(horizons, lower, "k:")
    ax.set(xscale="log", yscale="log", xlabel="horizon T", ylabel="mean regret")
    legend(ax, [*handles, above, below], [plain_text(x or "measured") for x in lines] + bounds)
    return ax


def _curves(
    results: "Mapping[str, Result] | xr.Dataset",
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each label's epochs, its curves, and the instance that each of those played."""
    if not hasattr(results, "data_vars"):  # importing xarray just to ask would take a while
        return {
            name: (
                np.asarray(r.epochs),
                np.asarray(r.curve),
                np.arange(len(r.curve)) % (r.instances or 1),
            )
            for name, r in results.items()
        }
    results = cast("xr.Dataset", results)
    if "curve" not in results:
        raise ValueError("This sweep has no curves: run it without curves=False.")
    # A Dataset that an earlier release wrote has no `instances`.
    kept = results[[name for name in ("curve", "epochs", "valid", "instances") if name in results]]
    return {
        label or "regret": (
            x.epochs.values,
            x.curve.values,
            x.run.values % int(x.get("instances", 1)),
        )
        for label, x in slices(kept, keep=("run", "checkpoint")).items()
        if x.valid
    }
