"""Labelling a sweep's results, as an xarray Dataset."""

import functools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmab_jax.core.types import Json
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts

if TYPE_CHECKING:
    import xarray as xr

MOST_BYTES = 2**28  # of one variable, beyond which a stored sweep reads it on demand
RENAMED = {"periods": "estimated_periods", "pulls": "arm_pulls"}


class Deferred(NamedTuple):
    """An array of [points, *shape], of which `read(points, *indices)` gives any part."""

    read: Callable[..., np.ndarray]
    shape: tuple[int, ...]


# Its dimensions after those of the grid, and its values, with a first axis of points.
Variable = tuple[tuple[str, ...], np.ndarray | Deferred]


def as_dataset(
    grid: Grid,
    facts: Sequence[Facts],
    variables: Mapping[str, Variable],
    attributes: dict[str, Json],
    most_bytes: float = math.inf,
) -> "xr.Dataset":
    """A `Deferred` variable of more than `most_bytes` is read only when it is used."""
    import xarray as xr

    reasons = np.array([point.reason for point in facts], object)
    variables = {
        **variables,
        "valid": ((), reasons == ""),
        "reason": ((), reasons),
        "instances": ((), np.array([point.instances for point in facts])),
    }
    coords = grid.coords()
    # The grid may vary a policy's field of the same name, and its coordinate keeps the name.
    names = {name: RENAMED.get(name, f"result_{name}") for name in coords}
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    data = xr.Dataset(
        {names.get(k, k): _on_grid(sizes, x, most_bytes) for k, x in variables.items()},
        coords,
        # They tell which of the specification's values a selection holds.
        attributes | {"labels": json.dumps(grid.labels)},
    )
    along_runs = _instance_coordinates(sizes, facts, data.sizes["run"])
    labels = {names.get(name, name): _on_grid(*x, most_bytes) for name, x in along_runs}
    numbered = data.sizes.keys() - {*sizes, "arm", "checkpoint"}  # "run", and the axes of metrics
    return data.assign_coords(labels | {dim: np.arange(data.sizes[dim]) for dim in numbered})


def _on_grid(sizes: dict[str, int], variable: Variable, most_bytes: float) -> "xr.Variable":
    import xarray as xr
    from xarray.core.indexing import LazilyIndexedArray

    from pmab_jax.sweeps.lazy import LazyArray

    (others, values), shape = variable, tuple(sizes.values())
    if not isinstance(values, Deferred):
        return xr.Variable((*sizes, *others), values.reshape(shape + values.shape[1:]))
    array = LazilyIndexedArray(LazyArray(values.read, shape, values.shape))
    lazy = xr.Variable((*sizes, *others), array)
    return lazy.load() if lazy.nbytes <= most_bytes else lazy


def _instance_coordinates(
    sizes: dict[str, int], facts: Sequence[Facts], runs: int
) -> Iterator[tuple[str, tuple[dict[str, int], Variable]]]:
    """If a batch was played. Each has only those dimensions of the grid along which it varies."""
    if not any(point.is_batch or point.instances > 1 for point in facts):
        return
    arms = max(point.arms for point in facts)
    for name, field, blank in (
        ("instance", "instances", np.zeros(1, int)),
        ("true_periods", "true_periods", np.zeros((1, arms), np.int32)),
        ("true_sigma", "true_sigma", np.full(1, np.nan)),
    ):
        kinds: dict[Any, int] = {}
        codes = [-1 if x.reason else kinds.setdefault(getattr(x, field), len(kinds)) for x in facts]
        if any(kinds):
            tables = [np.arange(x) if field == "instances" else json.loads(x or "0") for x in kinds]
            tables = [fitted(np.array(x), blank) if np.ndim(x) else blank for x in (*tables, 0)]
            kept, which = _varying(sizes, np.reshape(codes, tuple(sizes.values())))
            read = functools.partial(_of_instances, tables, which.ravel(), blank)
            dims, values = ("run", "arm")[: blank.ndim], Deferred(read, (runs, *blank.shape[1:]))
            yield name, (kept, (dims, values))


def _varying(sizes: dict[str, int], codes: np.ndarray) -> tuple[dict[str, int], np.ndarray]:
    """The dimensions along which the codes differ, and the codes over those. -1 matches any."""
    kept = dict(sizes)
    for axis, dim in enumerate(sizes):
        highest = codes.max(axis, keepdims=True)
        if ((codes == highest) | (codes < 0)).all():
            codes = highest
            del kept[dim]
    return kept, codes


def _of_instances(
    tables: list[np.ndarray], which: np.ndarray, blank: np.ndarray, *indices: np.ndarray
) -> np.ndarray:
    values = np.empty(list(map(len, indices)), blank.dtype)
    for row, table in enumerate(tables[code] for code in which[indices[0]]):
        values[row] = table[np.ix_(indices[1] % len(table), *indices[2:])]
    return values


def fitted(rows: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """Cut, or padded with zeros, to the shape of `blank`: points may differ in their arms."""
    if rows.shape[1:] == blank.shape[1:]:
        return rows
    rows = rows[:, *map(slice, blank.shape[1:])]
    return np.pad(rows, [(0, max(a - b, 0)) for a, b in zip(blank.shape, rows.shape, strict=True)])
