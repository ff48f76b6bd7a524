"""Reading users' tables of rewards as they come."""

from pmab_jax.tables.reader import Table, read_table

__all__ = ["Table", "read_table"]
