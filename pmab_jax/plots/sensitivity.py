"""How results depend on a policy's parameters."""

from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.paper import parameters
from pmab_jax.plots.figures import axes_or_new, legend, plain_text
from pmab_jax.sweeps.opening_pulls import pulls_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def heat_map(
    data: "xr.Dataset",
    variable: str | None = None,
    ax: "Axes | None" = None,
    *,
    n: int | None = None,
) -> "Axes":
    """Draw a sweep's mean over H and g, with the paper's default marked. Invalid points are grey.

    Args:
        data: a Dataset from `sweep` or `identification_sweep`.
        variable: the variable to show. None means "regret" or "identified", whichever the sweep
            has.
        ax: the Matplotlib axes to draw on. None makes a new figure.
        n: the n that sets the paper's default. None reads it from the sweep.

    Returns:
        The axes.

    Raises:
        ValueError: if the sweep is not over H and g, or its n is unclear and not given.
    """
    from matplotlib.colors import LogNorm

    data = with_plain_names(data)
    variable = variable or ("regret" if "regret" in data else "identified")
    values = (
        data[variable]
        .mean("run")
        .squeeze([d for d in data.valid.dims if d not in ("H", "g") and data.sizes[d] == 1])
    )
    if set(values.dims) != {"H", "g"}:
        raise ValueError(f"A heat map needs just H and g, not {values.dims}: select with .sel().")
    # A value of None is the paper's default, where the star is.
    values = values.isel({x: values[x].notnull().values for x in "Hg"})
    values = values.assign_coords({x: values[x].astype(float) for x in "Hg"})
    values = values.sortby(["H", "g"]).transpose("g", "H")
    ax = axes_or_new(ax)
    is_wide = variable == "regret" and float(values.min()) > 0 and values.max() > 5 * values.min()
    colours = "viridis_r" if variable == "regret" else "viridis"
    mesh = ax.pcolormesh(
        _edges(ax, "x", values.H.values),
        _edges(ax, "y", values.g.values),
        values,
        cmap=colours,
        norm=LogNorm() if is_wide else None,
    )
    ax.set_facecolor("0.8")
    ax.figure.colorbar(
        mesh, ax=ax, label="mean regret" if variable == "regret" else f"share {variable}"
    )
    n = n or pulls_of(data)
    default = (parameters.default_H(n), parameters.default_g(n))
    ax.plot(
        *default, "*", color="red", markersize=14, markeredgecolor="white", label="paper's default"
    )
    ax.set(xlabel="H", ylabel="g")
    legend(ax)
    return ax


def with_plain_names(data: "xr.Dataset") -> "xr.Dataset":
    """With "H" and "g" for those of a `Staged`'s estimator."""
    return data.rename({f"estimator.{x}": x for x in "Hg" if f"estimator.{x}" in data.coords})


def _edges(ax: "Axes", axis: str, centres: np.ndarray) -> np.ndarray:
    """Where the cells meet. The axis becomes logarithmic if the values are spaced so."""
    from matplotlib import ticker

    def unevenness(values: np.ndarray) -> float:
        return float(np.diff(values).std() / np.diff(values).mean())

    if len(centres) == 1:
        return centres * np.array([0.9, 1.1])
    is_log = centres.min() > 0 and unevenness(np.log(centres)) < unevenness(centres) - 0.02
    positions = np.log(centres) if is_log else centres
    ends = 2 * positions[[0, -1]] - positions[[1, -2]]
    padded = np.concatenate([ends[:1], positions, ends[1:]])
    if is_log:
        ax.set(**{f"{axis}scale": "log"})
        ticks = getattr(ax, f"{axis}axis")
        ticks.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if np.ptp(positions) < 7 else (1,))
        )
        ticks.set_major_formatter(ticker.FormatStrFormatter("%g"))
        ticks.set_minor_formatter(ticker.NullFormatter())
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if is_log else middles


def sobol_bars(data: "xr.Dataset", ax: "Axes | None" = None) -> "Axes":
    """Draw Sobol indices with their intervals.

    Args:
        data: a Dataset from `sobol_indices`.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    positions = np.arange(data.sizes["parameter"])
    for shift, order in ((-0.2, "first_order"), (0.2, "total_order")):
        ax.bar(positions + shift, data[order], 0.4, label=order.replace("_", " "))
        ax.vlines(positions + shift, data[f"{order}_low"], data[f"{order}_high"], color="black")
    ax.set_xticks(positions, [plain_text(name) for name in data.parameter.values])
    ax.set_ylabel(f"share of the variance of {data.attrs['output'].replace('_', ' ')}")
    legend(ax)
    return ax
