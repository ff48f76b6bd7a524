"""Covariance matrices, packed by their diagonals into about half the room.

A vector has an even number D of entries, of which the last is spare. With N = D - 1, row k of a
packed matrix holds P[i, (i + k) mod N] for each i, and then a zero. Its first D / 2 rows so hold
each pair once, and are equally long, as vector instructions need. A last row holds zeros.

A table of them, [arms, filters, rows, D], is used where it lies. Given an arm's matrices whole,
XLA would first copy them, which takes as long as an update.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.backends.hints import either, unfused
from pmab_jax.core.arrays import row_of
from pmab_jax.core.types import Arm

Table = Float[Array, "K F R D"]
Vectors = Float[Array, "F D"]
Wrapped = Float[Array, " 2*D"]


def wrapping(size: int) -> np.ndarray:
    """The places of a vector's entries in a wrapped one, of which each rotation is a slice."""
    return np.r_[size // 2 : size, : size - 1, : size // 2 + 1]


def rotated(vector: Wrapped, shift: int = 0) -> Float[Array, " D"]:
    """Entry i is the plain vector's entry i + shift. The spare entry is arbitrary."""
    size = len(vector) // 2
    return lax.slice_in_dim(vector, size // 2 + shift, size // 2 + shift + size)


def packed(matrices: Float[np.ndarray, "... D D"]) -> Float[np.ndarray, "... R D"]:
    size = matrices.shape[-1]
    shifts, places = np.ogrid[: size // 2 + 1, :size]
    is_used = (shifts < size // 2) & (places < size - 1)
    return np.where(is_used, matrices[..., places, (places + shifts) % (size - 1)], 0)


def from_diagonals(variances: Vectors) -> Float[Array, "F R D"]:
    return variances[:, None] * np.eye(variances.shape[1] // 2 + 1, 1, dtype=np.float32)[None]


def diagonals(table: Table, arm: Arm) -> Vectors:
    return row_of(table[:, :, 0], arm)


def times(table: Table, arm: Arm, vector: Wrapped) -> Vectors:
    """P x, for each of the arm's matrices."""
    _, filters, _, size = table.shape

    def product(unroll: int | bool, flat: Array, arm: Arm, vector: Wrapped) -> Vectors:
        def part(start: Array, first_entry: Array) -> Vectors:
            rows = lax.dynamic_slice(flat, _unsigned(arm, 0, start), (1, filters, size))[0]
            return rows * lax.dynamic_slice(vector, _unsigned(first_entry), (size,))[None]

        def add_row(k: Array, total: Vectors) -> Vectors:
            # Cut into rows of N instead, the same numbers line up by their second index.
            mirrored = part((k + 1) * (size - 1), size // 2 - (k + 1))
            return total + part(k * size, size // 2 + k) + mirrored

        zeros = jnp.zeros((filters, size), jnp.float32)
        return lax.fori_loop(0, size // 2, add_row, zeros, unroll=unroll)

    forms = (functools.partial(product, unroll) for unroll in (2, True))
    total = either(*forms, table.reshape(len(table), filters, -1), arm, vector)
    return total * (np.arange(size) < size - 1).astype(np.float32)[None]


def quadratic_terms(matrix: Float[Array, "R D"], vector: Wrapped) -> Float[Array, " D"]:
    """Terms that add up to x' P x."""
    others = sum(matrix[k] * rotated(vector, k) for k in range(1, len(matrix) - 1))
    return rotated(vector) * (matrix[0] * rotated(vector) + 2 * others)


def aged(table: Table, arm: Arm, kept: Vectors, added: Vectors) -> Table:
    """The arm's P becomes diag(kept) P diag(kept) + diag(added)."""
    new = _matrices(table, arm) * _outer(kept) + from_diagonals(added)[None, :, :-1]
    return lax.dynamic_update_slice(table, new, _unsigned(arm, 0, 0, 0))


def narrowed(table: Table, arm: Arm, step: Vectors) -> Table:
    """The arm's P becomes P - step step'."""
    new = _matrices(table, arm) - _outer(step)
    return lax.dynamic_update_slice(table, new, _unsigned(arm, 0, 0, 0))


def _matrices(table: Table, arm: Arm) -> Array:
    # XLA writes in place only if the slice keeps its shape from the read to the write.
    _, filters, rows, size = table.shape
    return lax.dynamic_slice(table, _unsigned(arm, 0, 0, 0), (1, filters, rows - 1, size))


def _outer(vectors: Vectors) -> Array:
    """Each vector times itself, in the shape of `_matrices`."""
    # Apart, these are plain copies. Merged, they would branch at every entry.
    used = unfused(lambda x: x[:, :-1], vectors)
    twice = unfused(lambda *parts: jnp.concatenate(parts, axis=1), used, vectors)
    shifts = np.arange(vectors.shape[1] // 2, dtype=np.uint32)[:, None]
    axes = lax.GatherDimensionNumbers((0, 1, 3), collapsed_slice_dims=(), start_index_map=(2,))
    partners = lax.gather(twice[None], shifts, axes, (1, *vectors.shape), mode="promise_in_bounds")
    return lax.broadcast_in_dim(vectors, partners.shape, (1, 3)) * partners


def _unsigned(*places: Array | int) -> list[Array]:
    return [jnp.asarray(place).astype(jnp.uint32) for place in places]
