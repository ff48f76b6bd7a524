"""A sweep's folder: a manifest, and one netCDF file for each finished chunk."""

import functools
import hashlib
import io
import json
import os
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmab_jax.files.atomic import PARTIAL_SUFFIX, write_atomically

FORMAT = "pmab-jax sweep"
FORMAT_VERSION = 1
MANIFEST = "sweep.json"
_DIMENSIONS = {"reward": ("row",), "curve": ("row", "checkpoint"), "periods": ("row", "arm")}


class Rows(NamedTuple):
    """Consecutive (point, run) pairs of a sweep, and the library versions that computed them."""

    reward: np.ndarray
    curve: np.ndarray
    periods: np.ndarray
    versions: str


@functools.cache
def versions() -> str:
    names = ("pmab-jax", "jax", "jaxlib", "numpy")
    return ", ".join(f"{name} {_version(name)}" for name in names)


def provenance(specification: dict[str, Any], used: set[str]) -> dict[str, Any]:
    """The attributes that say what made a Dataset."""
    return {
        "format_version": FORMAT_VERSION,
        "specification": json.dumps(specification, default=repr),
        "seed": specification["seed"],
        "versions": "; ".join(sorted(used or {versions()})),
    }


def write_dataset(dataset: Any, path: Path) -> None:
    # Built in memory, since HDF5 does not survive a full disk.
    content = io.BytesIO()
    dataset.to_netcdf(content, engine="h5netcdf")
    write_atomically(path, content.getvalue())


class Store:
    """Opening one checks that the folder is new, empty, or this same sweep's."""

    def __init__(self, folder: str | os.PathLike[str], specification: dict[str, Any]) -> None:
        self.folder = Path(folder)
        self._identity = json.dumps(specification, default=repr)
        if not check_folder(self.folder, specification):
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest = {"format": FORMAT, "version": FORMAT_VERSION, "specification": specification}
            write_atomically(self.folder / MANIFEST, json.dumps(manifest, default=repr).encode())
        for leftover in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)

    def load(self, span: range) -> Rows | None:
        """The stored rows; None if they are missing, cut short or altered."""
        import h5netcdf

        try:
            with h5netcdf.File(io.BytesIO(self._path(span).read_bytes()), "r") as file:
                arrays = [np.asarray(file[name]) for name in _DIMENSIONS]
                rows = Rows(arrays[0], arrays[1], arrays[2], str(file.attrs["versions"]))
                return rows if file.attrs["sha256"] == self._digest(span, rows) else None
        except Exception:  # HDF5 reports damage in many ways
            return None

    def save(self, span: range, rows: Rows) -> None:
        import h5netcdf

        content = io.BytesIO()
        with h5netcdf.File(content, "w") as file:
            sizes = (*rows.curve.shape, rows.periods.shape[1])
            file.dimensions = dict(zip(("row", "checkpoint", "arm"), sizes, strict=True))
            for name, dimensions in _DIMENSIONS.items():
                file.create_variable(name, dimensions, data=getattr(rows, name))
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["versions"] = rows.versions
            file.attrs["sha256"] = self._digest(span, rows)
        write_atomically(self._path(span), content.getvalue())

    def _path(self, span: range) -> Path:
        return self.folder / f"chunk-{span.start:010d}-{span.stop:010d}.nc"

    def _digest(self, span: range, rows: Rows) -> str:
        digest = hashlib.sha256(f"{self._identity}{span.start}-{span.stop}".encode())
        for array in rows[:3]:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()


def check_folder(folder: Path, specification: dict[str, Any]) -> bool:
    """Whether the folder holds this sweep already. Raises if it holds anything else."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file: give a folder for the sweep.")
    if not folder.exists() or all(x.name.endswith(PARTIAL_SUFFIX) for x in folder.iterdir()):
        return False
    remedy = "Nothing was changed; choose a new or empty folder."
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, stored = int(manifest["version"]), dict(manifest["specification"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder} holds other files and no readable {MANIFEST}. {remedy}"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder} has format version {version}: upgrade pmab-jax.")
    differing = [
        name
        for name in specification | stored
        if json.dumps(stored.get(name)) != json.dumps(specification.get(name), default=repr)
    ]
    if differing:
        raise ValueError(f"{folder} holds a different sweep: see its {differing[0]}. {remedy}")
    return True


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
