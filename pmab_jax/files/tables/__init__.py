"""Reading users' tables of rewards as they come."""

from pmab_jax.files.tables.reader import Table, read_table

# The reader's keyword options, which the command line and specifications pass on.
OPTIONS = tuple(read_table.__kwdefaults__ or ())

__all__ = ["OPTIONS", "Table", "read_table"]
