"""The figures that `pmab sweep` saves beside a study's results."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmab_jax import plots
from pmab_jax.bandits import PeriodicBandit
from pmab_jax.files.locking import sole_writer
from pmab_jax.plots.figures import legend
from pmab_jax.plots.sensitivity import draw_maps, with_plain_names
from pmab_jax.protocols import Bandit
from pmab_jax.sweeps.summary import summarize, with_metric

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 12
MOST_HEAT_MAPS = 6


def save_study_figures(data: "xr.Dataset", bandit: Bandit, folder: Path) -> list[Path]:
    """Draw whichever figures suit the study, and return their paths."""
    figures = {folder / f"{name}.png": figure for name, figure in _figures(data, bandit).items()}
    with sole_writer(folder):
        for path, figure in figures.items():
            plots.save_figure(figure, path)
    return list(figures)


def _figures(data: "xr.Dataset", bandit: Bandit) -> dict[str, "Figure"]:
    figures = {}

    def axes(name: str, count: int = 1) -> np.ndarray:
        figures[name], grid = plots.new_figure((count + 1) // 2, min(count, 2))
        for spare in grid.flat[count:]:
            spare.remove()
        return grid.flat[:count]

    if "parameter" in data.dims:
        plots.sobol_bars(data, axes("sobol")[0])
        return figures
    if not data.valid.any():
        return figures
    if {"H", "g"} <= set((plain := with_plain_names(data)).dims):
        parts = plots.slices(plain, keep=("H", "g", "run", "checkpoint", "arm"))
        shown = dict([x for x in parts.items() if x[1].valid.any()][:MOST_HEAT_MAPS])
        draw_maps(shown, [*axes("heat_map", len(shown))], "H", "g", with_metric(data, None)[1])
    if "identified" in data:
        _identification_lines(data, axes("identified")[0])
        return figures

    if "curve" in data:
        _spread_of_curves(data, axes("regret_curves")[0])
    varies_arms = {"bandit", "bandit.means", "bandit.cycle_lengths"} & set(data.dims)
    if "horizon" in data.dims and isinstance(bandit, PeriodicBandit) and not varies_arms:
        periods = np.atleast_2d(bandit.periods).max(axis=0)
        sigma = float(np.max(data.coords.get("bandit.sigma", bandit.sigma)))
        plots.regret_against_horizon(data, periods, sigma, axes("regret_against_horizon")[0])
    return figures


def _identification_lines(data: "xr.Dataset", ax: "Axes") -> None:
    rates = data.identified.mean("run")
    rates = rates if rates.dims else rates.expand_dims(point=[0])
    along = max(rates.dims, key=lambda dim: rates.sizes[dim])
    lines = list(plots.slices(rates, keep=(along,)).items())
    for label, line in lines[:: -(-len(lines) // MOST_CURVES)]:
        positions = [plots.plain_text(x) if isinstance(x, str) else x for x in line[along].values]
        ax.plot(positions, line, marker=".", label=plots.plain_text(label or "measured"))
    ax.set(xlabel=along, ylabel="share of runs with every period right", ylim=(-0.03, 1.03))
    legend(ax)


def _spread_of_curves(data: "xr.Dataset", ax: "Axes") -> None:
    means = summarize(data).regret.to_numpy()
    order = np.argsort(means)[: int(data.valid.sum())]
    spread = order[np.unique(np.linspace(0, len(order) - 1, MOST_CURVES).round().astype(int))]
    is_shown = np.isin(np.arange(means.size), spread).reshape(data.valid.shape)
    plots.regret_curves(data.assign(valid=(data.valid.dims, is_shown)), ax)
    # Even checkpoints would leave most of a log axis empty.
    if "checkpoints" not in json.loads(data.specification):
        ax.set(xscale="linear", yscale="linear")
    if len(order) > MOST_CURVES:
        ax.set_title(f"{MOST_CURVES} of {len(order)} points, from the best to the worst")
