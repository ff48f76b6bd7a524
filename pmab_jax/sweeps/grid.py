"""A grid or a list of points, and how its points are labelled and told apart."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.identity import digest
from pmab_jax.core.types import Data, Json
from pmab_jax.policies.catalogue import label

MOST_POINTS = 1_000_000

Point = dict[str, Data]
GridLike = Mapping[str, Data] | Sequence[Mapping[str, Data]]


class Grid(NamedTuple):
    """Axes by name, or a list of points; of the values themselves, or of their descriptions.

    `labels` has, for each name, one label for each value on its axis or for each listed point.
    It has None for bandits, which are numbered.
    """

    values: dict[str, list[Data]] | list[Point]
    labels: dict[str, list[Json] | None]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.values) if isinstance(self.values, dict) else ("point",)

    @property
    def shape(self) -> tuple[int, ...]:
        is_product = isinstance(self.values, dict)
        return tuple(map(len, self.values.values())) if is_product else (len(self.values),)  # type: ignore[union-attr]

    def points(self) -> list[Point]:
        """In row-major order."""
        if not isinstance(self.values, dict):
            return self.values
        rows = itertools.product(*self.values.values())
        return [dict(zip(self.values, row, strict=True)) for row in rows]

    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        sizes, coords = dict(zip(self.dims, self.shape, strict=True)), {}
        for name, labels in self.labels.items():
            dim = name if isinstance(self.values, dict) else "point"
            coords[name] = (dim, np.arange(sizes[dim]) if labels is None else _as_array(labels))
        return (
            coords
            if isinstance(self.values, dict)
            else coords | {"point": ("point", np.arange(*self.shape))}
        )

    def map(self, function: Callable[[Data], Data]) -> "Grid":
        if isinstance(self.values, dict):
            return self._replace(values={k: list(map(function, v)) for k, v in self.values.items()})
        return self._replace(values=[{k: function(v) for k, v in p.items()} for p in self.values])

    def keys(self) -> list[str]:
        """For a grid of descriptions, each point's name. It does not depend on the other points."""
        points = self.map(lambda description: digest(description)[:24]).points()
        return [digest(sorted(point.items()))[:24] for point in points]

    def union(self, older: "Grid") -> "Grid":
        """For grids of descriptions with the same dimensions, one that has the points of both."""
        if set(self.keys()) < set(older.keys()):
            return older
        values: Data = self.values
        if not isinstance(values, dict):
            extra = _absent(older.keys(), self.keys())
            labels = {
                name: _joined(self.labels, older.labels, name, len(values), extra)
                for name in self.labels | older.labels
            }
            return Grid(values + [older.values[i] for i in extra], labels)  # type: ignore[index]
        merged: Data = Grid({}, {})
        for name, own in values.items():
            old: Data = older.values[name]  # type: ignore[call-overload]
            extra = _absent(list(map(digest, old)), list(map(digest, own)))
            merged.values[name] = own + [old[i] for i in extra]
            merged.labels[name] = _joined(self.labels, older.labels, name, len(own), extra)
        return merged


def expand(grid: GridLike) -> Grid:
    """The grid that a mapping from names to values, or a list of mappings, stands for."""
    if isinstance(grid, Mapping):
        axes = {name: _axis(name, values) for name, values in grid.items()}
        count = math.prod(len(values) for values, _ in axes.values())
        if count > MOST_POINTS:
            raise ValueError(f"The grid has {count:,} points; the most is 1,000,000.")
        return Grid({k: v[0] for k, v in axes.items()}, {k: v[1] for k, v in axes.items()})
    if not isinstance(grid, Sequence) or not grid or not all(isinstance(p, Mapping) for p in grid):
        raise ValueError('grid must be like {"H": [1, 2]}, or a list of points like [{"H": 1}].')
    names = dict.fromkeys(name for point in grid for name in point)
    labels = {name: _labels([point.get(name) for point in grid]) for name in names}
    return Grid([dict(point) for point in grid], labels)


def _axis(name: str, values: Data) -> tuple[list[Data], list[Json] | None]:
    """An axis's values and labels. A mapping gives its own labels."""
    if isinstance(values, Mapping) and values:
        return list(values.values()), [str(text) for text in values]
    if isinstance(values, Bandit) and values.instances:
        values = [values.instance(i) for i in range(values.instances)]
    is_list = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    if not is_list or len(values) == 0:
        raise ValueError(f"The grid's {name!r} must list one or more values; got {values!r}.")
    values = np.asarray(values).tolist() if hasattr(values, "dtype") else list(values)
    return values, _labels(values)


def _labels(values: list[Data]) -> list[Json] | None:
    if any(isinstance(value, Bandit) for value in values):
        return None
    plain = [x.item() if getattr(x, "shape", None) == () else x for x in values]
    if all(x is None or type(x) in (int, float) for x in plain):
        return plain
    return [label(value) for value in plain]


def _as_array(labels: list[Json]) -> np.ndarray:
    if any(isinstance(text, str) for text in labels):
        return np.array([str(text) for text in labels], object)
    return np.array([np.nan if number is None else number for number in labels])


def _absent(old: list[str], new: list[str]) -> list[int]:
    present = set(new)
    return [number for number, name in enumerate(old) if name not in present]


def _joined(new: Json, old: Json, name: str, count: int, extra: list[int]) -> list[Json] | None:
    own = new.get(name, [None] * count)
    if own is None or not extra:
        return own
    return own + [
        None if name not in old else i if old[name] is None else old[name][i] for i in extra
    ]
