"""Reading a part of one variable from a folder's files."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmab_jax.sweeps.dataset import fitted


class Location(NamedTuple):
    """Some columns of some points' results, and where each point's begin in a file's `which`."""

    path: Path
    names: Collection[str]  # of the file's variables
    points: np.ndarray
    starts: np.ndarray
    columns: range


def read_part(
    locations: Sequence[Location], name: str, blank: np.ndarray, *indices: np.ndarray
) -> np.ndarray:
    """[points, runs, ...] at these indices of each axis, with zeros where no file has a run.

    The runs must be in order, as xarray gives them.
    """
    import h5py

    (points, order), runs = np.unique(indices[0], return_inverse=True), indices[1]
    values, by_file = (
        np.zeros([len(points), *map(len, indices[1:])], blank.dtype),
        defaultdict(list),
    )
    others: tuple[slice | np.ndarray, ...] = (slice(None), *np.ix_(*indices[2:]))
    for x in locations:
        span = slice(*runs.searchsorted([x.columns.start, x.columns.stop]))
        if name in x.names and runs[span].size and (is_wanted := np.isin(x.points, points)).any():
            targets = points.searchsorted(x.points[is_wanted]), span
            by_file[x.path].append((targets, x.starts[is_wanted], runs[span] - x.columns.start))
    for path, parts in by_file.items():
        with h5py.File(path, "r", locking=False) as file:
            table, which = file[name], file.get("which")
            for targets, starts, offsets in parts:
                rows = starts[:, None] + offsets
                if which is not None:
                    rows = which[rows.min() : rows.max() + 1][rows - rows.min()]
                some = fitted(table[rows.min() : rows.max() + 1], blank)
                values[targets] = some[others].take(rows - rows.min(), axis=0)
    return values[order]
