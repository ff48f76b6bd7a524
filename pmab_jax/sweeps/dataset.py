"""Labelling a sweep's results, as an xarray Dataset."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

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
) -> "xr.Dataset":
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
    data = xr.Dataset(
        {names.get(k, k): _on_grid(grid.dims, grid.shape, x) for k, x in variables.items()},
        coords,
        # They tell which of the specification's values a selection holds.
        attributes | {"labels": json.dumps(grid.labels)},
    )
    return data.assign_coords(run=np.arange(data.sizes["run"]))


def _on_grid(dims: tuple[str, ...], shape: tuple[int, ...], variable: Variable) -> "xr.Variable":
    import xarray as xr
    from xarray.core.indexing import LazilyIndexedArray

    from pmab_jax.sweeps.lazy import LazyArray

    others, values = variable
    if not isinstance(values, Deferred):
        return xr.Variable(dims + others, values.reshape(shape + values.shape[1:]))
    lazy = xr.Variable(
        dims + others, LazilyIndexedArray(LazyArray(values.read, shape, values.shape))
    )
    return lazy.load() if lazy.nbytes <= MOST_BYTES else lazy
