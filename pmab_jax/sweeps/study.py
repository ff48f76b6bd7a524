"""Running a specification, and writing its results and summary: `pmab sweep`."""

from pathlib import Path
from typing import Any

from pmab_jax.core.intervals import mean_and_margin
from pmab_jax.files.atomic import write_atomically
from pmab_jax.files.text import spreadsheet_safe
from pmab_jax.sweeps.grid import describe
from pmab_jax.sweeps.identification import identification_sweep
from pmab_jax.sweeps.sobol import sobol_indices
from pmab_jax.sweeps.specification import Specification
from pmab_jax.sweeps.store import Store, check_folder, write_dataset
from pmab_jax.sweeps.sweep import sweep


def run_study(
    specification: Specification, folder: Path, executor: Any = None
) -> tuple[Any, Any, list[Path]]:
    """The Dataset, its summary as a DataFrame, and the files written."""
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
    return data, summary, written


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
