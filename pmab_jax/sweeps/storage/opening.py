"""Reading what a sweep's folder holds, without the call that made it."""

from pathlib import Path
from typing import TYPE_CHECKING

from pmab_jax.core.checks import MAX_HORIZON
from pmab_jax.core.types import FilePath
from pmab_jax.engine.result import as_spacing
from pmab_jax.sweeps import dataset
from pmab_jax.sweeps.description import provenance
from pmab_jax.sweeps.points import Facts
from pmab_jax.sweeps.results import Results
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.folder import Folder
from pmab_jax.sweeps.storage.manifest import read_manifest

if TYPE_CHECKING:
    import xarray as xr

NEVER_ASKED = Facts("No call to sweep has asked for this point.")


def open_sweep(folder: FilePath) -> "xr.Dataset":
    """Read what a stored sweep holds so far.

    Nothing is computed or written. A user's classes are not needed, and none of their code is run.

    Args:
        folder: the `out` of a call of `sweep`.

    Returns:
        A Dataset as from `sweep`, with every point and run that any call asked for. Where
        `finished` is false, the results are NaN. A variable of over 256 MB stays on disk until it
        is used.

    Raises:
        ValueError: if the folder holds no sweep, or one of a newer format.
    """
    return read_sweep(Path(folder), dataset.MOST_BYTES)


def read_sweep(path: Path, most_bytes: int) -> "xr.Dataset":
    """A variable of more than `most_bytes` stays on disk."""
    manifest = read_manifest(path)
    if manifest is None:
        raise ValueError(f"{path} holds no sweep: give the folder that was passed as out=.")
    specification = manifest if isinstance(manifest, dict) else manifest.specification
    if "horizon" not in specification:
        import xarray as xr

        return xr.load_dataset(path / "results.nc", engine="h5netcdf")  # stage one has no rows
    manifest = version_one.read_alone(manifest) if isinstance(manifest, dict) else manifest
    keys = manifest.grid.keys()
    facts = [manifest.facts.get(key, NEVER_ASKED) for key in keys]
    spacing = as_spacing(specification.get("checkpoints"), MAX_HORIZON)
    results = Results(facts, specification["runs"], spacing, most_bytes=most_bytes)
    stored = Folder(path, manifest, keys, results)
    stored.load()
    variables = results.variables(stored.reader)
    if results.has("regret") and not results.has("curve"):
        del variables["curve"]
    attributes = provenance(specification, results.versions)
    data = dataset.as_dataset(manifest.grid, facts, variables, attributes, most_bytes)
    return data.isel(checkpoint=results.shown)
