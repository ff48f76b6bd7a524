"""Array helpers for hot loops: unchecked indexing, accurate sums."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from numpy.typing import ArrayLike

from pmab_jax.core.checks import SCALARS, eagerly, is_traced
from pmab_jax.core.types import Number, Values

Tree = TypeVar("Tree")

NEVER = 2**31 - 1  # a count or a period that no horizon reaches
FEW_ROWS = 8  # rows, up to which one operation for each may stand in for a loop
LONGEST_ON_HOST = 2**16
WORKING_BYTES = 2**28


def floats(value: ArrayLike) -> Array:
    return jnp.asarray(value).astype(jnp.float32)


def ints(value: ArrayLike) -> Array:
    return jnp.asarray(value).astype(jnp.int32)


def iota(size: int) -> Array:
    return lax.iota(jnp.int32, size)


def host_floats(value: ArrayLike) -> Values:
    """`value` in float32. Known values stay in NumPy, so they can be checked under `jit` too."""
    if isinstance(value, SCALARS) and abs(value) < 1e38:  # a sweep has several for each point
        return np.asarray(value, np.float32)
    if is_traced(value):
        return floats(value)
    with np.errstate(over="ignore"):
        return np.asarray(unmasked(value), dtype=np.float32)


def exact_floats(value: ArrayLike) -> Values:
    """`host_floats`, but known values keep the digits that they have."""
    if is_traced(value):
        return floats(value)
    array = np.asarray(unmasked(value))
    return array if array.dtype == np.float32 else array.astype(np.float64)


def unmasked(value: ArrayLike) -> ArrayLike:
    """NaN in place of masked entries, whose hidden numbers NumPy would otherwise hand over."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return cast(ArrayLike, [unmasked(row) for row in value])
    return (
        np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
    )


def on_device(value: ArrayLike) -> Array:
    """A float32 JAX array that stays known, and so checkable, under `jit`."""
    if is_traced(value):
        return floats(value)
    with eagerly():
        if isinstance(value, Array) and value.dtype == jnp.float32:
            return value
        return jax.device_put(host_floats(value))


def as_input(leaf: ArrayLike) -> Values:
    """A leaf in 32 bits. Small arrays are quickest to pass from NumPy; a long one stays put."""
    if isinstance(leaf, Array) and (
        is_traced(leaf) or leaf.size > LONGEST_ON_HOST or not isinstance(leaf.dtype, np.dtype)
    ):
        return on_device(leaf) if leaf.dtype == np.float64 else leaf
    array = np.asarray(unmasked(leaf))
    if array.dtype == np.float64 or (array.dtype == np.int64 and (abs(array) > NEVER).any()):
        return host_floats(array)
    return array.astype(np.int32) if array.dtype == np.int64 else array


def leading(vector: ArrayLike, like: Array) -> Array:
    """`vector` with trailing unit axes, to broadcast along the first axis of `like`."""
    return jnp.reshape(jnp.asarray(vector), (-1,) + (1,) * (like.ndim - 1))


def one_hot(index: Array, size: int) -> Array:
    """A mask of shape [size, *index.shape]."""
    return leading(iota(size), index[None]) == index[None]


def first_best(scores: Array) -> Array:
    """The argmax along the first axis; the lowest index wins a tie."""
    return lax.argmax(scores, 0, jnp.int32)


def take(table: Array, index: Array) -> Array:
    """`table[index]` for an index that is known to be in range."""
    if not index.ndim:
        return row_of(table, index)
    # Spelt out, since `table[index]` would give the index its sign back.
    others = tuple(range(index.ndim, index.ndim + table.ndim - 1))
    axes = lax.GatherDimensionNumbers(others, collapsed_slice_dims=(0,), start_index_map=(0,))
    places = _unsigned(index)[..., None]
    return lax.gather(table, places, axes, (1, *table.shape[1:]), mode="promise_in_bounds")


def put(table: Array, index: Array, values: Array) -> Array:
    """`table` with `values` at distinct indices that are known to be in range."""
    return table.at[index].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def row_of(table: Array, row: Array) -> Array:
    """`take` for a single row, read as a slice to match `put_row`."""
    return lax.dynamic_index_in_dim(table, _unsigned(row), keepdims=False)


def rows_of(tables: Tree, row: Array) -> Tree:
    """`row_of` each of a pytree's arrays, which traces far quicker than indexing them."""
    place = _unsigned(row)
    return jax.tree.map(lambda table: row_of(jnp.asarray(table), place), tables)


def put_row(table: Array, row: Array, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, values, _unsigned(row), 0)


def _unsigned(index: Array) -> Array:
    """XLA clamps every index, and needs only one comparison for this kind."""
    return lax.convert_element_type(index, np.uint32)


def put_flat(table: Array, index: Array, values: Array) -> Array:
    return put(table.ravel(), index, values).reshape(table.shape)


def add_at(table: Array, index: Array, values: Number) -> Array:
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def remainder(step: Array, period: Array) -> Array:
    """`step % period`, exactly, by float arithmetic, which vectorises where division does not."""
    inverse = 1 / floats(period)
    near = step - ints(floats(step) * inverse) * period
    return near - ints(jnp.floor((floats(near) + 0.5) * inverse)) * period


