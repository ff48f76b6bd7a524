"""A grid, or a list of grid points, and how its points are labelled and told apart."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.identity import content, digest
from pmab_jax.core.types import Json
from pmab_jax.files.frames import as_pandas, is_frame
from pmab_jax.policies.catalogue import label
from pmab_jax.sweeps.rounding import as_typed, speller

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 1_000_000
RESULT_DIMENSIONS = ("run", "arm", "checkpoint")
LISTED = "listed points"  # which is no field's name

Point = dict[str, Any]  # a field may hold anything
Labels = dict[str, list[Json] | None]
GridLike: TypeAlias = "Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame | Grid"


class Grid(NamedTuple):
    """Axes, whose entries each set some names: to values, or to their descriptions.

    An axis has the name that it sets. A list of points is the one axis `LISTED`, and sets any.
    `labels` has, for each name, one for each entry of its axis; or None for numbered bandits.

    With several `blocks`, the runs are cut into as many equal parts. Point i plays only part
    `i % blocks`, so that points of different blocks share no noise.
    """

    axes: dict[str, list[Point]]
    labels: Labels
    blocks: int = 1

    @classmethod
    def of(cls, values: dict[str, list[Any]] | list[Point], labels: Labels) -> "Grid":
        if isinstance(values, list):
            return cls({LISTED: values}, labels)
        return cls({name: [{name: x} for x in axis] for name, axis in values.items()}, labels)

    @property
    def values(self) -> dict[str, list[Any]] | list[Point]:
        """As `of` takes them, and as they are stored."""
        return self.axes.get(LISTED) or {k: [x[k] for x in axis] for k, axis in self.axes.items()}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("point",) if LISTED in self.axes else tuple(map(self._shown, self.axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def points(self) -> list[Point]:
        """In row-major order."""
        rows = itertools.product(*self.axes.values())
        return [{name: x for entry in row for name, x in entry.items()} for row in rows]

    def values_of(self, name: str) -> list[Any]:
        """The distinct objects that the grid gives for a name."""
        return list({id(value): value for _, value in self.labelled(name)}.values())

    def labelled(self, name: str) -> list[tuple[Json, Any]]:
        """The label and the value at each entry that sets a name."""
        pairs = zip(self.labels.get(name) or itertools.count(), self._axis_of(name), strict=False)
        return [(text, entry[name]) for text, entry in pairs if name in entry]

    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        coords = {"point": ("point", np.arange(*self.shape))} if LISTED in self.axes else {}
        for name, labels in self.labels.items():
            is_given = [name in entry for entry in self._axis_of(name)]
            dim = "point" if LISTED in self.axes else self._shown(name)
            coords[self._shown(name)] = dim, _as_array(labels or range(len(is_given)), is_given)
        return coords

    def map(self, function: Callable[[Any], object]) -> "Grid":
        return self._map_by_name(defaultdict(lambda: function))

    def keys(self) -> list[str]:
        """For a grid of descriptions, each point's name. It does not depend on the other points."""
        points = self.map(lambda description: digest(description)[:24]).points()
        return [digest(sorted(point.items()))[:24] for point in points]

    def spelt_like(self, older: "Grid") -> "Grid":
        """For grids of descriptions: with a value as `older` has it, if only rounding differs."""
        return self._map_by_name(
            {name: speller(self.values_of(name), older.values_of(name)) for name in self.labels}
        )

    def label_clash(self, older: "Grid") -> str | None:
        """For grids of descriptions, what to say if a label stands for another value in `older`."""
        for name in self.labels.keys() & older.labels.keys():
            own, old = self._meanings(name), older._meanings(name)
            for text in own.keys() & old.keys():
                if not own[text] & old[text]:
                    return (
                        f"its {name} {text} is another one than this call's. List the stored "
                        "values first and in their order, or give new ones new labels in a dict"
                    )
        return None

    def _meanings(self, name: str) -> dict[str, set[str]]:
        """For each label, the digests of its values."""
        meanings = defaultdict(set)
        for text, value in self.labelled(name):
            meanings[str(content(text))].add(digest(value))
        return meanings

    def union(self, older: "Grid") -> "Grid":
        """For grids of descriptions with the same dimensions, one that has the points of both."""
        if set(self.keys()) < set(older.keys()):
            return older
        axes, labels = {}, {}
        for dim, own in self.axes.items():
            ids, old_ids = ([digest(sorted(x.items())) for x in y] for y in (own, older.axes[dim]))
            axes[dim] = own + [older.axes[dim][i] for i in _absent(old_ids, ids)]
            for name in self.labels | older.labels if dim == LISTED else [dim]:
                labels[name] = _joined(self.labels, older.labels, name, ids, old_ids)
        return Grid(axes, labels)

    def _axis_of(self, name: str) -> list[Point]:
        return self.axes.get(LISTED) or self.axes.get(name, [])

    def _map_by_name(self, by_name: Mapping[str, Callable[[Any], object]]) -> "Grid":
        return self._replace(
            axes={
                dim: [{name: by_name[name](x) for name, x in entry.items()} for entry in axis]
                for dim, axis in self.axes.items()
            }
        )

    def _shown(self, name: str) -> str:
        """A policy's field that is named like one of the results' dimensions gets its full name."""
        is_taken = name in RESULT_DIMENSIONS or (name == "point" and LISTED in self.axes)
        return f"policy.{name}" if is_taken else name


