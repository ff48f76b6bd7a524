"""Cutting the rows of data out of a grid of cells, and naming their columns."""

import re
from typing import NamedTuple

import pandas as pd

from pmab_jax.files.tables.cells import has_content, may_hold
from pmab_jax.files.tables.header import TOP, find_header
from pmab_jax.files.tables.kinds import NUMBER, STAMP, TEXT, VALUED, column_kind, kind_of
from pmab_jax.files.tables.source import Grid

FOOTER = 60  # lines at most
_SUMMARY = r"(?i)^(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|mean)\b"


class Body(NamedTuple):
    cells: pd.DataFrame  # columns by name, rows by line number
    kinds: dict[str, str]
    has_header: bool


def find_body(
    grid: Grid, header: bool | None, empty_rows: str, needs_numbers: bool, notes: list[str]
) -> Body:
    cells = grid.cells
    is_filled = has_content(cells)
    if may_hold(cells[0], "#"):
        marked = cells[cells[0].str.match(r"#\s*[^\sNDVR]|# ").astype(bool)]
        cells = cells.drop(marked.index[~has_content(marked.iloc[:, 1:])])
    filled = cells if is_filled.all() else cells[is_filled[cells.index]]
    if filled.empty:
        raise ValueError("The file holds no rows: it needs a column an arm, and a row a step.")
    kinds = {
        column: column_kind(filled[column].iloc[min(len(filled) // 3, TOP) :]) for column in filled
    }
    valued = [column for column, kind in kinds.items() if kind in VALUED]
    if not valued and len(filled) == 1 and grid.names is None:
        raise ValueError("The file has a header but no rows of data.")
    if NUMBER not in kinds.values() and (needs_numbers or len(kinds) == 1):
        raise ValueError("No column holds numbers. If the columns run together, set --delimiter.")

    names, first = grid.names, filled.index[0]
    if names is None and not valued and header is not False:
        names, first = filled.iloc[0].tolist(), filled.index[1]
    elif names is None and valued:
        names, first = find_header(filled.head(TOP), kinds, header, grid.delimiter, notes)
    last = _last_data_line(filled.loc[first:], kinds)
    if last < filled.index[-1]:
        notes.append(f"Skipped the footer after line {last}.")
    rows = cells.loc[first:last]
    rows = rows[is_filled[rows.index]] if empty_rows == "drop" else _single_spaced(rows, is_filled)
    if names and grid.names is None:
        _refuse_overflow(rows, names)
        column = [*valued, 0][0]
        if may_hold(rows[column], names[column][:1]):  # the header again, on later pages
            rows = rows[rows[column] != names[column]]

    labels = _unique(names or [""] * len(kinds))
    kinds = {
        labels[i]: column_kind(rows[i])
        for i in kinds
        if (names and names[i]) or (rows[i] != "").any()
    }
    return Body(rows.set_axis(labels, axis=1)[list(kinds)], kinds, bool(names))


def _refuse_overflow(rows: pd.DataFrame, names: list[str]) -> None:
    """A value past the last name means that a delimiter has split some cell."""
    named = max(i for i, name in enumerate(names) if name)
    extra = has_content(rows.iloc[:, named + 1 :])
    if extra.any():
        raise ValueError(
            f"Line {extra.idxmax()} has more cells than the header has names. Name every column, "
            "quote cells that hold the delimiter, or set --delimiter."
        )


def _last_data_line(rows: pd.DataFrame, kinds: dict[int, str]) -> int:
    valued = [column for column, kind in kinds.items() if kind in VALUED]
    dated = [column for column in valued if kinds[column] == STAMP]
    for line in rows.index[: -FOOTER - 1 : -1]:
        row = rows.loc[line].tolist()
        written, day = list(filter(None, row)), row[dated[0]] if dated else "0"
        is_remark = len(valued) > 1 and len(written) == 1 and kind_of(written[0]) == TEXT
        # A date that is only misspelt still starts with a digit, and is reported later.
        is_undated = not re.match(r"\d", day) and kind_of(day) != STAMP
        is_total = re.match(_SUMMARY, written[0]) or _is_sum(rows.loc[:line], kinds)
        if not (is_remark or is_undated or is_total):
            return int(line)
    raise ValueError(f"The file has no rows of data, or a footer of over {FOOTER} lines.")


def _is_sum(rows: pd.DataFrame, kinds: dict[int, str]) -> bool:
    """Whether the last row adds up the others, in a table that has no dates to show it."""
    if STAMP in kinds.values() or not 8 < len(rows) < 10**5:
        return False
    numeric = rows[[column for column, kind in kinds.items() if kind == NUMBER][-4:]]
    values = numeric.apply(pd.to_numeric, errors="coerce").astype(float)
    last, sums = values.iloc[-1], values.iloc[:-1].sum()
    is_far = last.abs() > 4 * values.iloc[:-1].abs().max()
    return bool(
        (is_far & ((last - sums).abs() <= 1e-3 * sums.abs())).sum() * 2 > last.notna().sum()
    )


def _single_spaced(rows: pd.DataFrame, is_filled: pd.Series) -> pd.DataFrame:
    is_double = len(rows) > 4 and not is_filled.all() and not is_filled[rows.index[1::2]].any()
    return rows[is_filled[rows.index]] if is_double else rows


def _unique(names: list[str]) -> list[str]:
    labels: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        label, copy = name or f"column {number}", 1
        while label in labels:
            copy += 1
            label = f"{name} ({copy})"
        labels[label] = None
    return list(labels)
