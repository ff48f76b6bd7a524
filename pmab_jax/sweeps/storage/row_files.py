"""Files of finished rows. Each says which runs of which points it holds, in any cut.

Grid points with equal estimates have equal results, so a file holds such a row once. Its variable
`which` gives the row of each run. Version 2 has none: there, each run has a row of its own.
"""

import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.files.atomic import write_atomically
from pmab_jax.sweeps.description import FORMAT_VERSION
from pmab_jax.sweeps.results import Rows

PATTERN = "rows-*.nc"
_DIMENSIONS = {
    "regret": ("row",),
    "reward": ("row",),
    "periods": ("row", "arm"),
    "pulls": ("row", "arm"),
    "curve": ("row", "checkpoint"),
    "point": ("stretch", "byte"),
    "first_run": ("stretch",),
    "runs": ("stretch",),
    "which": ("run",),
    "early": ("row",),
}


class Stretch(NamedTuple):
    """Consecutive runs of the point with this key."""

    key: str
    runs: range


class RowFile(NamedTuple):
    """The runs of some stretches, and the library versions that computed them."""

    path: Path
    stretches: list[Stretch]
    rows: Rows
    which: np.ndarray  # the row of each run of the first stretch, then of the next
    versions: str


class Part(NamedTuple):
    """Runs that wait to be written."""

    stretches: list[Stretch]
    rows: Rows
    which: np.ndarray


def write_rows(folder: Path, sweep: str, parts: Sequence[Part], versions: str) -> RowFile:
    """`sweep` identifies the folder's sweep, so that a file copied from another is not believed."""
    import h5netcdf

    arms = max(part.rows.periods.shape[1] for part in parts)

    def widened(part: Rows) -> Rows:
        margins = ((0, 0), (0, arms - part.periods.shape[1]))
        periods, pulls = jax.tree.map(lambda x: np.pad(x, margins), (part.periods, part.pulls))
        return part._replace(periods=periods, pulls=pulls)

    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *(widened(x.rows) for x in parts))
    stretches = [stretch for part in parts for stretch in part.stretches]
    starts = np.cumsum([0, *(len(part.rows.regret) for part in parts[:-1])])
    which = np.concatenate([start + part.which for start, part in zip(starts, parts, strict=True)])
    arrays: dict[str, np.ndarray] = {
        name: array for name, array in rows._asdict().items() if array is not None
    } | {
        "point": np.array([list(bytes.fromhex(key)) for key, _ in stretches], np.uint8),
        "first_run": np.array([runs.start for _, runs in stretches], np.int32),
        "runs": np.array([len(runs) for _, runs in stretches], np.int32),
        "which": which.astype(np.int32),
    }
    checksum, content = _checksum(sweep, arrays), io.BytesIO()
    # Built in memory, since HDF5 does not survive a full disk.
    with h5netcdf.File(content, "w") as file:
        file.dimensions = {
            dim: size
            for name, array in arrays.items()
            for dim, size in zip(_DIMENSIONS[name], array.shape, strict=True)
        }
        for name, array in arrays.items():
            file.create_variable(name, _DIMENSIONS[name], data=array)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["versions"], file.attrs["sha256"] = versions, checksum
    path = folder / PATTERN.replace("*", checksum[:20])
    write_atomically(path, content.getvalue())
    return RowFile(path, stretches, rows, which, versions)


def read_rows(path: Path, sweep: str) -> RowFile | None:
    """None if the file is cut short, altered or another sweep's."""
    if (found := read_arrays(path, list(_DIMENSIONS))) is None:
        return None
    arrays, checksum, versions = found
    if checksum != _checksum(sweep, arrays):
        return None
    places = zip(
        arrays["point"], arrays["first_run"].tolist(), arrays["runs"].tolist(), strict=True
    )
    stretches = [Stretch(key.tobytes().hex(), range(first, first + n)) for key, first, n in places]
    which = arrays.get("which", np.arange(len(arrays["regret"])))
    return RowFile(path, stretches, Rows._make(map(arrays.get, Rows._fields)), which, versions)


def read_arrays(path: Path, names: list[str]) -> tuple[dict[str, np.ndarray], str, str] | None:
    """Those of the arrays that the file has, its checksum and its versions; None if damaged."""
    import h5py

    try:
        with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
            texts = [file.attrs[name] for name in ("sha256", "versions")]
            checksum, versions = (x.decode() if isinstance(x, bytes) else str(x) for x in texts)
            return {name: file[name][...] for name in names if name in file}, checksum, versions
    except MemoryError:
        raise
    except Exception:  # HDF5 reports damage in many ways
        return None


def _checksum(sweep: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = hashlib.sha256(sweep.encode())
    for name in _DIMENSIONS:
        if name in arrays:
            checksum.update(f"{name}{arrays[name].shape}".encode())
            checksum.update(np.ascontiguousarray(arrays[name]).data)
    return checksum.hexdigest()
