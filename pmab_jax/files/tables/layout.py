"""Telling the header from the titles above it and the data below, and the data from a footer."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmab_jax.files.tables.cells import as_text, refuse
from pmab_jax.files.tables.kinds import EMPTY, STAMP, TEXT, VALUED, column_kind, kind_of, usual_kind

TOP = 200  # rows in which the header is looked for
FOOTER = 200  # lines at most
_SUMMARY = r"(?i)(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|mean)\b"
NO_ROWS = "The table is empty, or has a header but no rows: it needs a row for each step."
_NO_HEADER = (
    "is no clear header. Set --header if the columns have names, or else --no-header; "
    "--skip passes over titles, and --delimiter ';' keeps decimal commas whole."
)


def find_header(
    top: list[list[str]], options: dict[str, Any], notes: list[str]
) -> tuple[list[str], int]:
    """The names, which are empty if there is no header, and the count of rows above the data."""
    header, width = options["header"], max(map(len, top), default=0)
    padded = (row + [""] * (width - len(row)) for row in top)
    rows = {line: x for line, x in enumerate(padded, 1) if any(x) and line > options["skip"]}
    if len(rows) < 2:
        raise ValueError(NO_ROWS)
    body = np.array(list(rows.values())[max(len(rows) // 3, 1) :], object).T
    kinds = {i: usual_kind(x.tolist()) for i, x in enumerate(body) if (x != "").mean() > 0.4}
    valued = [i for i in kinds if kinds[i] in VALUED]
    dated = [i for i in valued if kinds[i] == STAMP and (body[i] != "").mean() > 0.8][:1]
    # A header names every column of values, though an index may have no name. A title names few.
    needed = [i for i in valued if i or len(kinds) == 1] or kinds

    def fit(line: int) -> float:
        """The share of its values that are of their columns' kinds; 0 if it lacks its date."""
        seen = {i: kind for i in valued if (kind := kind_of(rows[line][i])) != EMPTY}
        is_undated = any(seen.get(i) != STAMP for i in dated)
        return 0 if is_undated else float(np.mean([seen[i] == kinds[i] for i in seen] or np.nan))

    def words(line: int) -> int:
        return len({rows[line][i] for i in needed if kind_of(rows[line][i]) == TEXT})

    full = (line for line, row in rows.items() if sum(map(bool, row)) > (len(kinds) > 2))
    start = next((line for line in full if fit(line) > 0.5), max(rows) + 1)
    above = [line for line in rows if line < start]
    naming = [x for x in above if all(rows[x][i] for i in needed) and not fit(x) > 0]
    if header is False or not (naming or header):
        line, first = 0, start if start in rows else min(rows)
        titles = [x for x in above if not rows[x][0].startswith("#")]
        # Columns that are named 0, 1, 2 or by years look like a row of data.
        counts = [int(rows[first][i]) if rows[first][i].isdecimal() else np.nan for i in needed]
        if header is None and (titles or set(np.diff(counts)) == {1}):
            raise ValueError(f"Line {max(titles or [first])} {_NO_HEADER}")
        notes.append("There is no header, so the columns are numbered.")
    else:
        # Names differ more than the units below them. Over one column, a title looks like a name.
        lines = naming[: None if valued else 1] or [min(start, max(rows)), *above[-1:]]
        line = max(lines if len(kinds) > 1 else lines[::-1], key=words)
        units = (x for x in above if fit(x) == 0 or (np.isnan(fit(x)) and valued == list(kinds)))
        first = 1 + max([line, *(units if len(valued) > 1 else ())])
    if skipped := [str(x) for x in rows if x < first and x != line]:
        notes.append(f"Skipped above the data: line {', '.join(skipped)}.")
    return _names(rows.get(line, [""] * width), rows.get(line - 1)), first - 1


def body_of(cells: pd.DataFrame, names: list[str], notes: list[str]) -> pd.DataFrame:
    """The named rows of data, without comments, the headers of later pages, or a footer."""
    for place in cells.select_dtypes("string").columns[:1]:
        is_aside = cells[place].str.startswith("# ", na=False) | cells[place].isin([names[place]])
        cells = cells[~is_aside] if is_aside.any() else cells
    if (last := _last_line(cells)) < cells.tail(FOOTER).dropna(how="all").index[-1]:
        notes.append(f"Skipped the footer after line {last}.")
    cells = cells.loc[:last]
    # A value past the last name means that a delimiter has split some cell.
    for place in cells.columns[
        max((i + 1 for i, x in enumerate(names) if x), default=len(names)) :
    ]:
        remedy = "Name every column, quote cells that hold the delimiter, or set --delimiter."
        extra = as_text(cells[place]).rename(place + 1)
        refuse(extra.str.strip(",;").fillna("") != "", extra, f"has no name above it. {remedy}")
    return cells.set_axis(names, axis=1)


def _last_line(cells: pd.DataFrame) -> int:
    """Of the last row that is no total or remark, and has a date if the others do."""
    stamps = (x for x in cells if column_kind(cells[x]) == STAMP)
    dated = next((x for x in stamps if cells[x].count() > 0.6 * len(cells)), None)
    for line, row in cells.tail(FOOTER).dropna(how="all")[::-1].iterrows():
        column, first = next(as_text(row.dropna()).items())
        is_remark = kind_of(first) == TEXT and (row.count() == 1 or re.match(_SUMMARY, first))
        # A date that is only misspelt still starts with a digit, and is reported later.
        is_dated = (
            dated is None or str(row[dated])[0].isdigit() or kind_of(str(row[dated])) == STAMP
        )
        if is_dated and not (is_remark and cells[column].eq(first).sum() <= 2):
            return line
    raise ValueError(NO_ROWS)


def _names(row: list[str], groups: list[str] | None) -> list[str]:
    """Names that repeat are told apart by the row above, where a merged cell spans its columns."""
    if groups and len({*row} - {""}) < sum(map(bool, row)):
        spanning = pd.Series([x or None for x in groups]).ffill().fillna("")
        row = [name and f"{group} {name}" for group, name in zip(spanning, row, strict=True)]
    return [" ".join(name.split()) for name in row]
