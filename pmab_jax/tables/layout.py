"""Finding the header, the rows of data and the kind of each column in a grid of cells."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.tables.numbers import is_missing, is_number
from pmab_jax.tables.source import Grid
from pmab_jax.tables.stamps import is_clock, is_stamp

EMPTY, NUMBER, STAMP, CLOCK, TEXT = KINDS = ("empty", "number", "stamp", "clock", "text")
_SUMMARY = r"(?i)^(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|mean)\b"
TOP = 200  # rows in which the header is looked for


class Body(NamedTuple):
    cells: pd.DataFrame  # columns by name, rows by line number
    kinds: dict[str, str]
    has_header: bool


def find_body(grid: Grid, header: bool | None, empty_rows: str, notes: list[str]) -> Body:
    cells = grid.cells
    is_filled = (cells != "").any(axis=1)
    is_comment = cells.iloc[:, 0].str.match(r"#\s*[^\sNDVR]|# ") & (cells.iloc[:, 1:] == "").all(
        axis=1
    )
    filled = cells[is_filled & ~is_comment]
    if filled.empty:
        raise ValueError("The file holds no rows: it needs a column an arm, and a row a step.")
    kinds = {
        column: _column_kind(filled[column].iloc[min(len(filled) // 3, TOP) :]) for column in filled
    }
    valued = [column for column, kind in kinds.items() if kind in (NUMBER, STAMP, CLOCK)]
    if NUMBER not in kinds.values():
        raise ValueError("No column holds numbers. If the columns run together, set --delimiter.")

    names, first = grid.names, filled.index[0]
    if names is None:
        names, first = _find_header(filled.head(TOP), kinds, header, grid.delimiter, notes)
    last = _last_data_line(filled.loc[first:].tail(10), valued)
    if last < filled.index[-1]:
        notes.append(f"Skipped the footer after line {last}.")
    # Empty rows just under a header keep their place; those around the table are margins.
    rows = cells[~is_comment].loc[first:last]
    rows = rows[is_filled[rows.index]] if empty_rows == "drop" else _single_spaced(rows, is_filled)
    if names and grid.names is None:
        _refuse_overflow(rows, names)
        rows = rows[~(rows[valued[0]] == (names[valued[0]] or "\n"))]  # headers of later pages

    labels = _unique(names or [""] * len(kinds))
    kinds = {
        labels[i]: _column_kind(rows[i])
        for i in kinds
        if (names and names[i]) or (rows[i] != "").any()
    }
    return Body(rows.set_axis(labels, axis=1)[list(kinds)], kinds, bool(names))


def _cell_kinds(cells: pd.Series) -> pd.Series:
    tests = (is_missing(cells), is_number(cells), is_clock(cells), is_stamp(cells))
    return pd.Series(np.select(tests, (EMPTY, NUMBER, CLOCK, STAMP), TEXT), cells.index)


def _column_kind(cells: pd.Series) -> str:
    present = cells[cells != ""]
    for sample in (present.iloc[:: max(len(present) // 200, 1)], present):
        if len(sample := sample[~is_missing(sample)].head(400)):
            counts = _cell_kinds(sample).value_counts()
            return NUMBER if counts.get(NUMBER, 0) * 2 >= len(sample) else str(counts.idxmax())
    return EMPTY


def _find_header(
    top: pd.DataFrame,
    kinds: dict[int, str],
    header: bool | None,
    delimiter: str | None,
    notes: list[str],
) -> tuple[list[str] | None, int]:
    """The names, if there are any, and the line where the data starts."""
    valued = [column for column, kind in kinds.items() if kind in (NUMBER, STAMP, CLOCK)]
    seen = pd.DataFrame({column: _cell_kinds(top[column]) for column in valued})
    fitting = (seen == pd.Series({column: kinds[column] for column in valued})).sum(axis=1)
    texts = (seen == TEXT).sum(axis=1)
    is_data = (fitting > 0) & (texts == 0)
    if not is_data.any():
        raise ValueError(
            f"No row of data in the first {TOP} lines: check --delimiter and --decimal."
        )
    start = is_data.idxmax()
    above = top.loc[: start - 1]
    # A header names the valued columns, though perhaps not the first. A title names few.
    named = (above[valued] != "").sum(axis=1)
    is_header = (named >= max(len(valued) - 1, 1)) & (texts[above.index] > 0)
    is_header &= (named == len(valued)) | (above[valued[0]] == "")
    is_header &= (seen.loc[above.index] != STAMP).all(axis=1) | (
        texts[above.index] > len(valued) / 2
    )
    line = None
    if is_header.any() and header is not False:
        scores = (texts[above.index] + (above != "").sum(axis=1))[is_header]
        line = scores.idxmax() if len(valued) > 1 else scores[::-1].idxmax()
    elif header or (header is None and _counts_columns(top.loc[start:, valued])):
        line = start
        notes.append(f"Took line {line} as the header; --no-header reads it as data.")
    elif len(above) and header is None and delimiter == "," and len(valued) == 2:
        _refuse_split_decimals(top.loc[start:, valued])
    if (
        line is not None
        and header is None
        and line == top.index[0]
        and fitting[line] > len(valued) / 2
    ):
        if kinds[valued[0]] == NUMBER and seen.loc[line, valued[0]] == NUMBER:
            raise ValueError(f"Line {line} mixes numbers and text: set --header or --no-header.")

    # A row with a value where one belongs is data, even if another of its cells is spoilt.
    below = top.index[(top.index > (line or 0)) & ((fitting > 0) | (len(valued) == 1))]
    first = start if line is None or below.empty else below[0]
    if (
        line is None
        and (spoilt := above.index[fitting[above.index] >= max(len(valued) - 1, 1)]).size
    ):
        first = spoilt[0] if len(valued) > 2 or header is False else first
    if skipped := [n for n in top.index if n < first and n != line]:
        notes.append(
            f"Skipped line{'s' * (len(skipped) > 1)} {', '.join(map(str, skipped))} above the data."
        )
    if line is None:
        notes.append("There is no header, so the columns are numbered.")
        return None, first
    if below.empty:
        raise ValueError("The file has a header but no rows of data.")
    return [" ".join(name.split()) for name in top.loc[line]], first


def _counts_columns(rows: pd.DataFrame) -> bool:
    """Whether the first row is 0, 1, 2... over fractions, as pandas writes unnamed columns."""
    first = [cell for cell in rows.iloc[0] if cell]
    counts = any(first == [str(n + base) for n in range(len(first))] for base in (0, 1))
    fractions = rows.iloc[1:, -1].str.contains(r"[.,]\d*[1-9]")
    return counts and len(first) > 1 and len(fractions) > 2 and bool(fractions.mean() > 0.9)


def _refuse_split_decimals(rows: pd.DataFrame) -> None:
    if (
        rows.iloc[:, 0].str.fullmatch(r"-?\d+").all()
        and rows.iloc[:, 1].str.fullmatch(r"\d*").all()
    ):
        raise ValueError(
            f"Line {rows.index[0]}: {','.join(rows.iloc[0])} could be one number or two columns. "
            "Set --delimiter ';' for one number, or --no-header for two columns."
        )


def _refuse_overflow(rows: pd.DataFrame, names: list[str]) -> None:
    """A value past the last name means that a delimiter has split some cell."""
    named = max(i for i, name in enumerate(names) if name)
    extra = (rows.iloc[:, named + 1 :] != "").any(axis=1)
    if extra.any():
        raise ValueError(
            f"Line {extra.idxmax()} has more cells than the header has names. Name every column, "
            "quote cells that hold the delimiter, or set --delimiter."
        )


def _last_data_line(tail: pd.DataFrame, valued: list[int]) -> int:
    for line, row in tail[::-1].iterrows():
        written = row[row != ""].astype(tail.dtypes.iloc[0])
        is_remark = len(valued) > 1 and len(written) == 1 and _cell_kinds(written).iloc[0] == TEXT
        if not (is_remark or re.match(_SUMMARY, written.iloc[0])):
            return int(str(line))
    raise ValueError("The file has a header but no rows of data.")


def _single_spaced(rows: pd.DataFrame, is_filled: pd.Series) -> pd.DataFrame:
    filled = is_filled[rows.index].to_numpy()
    return rows[filled] if len(rows) > 4 and not filled[1::2].any() else rows


def _unique(names: list[str]) -> list[str]:
    labels: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        label, copy = name or f"column {number}", 1
        while label in labels:
            copy += 1
            label = f"{name} ({copy})"
        labels[label] = None
    return list(labels)
