"""Doing without a scatter, which is what `table.at[index].add(x)` and its kin become."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import ints, row_of

UNROLLED = 8  # writes
Combine = Callable[[Array, Array], Array]
COMBINE: dict[str, Combine] = {
    "scatter": lambda _, new: new,
    "scatter-add": lambda old, new: old | new if old.dtype == bool else old + new,
    "scatter-sub": lax.sub,
    "scatter-mul": lambda old, new: old & new if old.dtype == bool else old * new,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}


def as_loop(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Any scatter becomes a loop that reads and writes one slice for each of its indices."""
    if not _is_plain_scatter(equation):
        return None
    drops = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    combine, axes = COMBINE[equation.primitive.name], equation.params["dimension_numbers"]
    return functools.partial(_one_by_one, combine, axes, drops)


def _is_plain_scatter(equation: JaxprEqn) -> bool:
    """`.at[].apply` has the name of a plain write, and a function of its own."""
    name = equation.primitive.name
    return name in COMBINE and (name != "scatter" or equation.params["update_jaxpr"] is None)


def _one_by_one(
    combine: Combine,
    axes: lax.ScatterDimensionNumbers,
    drops: bool,
    table: Array,
    indices: Array,
    updates: Array,
) -> Array:
    grid, count = indices.shape[:-1], math.prod(indices.shape[:-1])
    if not (updates.size and table.size):
        return table
    spanned = iter(updates.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = [1 if axis in single else next(spanned) for axis in range(table.ndim)]
    others = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
    updates = updates.transpose((*others, *axes.update_window_dims)).reshape(count, *window)
    # Without a sign, one comparison finds an index outside the table.
    indices = (ints(indices) if drops else jnp.maximum(ints(indices), 0)).astype(jnp.uint32)
    # Unlike a scatter, a slice's write is fused with what computes it, and XLA then copies any
    # table that is both read there and written elsewhere.
    indices, updates = barrier((indices.reshape(count, -1), updates))

    def write(number: Array, table: Array) -> Array:
        start, is_inside = [jnp.uint32(0)] * table.ndim, jnp.asarray(True)
        for place, axis in zip(
            row_of(indices, number), axes.scatter_dims_to_operand_dims, strict=True
        ):
            start[axis] = place
            is_inside &= place <= table.shape[axis] - window[axis]
        for axis, along in zip(
            axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True
        ):
            stride, length = np.uint32(math.prod(grid[along + 1 :])), np.uint32(grid[along])
            start[axis] = lax.rem(lax.div(number, stride), length)
        old = lax.dynamic_slice(table, start, window)
        new = combine(old, row_of(updates, number))
        new = jnp.where(is_inside, new, old) if drops else new
        return lax.dynamic_update_slice(table, new, start)

    if count == 1:
        return write(jnp.uint32(0), table)
    # With no loop left at all, XLA would copy the table.
    unroll = min(UNROLLED, count // 2)
    return lax.fori_loop(0, count, lambda i, x: write(jnp.uint32(i), x), table, unroll=unroll)