def expand(grid: GridLike) -> Grid:
    """The grid that a mapping from names to values, or a list of mappings, stands for."""
    if isinstance(grid, Grid):
        return grid
    if isinstance(grid, Mapping):
        check_point_count(math.prod(_length(name, values) for name, values in grid.items()))
        axes = {name: _axis(values) for name, values in grid.items()}
        return Grid.of({k: v[0] for k, v in axes.items()}, {k: v[1] for k, v in axes.items()})
    listed: Any = _listed(grid) if is_frame(grid) and hasattr(grid, "columns") else grid
    if not isinstance(listed, Sequence) or {isinstance(x, Mapping) for x in listed} != {True}:
        raise ValueError(
            'grid must be like {"H": [1, 2]}, a list of points like [{"H": 1}], or a data frame '
            "with a row for each point."
        )
    check_point_count(len(listed))
    points = [{name: as_typed(value) for name, value in point.items()} for point in listed]
    names = dict.fromkeys(name for point in points for name in point)
    return Grid.of(points, {name: _labels([point.get(name) for point in points]) for name in names})


def check_point_count(count: int, remedy: str = "use fewer values") -> None:
    if count > MOST_POINTS:
        raise ValueError(f"The grid has {count:,} points; the most is {MOST_POINTS:,}: {remedy}.")


def _listed(frame: Any) -> list[Point]:  # noqa: ANN401
    """A point for each row. One with a blank cell leaves that name out, but None is a value."""
    check_point_count(len(frame))
    frame, points = as_pandas(frame), [Point() for _ in range(len(frame))]
    for name in frame.columns[frame.columns.duplicated()]:
        raise ValueError(f"The data frame has two columns named {name!r}: keep one of them.")
    for name, column in frame.rename(columns=str).items():
        # Blanks turn a column of whole numbers into floats.
        column = column.convert_dtypes() if column.hasnans and column.dtype == float else column
        values = [x.item() if isinstance(x, np.generic) else x for x in map(as_typed, column.array)]
        for point, value, is_blank in zip(points, values, column.isna(), strict=True):
            point |= {name: value} if value is None or not is_blank else {}
    return points


def _length(name: str, values: Any) -> int:  # noqa: ANN401
    """Of an axis, found without listing it."""
    if isinstance(values, Bandit):
        length = values.instances or 0
    elif isinstance(values, range):  # `len` overflows on a huge one
        length = values.index(values[-1]) + 1 if values else 0
    else:
        length = len(values) if isinstance(values, Mapping | list | tuple) or np.ndim(values) else 0
    if not length:
        raise ValueError(f"The grid's {name!r} must list one or more values; got {values!r}.")
    return length


def _axis(values: Any) -> tuple[list[object], list[Json] | None]:  # noqa: ANN401
    """An axis's values and labels. A mapping gives its own labels."""
    if isinstance(values, Mapping):
        keys = _numbers(list(map(as_typed, values)))
        return list(values.values()), keys or [str(text) for text in values]
    if isinstance(values, Bandit):
        values = [values.instance(i) for i in range(values.instances or 0)]
    if hasattr(values, "dtype"):
        array = np.asarray(values)
        values = list(array) if array.ndim == 1 and array.dtype == np.float32 else array.tolist()
    values = list(map(as_typed, values))
    return values, _labels(values)


def _labels(values: list[Any]) -> list[Json] | None:
    if any(isinstance(value, Bandit) for value in values):
        return None
    return _numbers(values) or [label(value) for value in values]


def _numbers(values: list[Any]) -> list[Json] | None:
    """Python's own numbers, if every value is a number or None."""
    plain = [x.item() if getattr(x, "shape", None) == () else x for x in values]
    return plain if all(x is None or type(x) in (int, float) for x in plain) else None


def _as_array(labels: Sequence[Json], is_given: list[bool]) -> np.ndarray:
    """Text or numbers, as netCDF cannot mix them. None stays, and a point with no value has NaN."""
    if any(isinstance(text, str) for text in labels):
        return np.array([str(text) for text in labels], object)
    numbers = np.array([np.nan if number is None else number for number in labels])
    is_none = np.array([number is None for number in labels]) & np.array(is_given)
    return np.where(is_none, np.array(None), numbers) if is_none.any() else numbers


def _absent(old: list[str], new: list[str]) -> list[int]:
    present = set(new)
    return [number for number, name in enumerate(old) if name not in present]


def _joined(
    new: Labels, old: Labels, name: str, ids: list[str], old_ids: list[str]
) -> list[Json] | None:
    """The new labels, then those of the old values that the new ones lack."""
    own, older = new.get(name, [None] * len(ids)), old.get(name, [None] * len(old_ids))
    added = [i if older is None else older[i] for i in _absent(old_ids, ids)]
    if own is None:
        return [*range(len(ids)), *added] if added else None
    # Of 0.3 and 0.30000000000000004, the shorter is the one that was typed.
    typed = {k: x for k, x in zip(old_ids, older or (), strict=False) if isinstance(x, int | float)}
    pairs = ((x, typed.get(k, x) if type(x) is float else x) for k, x in zip(ids, own, strict=True))
    return [*(min(pair, key=lambda x: len(str(content(x)))) for pair in pairs), *added]
