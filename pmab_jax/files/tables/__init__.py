"""Reading users' tables of rewards as they come."""

from pmab_jax.files.tables.reader import Table, read_table

# The reader's keyword options and their defaults, which logs and specifications share.
OPTIONS = dict(read_table.__kwdefaults__ or {})

__all__ = ["OPTIONS", "Table", "read_table"]
