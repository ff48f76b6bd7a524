"""Reading and writing tables that are stacked along a first axis of arms."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import leading, one_hot, put_row, row_of
from pmab_jax.core.devices import DeviceProfile, on_any_platform
from pmab_jax.core.types import Arm

Tables = TypeVar("Tables", bound=tuple)

SHORT_ROW = 4  # numbers, up to which rewriting all rows beats a scatter on any device


def of_arm(tables: Tables, arm: Arm) -> Tables:
    return jax.tree.map(lambda table: row_of(table, arm), tables)


def with_arm(tables: Tables, arm: Arm, rows: Tables) -> Tables:
    def on_device(profile: DeviceProfile, tables: Tables, arm: Arm, rows: Tables) -> Tables:
        def write(table: Array, row: Array) -> Array:
            if row.size > max(SHORT_ROW, profile.most_masked):
                return put_row(table, arm, row)
            return jnp.where(leading(one_hot(arm, len(table)), table), row[None], table)

        return jax.tree.map(write, tables, rows)

    return on_any_platform(on_device, tables, arm, rows)


def where(flag: Array, chosen: Tables, other: Tables) -> Tables:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), chosen, other)
