"""What reading a table and reading a log share: from a file to named columns and their times."""

import re
from typing import NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.types import FilePath
from pmab_jax.files.tables import kinds, layout, numbers, source, stamps, time_columns
from pmab_jax.files.tables.cells import has_content
from pmab_jax.files.tables.labels import ARM_NAMES
from pmab_jax.files.tables.respelling import respelt
from pmab_jax.files.tables.transposing import upright
from pmab_jax.files.tables.units import without_units


class Contents(NamedTuple):
    body: layout.Body  # the rows that are not empty
    is_filled: pd.Series  # which rows those are, by line
    decimal: str
    time: time_columns.Time | None


def read_contents(
    path: "FilePath | pd.DataFrame | pd.Series",
    notes: list[str],
    *,
    time: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empty_rows: str = "keep",
    transpose: bool | None = None,
    missing: ArrayLike | None = None,
    arm: str | None = None,
    needs_numbers: bool = True,
) -> Contents:
    """The options are those of `read_table`."""
    for option, value, choices in (
        ("--decimal", decimal, (".", ",")),
        ("--date-order", date_order, stamps.DATE_ORDERS),
        ("--empty-rows", empty_rows, ("keep", "drop")),
    ):
        if value is not None and value not in choices:
            raise unknown_name(option, value, choices)
    grid = upright(source.load_grid(path, encoding, delimiter, sheet, notes), transpose, notes)
    cells = numbers.marked_missing(grid.cells, missing, notes)
    grid = grid._replace(cells=without_units(respelt(cells, grid.names), notes))
    body = layout.find_body(grid, header, empty_rows, needs_numbers, notes)
    for place, (name, kind) in enumerate(body.kinds.items()):
        # Arms may be named like dates, as may2031 is.
        is_named = place > 0 and re.fullmatch(ARM_NAMES, time_columns.plain_name(name))
        if kind == kinds.STAMP and name != time and (name == arm or is_named):
            body.kinds[name] = kinds.TEXT
    source.check_size("rows", len(body.cells), source.MOST_ROWS)
    source.check_size("cells", body.cells.size, source.MOST_CELLS)
    numeric = {name: body.cells[name] for name, kind in body.kinds.items() if kind == kinds.NUMBER}
    decimal = decimal or numbers.decimal_mark(numeric, grid.delimiter, notes)
    notes += numbers.notes_on_bounds(numeric)
    is_filled = has_content(body.cells)
    solid = body if is_filled.all() else body._replace(cells=body.cells[is_filled])
    return Contents(
        solid, is_filled, decimal, time_columns.find_time(solid, time, date_order, decimal, notes)
    )
