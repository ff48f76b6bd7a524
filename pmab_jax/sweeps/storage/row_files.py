"""Files of finished rows. Each says which runs of which points it holds, in any cut.

Grid points with equal estimates have equal results, so a file holds such a row once. Its variable
`which` gives the row of each run. Version 2 has none: there, each run has a row of its own.
"""

import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmab_jax.files.atomic import write_atomically
from pmab_jax.sweeps.description import FORMAT_VERSION
from pmab_jax.sweeps.results import Rows, Tile, dimensions_of

PATTERN = "rows-*.nc"
_INDEX = {
    "point": ("stretch", "byte"),
    "first_run": ("stretch",),
    "runs": ("stretch",),
    "which": ("run",),
}
# The checksum takes these in this order, and then any others in that of their names.
_FIRST = ("regret", "reward", "periods", "pulls", "curve", *_INDEX)


class RowFile(NamedTuple):
    """Stretches of runs of the points with these keys, and the versions that computed them."""

    path: Path
    stretches: list[tuple[str, range]]
    rows: Rows
    which: np.ndarray  # the row of each run of the first stretch, then of the next
    versions: str


def write_rows(folder: Path, sweep: str, keys: Sequence[str], tiles: Sequence[Tile]) -> RowFile:
    """`sweep` identifies the folder's sweep, so that a file copied from another is not believed.

    The tiles must agree in their versions, and in the names and shapes of their rows.
    """
    import h5netcdf

    rows = {name: np.concatenate([x.rows[name] for x in tiles]) for name in tiles[0].rows}
    stretches = [(keys[point], x.runs) for x in tiles for point in x.points.tolist()]
    starts = np.cumsum([0, *(len(x.rows["regret"]) for x in tiles[:-1])])
    which = np.concatenate([a + x.which.ravel() for a, x in zip(starts, tiles, strict=True)])
    arrays: Rows = rows | {
        "point": np.array([list(bytes.fromhex(key)) for key, _ in stretches], np.uint8),
        "first_run": np.array([runs.start for _, runs in stretches], np.int32),
        "runs": np.array([len(runs) for _, runs in stretches], np.int32),
        "which": which.astype(np.int32),
    }
    dims = _INDEX | {name: ("row", *dimensions_of(name, x)) for name, x in rows.items()}
    checksum, content = _checksum(sweep, arrays), io.BytesIO()
    # Built in memory, since HDF5 does not survive a full disk.
    with h5netcdf.File(content, "w") as file:
        file.dimensions = {
            dim: size for k, x in arrays.items() for dim, size in zip(dims[k], x.shape, strict=True)
        }
        for name, array in arrays.items():
            file.create_variable(name, dims[name], data=array)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["versions"], file.attrs["sha256"] = tiles[0].versions, checksum
    path = folder / PATTERN.replace("*", checksum[:20])
    write_atomically(path, content.getvalue())
    return RowFile(path, stretches, rows, which, tiles[0].versions)


def read_rows(path: Path, sweep: str) -> RowFile | None:
    """None if the file is cut short, altered or another sweep's."""
    arrays, checksum, versions = read_arrays(path)
    if checksum != _checksum(sweep, arrays):
        return None
    index = zip(
        *(arrays.pop(name).tolist() for name in ("point", "first_run", "runs")), strict=True
    )
    stretches = [(bytes(key).hex(), range(first, first + count)) for key, first, count in index]
    which = arrays.pop("which", np.arange(len(arrays["regret"])))
    return RowFile(path, stretches, arrays, which, versions)


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], str, str]:
    """The file's variables, its checksum and its versions; all empty if it is damaged."""
    import h5py

    try:
        with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
            texts = [file.attrs[name] for name in ("sha256", "versions")]
            checksum, versions = (x.decode() if isinstance(x, bytes) else str(x) for x in texts)
            return {k: x[...] for k, x in file.items() if not x.is_scale}, checksum, versions
    except MemoryError:
        raise
    except Exception:  # HDF5 reports damage in many ways
        return {}, "", ""


def _checksum(sweep: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = hashlib.sha256(sweep.encode())
    for name in [*filter(arrays.__contains__, _FIRST), *sorted(arrays.keys() - set(_FIRST))]:
        checksum.update(f"{name}{arrays[name].shape}".encode())
        checksum.update(np.ascontiguousarray(arrays[name]).data)
    return checksum.hexdigest()