def common_divisor(a: Array, b: Array) -> Array:
    """`jnp.gcd` for two positive numbers, with no signs to handle and so less to compile."""
    return lax.while_loop(lambda x: x[1] > 0, lambda x: (x[1], lax.rem(*x)), (a, b))[0]


def joint_period(periods: Array) -> Array:
    """The least common multiple of `periods`, or NEVER when it does not fit."""

    def include(index: Array, joint: Array) -> Array:
        period = row_of(periods, index)
        factor = lax.div(period, common_divisor(joint, period))
        return jnp.where(joint > lax.div(ints(NEVER), factor), NEVER, joint * factor)

    return lax.fori_loop(0, len(periods), include, ints(1))


@custom_vmap
def in_any_run(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the runs.

    A loop whose condition differs by run copies its whole state at every iteration, to keep the
    finished runs as they were. A loop on this does not, and must itself leave them unchanged.
    """
    return value


@in_any_run.def_vmap
def _in_any_of(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return in_any_run(value.max(axis=0) if is_batched[0] else value), False


def map_rows(function: Callable[[Array], Tree], rows: Array, bytes_a_row: int) -> Tree:
    """`vmap`, on as many rows at a time as `WORKING_BYTES` allow."""
    if (together := WORKING_BYTES // bytes_a_row) >= len(rows):
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=together or None)


def fitted(rows: Array, length: int) -> Array:
    """Rows that end in zeros, with as many more or fewer of those as make this length."""
    margins = [(0, 0, 0)] * (rows.ndim - 1) + [(0, length - rows.shape[-1], 0)]
    return lax.pad(rows, jnp.zeros((), rows.dtype), margins)


def centred(rows: Array, n: Number) -> Array:
    """Each row's first n entries less their mean, and then zeros."""
    is_real = iota(rows.shape[1])[None] < n
    rows = jnp.where(is_real, rows - rows[:, :1], 0)  # first, so that a constant row is exactly 0
    return rows - jnp.where(is_real, rows.sum(axis=1, keepdims=True) / floats(n), 0)


def running_sum(values: Array) -> Array:
    """A cumulative sum along the first axis, rounded alike whatever the other axes' sizes."""
    shift = 1
    while shift < len(values):
        margins = [(shift, -shift, 0)] + [(0, 0, 0)] * (values.ndim - 1)
        values = values + lax.pad(values, jnp.zeros((), values.dtype), margins)
        shift *= 2
    return values


def stored(values: Array) -> Array:
    """Finite `values` as a quotient, which XLA stores and does not compute again for each use."""
    return values / (1 + 0 * values)


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A place of each distinct row of some arrays, and which of those each row equals.

    It is `np.unique` along the first axis, but by sorting one number a row, which is far faster.
    """
    codes, span = np.zeros(len(columns[0]), np.int64), 1
    for array in columns:
        for column in np.ascontiguousarray(array.reshape(len(codes), -1).T):
            if (column == column[0]).all():
                continue
            if column.dtype.kind != "i":
                column = np.unique(column, return_inverse=True)[1]
            low, size = int(column.min()), int(column.max()) - int(column.min()) + 1
            if span * size >= 2**62:
                codes, span = np.unique(codes, return_inverse=True)[1], len(codes)
            codes *= size
            codes += column
            codes -= low
            span *= size
    ordered = np.sort(codes)  # several times as fast as the argsort of `np.unique`
    distinct = ordered[np.diff(ordered, prepend=-1) > 0]
    places, which = np.empty_like(distinct), np.searchsorted(distinct, codes)
    places[which] = np.arange(len(codes))
    return places, which


def safe_sqrt(value: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    is_zero = value == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


class Sum(NamedTuple):
    """Kahan's running sum, which keeps float32 accurate over billions of terms."""

    value: Array
    excess: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> "Sum":
        return cls(jnp.zeros(shape, jnp.float32), jnp.zeros(shape, jnp.float32))

    def add(self, term: Array) -> "Sum":
        corrected = term - self.excess
        value = self.value + corrected
        return Sum(value, (value - self.value) - corrected)

    def where(self, mask: Array, other: "Sum") -> "Sum":
        """This sum where `mask` holds, `other` elsewhere."""
        return Sum(*(jnp.where(mask, *pair) for pair in zip(self, other, strict=True)))


def in_own_run(table: Array, rows: Array) -> Array:
    """Where each run's `rows` lie in the flattened `table`, which is [rows] or [rows, runs]."""
    if table.ndim == 1:
        return rows
    return rows * table.shape[1] + lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)


def pick(table: Array, index: Array) -> Array:
    """`table[index]`, where each run has its own index if the last axis of both is over runs.

    The table's last axis may have length 1, when the runs share it.
    """
    if index.ndim == 0:
        return table[index]
    if table.shape[-1] == 1 and index.size <= FEW_ROWS:  # too few to vectorise
        return jnp.moveaxis(take(table[..., 0], index), 0, -1)
    index = index.reshape((1,) * (table.ndim - 2) + index.shape)
    if len(table) > FEW_ROWS:
        return jnp.take_along_axis(table, index[None], axis=0, mode="clip")[0]
    entry = jnp.broadcast_to(table[0], (*table.shape[1:-1], index.shape[-1]))
    for row in range(1, len(table)):
        entry = jnp.where(index == row, table[row], entry)
    return entry
