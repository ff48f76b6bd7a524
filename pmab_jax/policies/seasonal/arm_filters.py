"""Reading and writing filters that are stacked along a first axis of arms."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import chained_sum, floats, leading, one_hot, put_row, row_of
from pmab_jax.core.kernels import unfused
from pmab_jax.core.types import Arm
from pmab_jax.policies.seasonal.filters import Filters

Tables = TypeVar("Tables", bound=tuple)

SHORT_ROW = 4  # numbers, up to which rewriting all rows beats a scatter


def of_the_others(filters: Filters, arm: Arm) -> tuple[Array, Array]:
    others = floats(~one_hot(arm, len(filters.last)))
    return chained_sum(others[:, None] * filters.evidence), chained_sum(others * filters.pulls)


def of_arm(tables: Tables, arm: Arm) -> Tables:
    return jax.tree.map(lambda table: row_of(table, arm), tables)


def copy_of_arm(filters: Filters, arm: Arm) -> Filters:
    """For filters that are written back: XLA would copy the whole table unless it has this row."""
    table = filters.covariance
    if len(table) == 1:  # `unfused` would have no use for the arm
        return of_arm(filters, arm)
    flat = unfused(row_of, table.reshape(len(table), -1), arm)  # only a flat copy is vectorised
    return of_arm(filters, arm)._replace(covariance=flat.reshape(table.shape[1:]))


def with_arm(tables: Tables, arm: Arm, rows: Tables) -> Tables:
    def write(table: Array, row: Array) -> Array:
        if row.size > SHORT_ROW:
            return put_row(table, arm, row)
        return jnp.where(leading(one_hot(arm, len(table)), table), row[None], table)

    return jax.tree.map(write, tables, rows)


def where(flag: Array, chosen: Tables, other: Tables) -> Tables:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), chosen, other)
