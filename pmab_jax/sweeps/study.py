"""Running a specification, and writing its results and summary: `pmab sweep`."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmab_jax.files.atomic import write_atomically
from pmab_jax.files.locking import sole_writer
from pmab_jax.files.text import spreadsheet_safe
from pmab_jax.paper import parameters
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.sweeps.dataset import MOST_BYTES
from pmab_jax.sweeps.description import describe_sweep
from pmab_jax.sweeps.executors import Executor
from pmab_jax.sweeps.grid import expand
from pmab_jax.sweeps.identification import identification_sweep
from pmab_jax.sweeps.opening_pulls import pulls_of
from pmab_jax.sweeps.sobol import sobol_indices
from pmab_jax.sweeps.specification import Specification
from pmab_jax.sweeps.storage.manifest import Manifest, check_same, read_manifest
from pmab_jax.sweeps.storage.version_one import old_descriptions
from pmab_jax.sweeps.summary import summarize
from pmab_jax.sweeps.sweep import sweep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

RESULTS = ("regret", "reward", "identified", "missed", "spurious")
SUMMARISED = ("regret", "reward", "curve", "epochs", "valid", "reason", "instances")
_STUDIES: dict[str, Callable[..., "xr.Dataset"]] = {
    "regret": sweep,
    "identification": identification_sweep,
    "sobol": sobol_indices,
}


def run_study(
    specification: Specification, folder: Path, executor: "Executor | None" = None
) -> tuple["xr.Dataset", "pd.DataFrame", list[Path]]:
    """The Dataset, its summary, and the files written."""
    arguments = {**specification.arguments, "progress": True}
    for name in set(SUMMARISED) & expand(arguments.get("grid", {})).labels.keys():
        raise ValueError(f"A result is called {name} too: write policy.{name} in the grid.")
    if specification.kind == "identification":
        # Quick enough to need no stored rows, but the folder is guarded all the same.
        _guard(folder, specification.arguments)
    else:
        arguments |= {"out": folder, "executor": executor}
    data = _STUDIES[specification.kind](**arguments)
    summary, content = study_summary(data), io.BytesIO()
    # open_sweep reads the large ones from the files of rows.
    kept = data.drop_vars(
        [k for k, x in data.items() if "finished" in data and x.nbytes > MOST_BYTES]
    )
    kept.to_netcdf(content, engine="h5netcdf")  # in memory, since HDF5 does not survive a full disk
    written = [folder / "results.nc", folder / "summary.csv"]
    with sole_writer(folder):
        if specification.kind == "identification":
            _guard(folder, specification.arguments).write(folder)
        write_atomically(written[0], content.getvalue())
        write_atomically(written[1], summary.map(spreadsheet_safe).to_csv(index=False).encode())
    return data, summary, written


def study_summary(data: "xr.Dataset") -> "pd.DataFrame":
    """One row a point: each result's mean over runs, and its 95% interval's half-width."""
    if "parameter" in data.dims:
        return data.to_dataframe().reset_index()
    facts = data[["valid", "reason"]]
    frame = (
        (facts if facts.dims else facts.expand_dims(point=[0]))
        .to_dataframe(data.valid.dims or None)
        .reset_index()
    )
    metrics = json.loads(data.specification).get("metrics", {})
    scalars = [name for name in metrics if name in data and data[name].dims[-1] == "checkpoint"]
    for name in filter(data.data_vars.__contains__, (*RESULTS, *scalars)):
        frame[[name, f"{name}_ci95"]] = summarize(data, name)[[name, "ci95"]].to_numpy()
    return frame[[*frame.columns.drop(["valid", "reason"]), "valid", "reason"]]


def papers_default(specification: Specification, best: int) -> "pd.DataFrame | None":
    """The summary of point number `best` with the paper's n, g and H, if the grid varies those."""
    arguments = dict(specification.arguments)
    if "grid" not in arguments:
        return None
    point = expand(arguments["grid"]).points()[best]
    policy = point.get("policy", arguments.get("policy", TwoStage()))
    chosen = {"H", "g", "n"} if specification.kind == "regret" else {"H", "g"}
    varied = {name: field for name in point if (field := name.removeprefix("policy.")) in chosen}
    if not isinstance(policy, TwoStage) or not varied:
        return None
    arguments["grid"] = [point | dict.fromkeys(varied)]
    data = _STUDIES[specification.kind](**arguments, progress=False)
    if not data.valid.all():
        return None
    n = pulls_of(data)
    defaults = {"n": n, "g": parameters.default_g(n), "H": parameters.default_H(n)}
    return study_summary(data).assign(**{name: defaults[field] for name, field in varied.items()})


def _guard(folder: Path, arguments: dict[str, Any]) -> Manifest:
    grid = expand(arguments["grid"])
    asked = json.loads(json.dumps(describe_sweep(arguments, grid)))
    stored = read_manifest(folder)
    if isinstance(stored, dict):
        check_same(folder, stored, old_descriptions(arguments), grows=False)
    elif stored:
        check_same(folder, stored.specification, asked, grows=False)
    return Manifest(asked, grid.labels, {})
