"""Regret curves that stay on disk until they are asked for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from pmab_jax.engine.result import CHECKPOINTS

Place = tuple[Path, int, range]  # a file, the place of some runs among its own, and those runs


def lazy_curves(
    places: Mapping[int, list[Place]], shape: tuple[int, ...], horizons: Sequence[int]
) -> indexing.LazilyIndexedArray:
    """[*grid, runs, checkpoints], given `shape` = (*grid, runs) and each point's places."""
    return indexing.LazilyIndexedArray(_Curves(places, shape, horizons))


class _Curves(BackendArray):
    def __init__(
        self, places: Mapping[int, list[Place]], shape: tuple[int, ...], horizons: Sequence[int]
    ) -> None:
        self.places, self.horizons = dict(places), horizons
        self.shape, self.dtype = (*shape, CHECKPOINTS), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *axes, runs, marks = map(np.atleast_1d, chosen)
        points = np.arange(int(np.prod(self.shape[:-2]))).reshape(self.shape[:-2])[np.ix_(*axes)]
        curves = np.full((points.size, len(runs), len(marks)), np.nan, np.float32)
        by_file = defaultdict(list)
        for number, point in enumerate(points.ravel().tolist()):
            for path, place, stored in self.places.get(point, ()):
                here = np.flatnonzero((runs >= stored.start) & (runs < stored.stop))
                if here.size:
                    targets, places = number * len(runs) + here, place + runs[here] - stored.start
                    by_file[path].append((targets, places))
        for path, pairs in by_file.items():
            targets, places = np.concatenate(pairs, axis=1)
            curves[np.divmod(targets, len(runs))] = _curves_at(path, places, marks)
        for target, point in zip(curves, points.ravel().tolist(), strict=True):
            target[:, marks < CHECKPOINTS - self.horizons[point]] = np.nan
        return curves.reshape([len(part) for part in chosen if np.ndim(part)])


def _curves_at(path: Path, places: np.ndarray, marks: np.ndarray) -> np.ndarray:
    with h5py.File(path, "r", locking=False) as file:
        rows = file["which"][...][places] if "which" in file else places
        return file["curve"][rows.min() : rows.max() + 1][np.ix_(rows - rows.min(), marks)]
