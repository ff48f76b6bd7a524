"""How large a table may be, once it is unpacked."""

from pmab_jax.files.timeline import MOST_ROWS

MOST = {"bytes": 2**30, "rows": MOST_ROWS, "cells": 10**8, "columns": 10**4, "arms": 10**4}


def check_sizes(**sizes: int) -> None:
    for what, size in sizes.items():
        if size > MOST[what]:
            raise ValueError(
                f"The table has at least {size:,} {what} and the limit is {MOST[what]:,}: "
                "split it, or aggregate it to a longer time step."
            )


def check_shape(rows: int, columns: int) -> None:
    check_sizes(rows=rows, columns=columns, cells=rows * columns)
