"""Running a specification, and writing its results, summary and plots: `pmab sweep`."""

from pathlib import Path
from typing import Any

import numpy as np

from pmab_jax import plots
from pmab_jax.bandits import PeriodicBandit
from pmab_jax.files import write_atomically
from pmab_jax.specification import Specification
from pmab_jax.statistics import mean_and_margin
from pmab_jax.sweeps.grid import describe
from pmab_jax.sweeps.identification import identification_sweep
from pmab_jax.sweeps.sobol import sobol_indices
from pmab_jax.sweeps.store import Store, check_folder, write_dataset
from pmab_jax.sweeps.sweep import sweep
from pmab_jax.text import spreadsheet_safe

MOST_CURVES = 12
MOST_HEAT_MAPS = 6


def run_study(
    specification: Specification, folder: Path, executor: Any = None
) -> tuple[Any, list[Path]]:
    """The summary, as a DataFrame, and the files written."""
    arguments = {**specification.arguments, "progress": True}
    if specification.kind == "identification":
        # Quick enough to need no chunks, but the folder is guarded all the same.
        identity = describe(specification.arguments)
        check_folder(folder, identity)
        data = identification_sweep(**arguments)
        Store(folder, identity)
    else:
        run: Any = sweep if specification.kind == "regret" else sobol_indices
        data = run(**arguments, out=folder, executor=executor)
    summary = summarise(data)
    written = [folder / "results.nc", folder / "summary.csv"]
    write_dataset(data, written[0])
    write_atomically(written[1], summary.map(spreadsheet_safe).to_csv(index=False).encode())
    for name, figure in _figures(data, arguments["bandit"]).items():
        written.append(folder / f"{name}.png")
        plots.save_figure(figure, written[-1])
    return summary, written


def summarise(data: Any) -> Any:
    """One row a point: each result's mean over runs, and its 95% interval's half-width."""
    if "parameter" in data.dims:
        return data.to_dataframe().reset_index()
    summary = data[["valid", "reason"]].copy()
    for name in ("regret", "reward", "identified", "missed", "spurious"):
        if name in data:
            mean, margin = mean_and_margin(data[name].transpose("run", ...).values)
            summary[name], summary[f"{name}_ci95"] = (
                (data.valid.dims, mean),
                (data.valid.dims, margin),
            )
    summary = summary if summary.dims else summary.expand_dims(point=[0])
    frame = summary.to_dataframe(list(summary.valid.dims)).reset_index()
    results = [name for name in summary.data_vars if name not in ("valid", "reason")]
    labels = [name for name in frame if name not in summary.data_vars]
    return frame[[*labels, *results, "valid", "reason"]]


def _figures(data: Any, bandit: Any) -> dict[str, Any]:
    figures = {}

    def axes(name: str, count: int = 1) -> Any:
        figures[name], grid = plots.new_figure((count + 1) // 2, min(count, 2))
        for spare in grid.flat[count:]:
            spare.remove()
        return grid.flat[:count]

    if "parameter" in data.dims:
        plots.sobol_bars(data, axes("sobol")[0])
        return figures
    if not data.valid.any():
        return figures
    if {"H", "g"} <= set(data.dims):
        parts = plots.slices(data, keep=("H", "g", "run", "checkpoint", "arm"))
        shown = [(label, part) for label, part in parts.items() if part.valid.any()][
            :MOST_HEAT_MAPS
        ]
        for ax, (label, part) in zip(axes("heat_map", len(shown)), shown, strict=True):
            plots.heat_map(part, ax=ax).set_title(plots.plain_text(label))
    if "identified" in data:
        _identification_lines(data, axes("identified")[0])
        return figures

    means = data.regret.mean("run")
    order = np.argsort(means.values, axis=None)[: int(data.valid.sum())]
    spread = order[np.unique(np.linspace(0, len(order) - 1, MOST_CURVES).round().astype(int))]
    is_shown = np.isin(np.arange(means.size), spread).reshape(means.shape)
    ax = plots.regret_curves(data.assign(valid=(means.dims, is_shown)), axes("regret_curves")[0])
    if len(order) > MOST_CURVES:
        ax.set_title(f"{MOST_CURVES} of {len(order)} points, from the best to the worst")
    if "horizon" in data.dims and isinstance(bandit, PeriodicBandit) and "bandit" not in data.dims:
        periods = np.atleast_2d(bandit.periods).max(axis=0)
        sigma = float(np.max(data.coords.get("bandit.sigma", bandit.sigma)))
        plots.regret_against_horizon(data, periods, sigma, axes("regret_against_horizon")[0])
    return figures


def _identification_lines(data: Any, ax: Any) -> None:
    rates = data.identified.mean("run")
    rates = rates if rates.dims else rates.expand_dims(point=[0])
    along = max(rates.dims, key=lambda dim: rates.sizes[dim])
    lines = list(plots.slices(rates, keep=(along,)).items())
    for label, line in lines[:: -(-len(lines) // MOST_CURVES)]:
        ax.plot(line[along], line, marker=".", label=plots.plain_text(label or "measured"))
    ax.set(xlabel=along, ylabel="share of runs with every period right", ylim=(-0.03, 1.03))
    ax.legend(fontsize="small")
