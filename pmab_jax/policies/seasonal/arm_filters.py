"""Reading and writing tables that are stacked along a first axis of arms."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import either
from pmab_jax.core.arrays import leading, one_hot, put_row, row_of
from pmab_jax.core.types import Arm

Tables = TypeVar("Tables", bound=tuple)

# Numbers in a row, up to which rewriting all rows pays: where work is skipped, and where masked.
MOST_MASKED = (4, 256)


def of_arm(tables: Tables, arm: Arm) -> Tables:
    return jax.tree.map(lambda table: row_of(table, arm), tables)


def with_arm(tables: Tables, arm: Arm, rows: Tables) -> Tables:
    def write(most_masked: int, tables: Tables, arm: Arm, rows: Tables) -> Tables:
        def written(table: Array, row: Array) -> Array:
            if row.size > most_masked:
                return put_row(table, arm, row)
            return jnp.where(leading(one_hot(arm, len(table)), table), row[None], table)

        return jax.tree.map(written, tables, rows)

    return either(*(functools.partial(write, most) for most in MOST_MASKED), tables, arm, rows)


def where(flag: Array, chosen: Tables, other: Tables) -> Tables:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), chosen, other)
