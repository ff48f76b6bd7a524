"""One arm's part of a table of covariance matrices, [arms, filters, D, D], used where it lies.

Each function slices just what it reads. Given the arm's matrices whole, XLA would first copy them,
which takes as long as an update.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.core.arrays import row_of
from pmab_jax.core.devices import DeviceProfile, on_any_platform
from pmab_jax.core.kernels import materialised
from pmab_jax.core.types import Arm

Table = Float[Array, "K F D D"]
Vectors = Float[Array, "F D"]


class Change(NamedTuple):
    """P becomes diag(kept) P diag(kept) + diag(added) - step step'."""

    kept: Vectors
    added: Vectors
    step: Vectors


def diagonals(table: Table, arm: Arm) -> Vectors:
    flat = table.reshape(*table.shape[:2], -1)
    return materialised(row_of(lax.slice_in_dim(flat, 0, None, table.shape[-1] + 1, axis=2), arm))


def times(matrices: Array, vectors: Array, arm: Arm | None = None) -> Array:
    """Symmetric matrices times vectors. With `arm`, the matrices are that part of a table."""

    def product(profile: DeviceProfile, matrices: Array, vectors: Array, arm: Arm | None) -> Array:
        if profile.together:
            own = matrices if arm is None else row_of(matrices, arm)
            return jnp.einsum("...i,...ij->...j", vectors, own, precision="highest")

        # A CPU's own product takes the columns that do not fill a vector register one by one.
        def add_row(number: Array, total: Array) -> Array:
            if arm is None:
                rows = row_of(matrices, number)
            else:
                sizes = (1, len(vectors), 1, matrices.shape[-1])
                rows = lax.dynamic_slice(matrices, _corner(arm, number), sizes)[0, :, 0]
            return total + lax.dynamic_index_in_dim(vectors, number.astype(jnp.uint32), -1) * rows

        return lax.fori_loop(0, vectors.shape[-1], add_row, jnp.zeros_like(vectors), unroll=8)

    return on_any_platform(product, matrices, vectors, arm)


def changed(table: Table, arm: Arm, change: Change) -> Table:
    # XLA writes in place only if the slice keeps its shape from the read to the write.
    start, shape = _corner(arm, 0), (1, *table.shape[1:])

    def outer(vectors: Vectors) -> Array:
        rows, columns = (lax.broadcast_in_dim(vectors, shape, (1, axis)) for axis in (2, 3))
        return rows * columns

    identity = lax.broadcast_in_dim(np.eye(shape[-1], dtype=np.float32), shape, (2, 3))
    added = lax.broadcast_in_dim(change.added, shape, (1, 3)) * identity
    new = lax.dynamic_slice(table, start, shape) * outer(change.kept) + added - outer(change.step)
    return lax.dynamic_update_slice(table, new, start)


def _corner(arm: Arm, row: Array | int) -> list[Array]:
    return [jnp.asarray(place).astype(jnp.uint32) for place in (arm, 0, row, 0)]
