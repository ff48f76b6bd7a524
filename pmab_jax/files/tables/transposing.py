"""Turning a table whose series run along its rows."""

import numpy as np
import pandas as pd

from pmab_jax.files.tables.cells import has_content
from pmab_jax.files.tables.kinds import CLOCK, NUMBER, STAMP, column_kind, kind_of
from pmab_jax.files.tables.respelling import respelt
from pmab_jax.files.tables.source import MOST_COLUMNS, TEXT, Grid, check_size

TOP = 20  # rows in which a header of times is looked for
FEWEST_DATES, FEWEST_NUMBERED = 3, 12


def upright(grid: Grid, transpose: bool | None, notes: list[str]) -> Grid:
    """With `transpose=None` it is turned if times run across its header and down no column."""
    if transpose is False or (transpose is None and grid.cells.shape[1] <= FEWEST_DATES):
        return grid
    top = _with_names(grid, grid.cells.head(TOP))
    found = _header_of_times(top, len(grid.cells))
    if transpose is None and (found is None or _has_time_column(grid.cells.loc[found[0] + 1 :])):
        return grid
    cells = _with_names(grid, grid.cells)
    cells = cells[has_content(cells)]
    below = cells.iloc[int(len(cells) > 1) :]
    line, is_time = found or (None, np.array([column_kind(below[c]) == NUMBER for c in cells]))
    is_named = line is None and NUMBER not in map(kind_of, cells.iloc[0][is_time])
    line = cells.index[0] if is_named else line
    body = cells if line is None else cells.loc[line + 1 :]
    body = body[has_content(body.loc[:, is_time])]
    check_size("series", len(body), MOST_COLUMNS)
    names = _labels(body.loc[:, : int(is_time.argmax()) - 1])
    columns = body.loc[:, is_time].to_numpy().T
    times = cells.loc[line][is_time] if found else None
    # X1, X2 and so on only count the steps.
    if times is not None and (_numbers_in(times) is None or times.str.isdecimal().all()):
        names, columns = ["time", *names], np.column_stack([times.to_numpy(), columns])
    notes.append(
        "Read each row as a series, so line numbers count columns; --no-transpose stops that."
    )
    turned = pd.DataFrame(columns, np.flatnonzero(is_time) + 1).astype(TEXT)
    return Grid(turned, grid.delimiter, names)


def _with_names(grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    if grid.names is None:
        return cells
    return pd.concat([pd.DataFrame([grid.names], [0], cells.columns).astype(TEXT), cells])


def _header_of_times(top: pd.DataFrame, rows: int) -> tuple[int, np.ndarray] | None:
    """The line, and which of its cells are dates, years, or labels that count steps."""
    for line, row in top.iterrows():
        written = row[row != ""].astype(TEXT)
        if len(written) < FEWEST_DATES or written.str.contains(r"\d").mean() <= 0.5:
            continue
        is_date = respelt(written.to_frame(0), None)[0].map(kind_of) == STAMP
        if is_date.sum() >= FEWEST_DATES and is_date.mean() > 0.5:
            return int(str(line)), row.index.isin(written.index[is_date])
        below = top.loc[int(str(line)) + 1 :]
        is_labelled = len(below) > 0 and column_kind(below.iloc[:, 0]) not in (NUMBER, STAMP, CLOCK)
        counted = written.iloc[1:][written.iloc[1:].str.fullmatch(r"\D{0,6}\d{1,6}").astype(bool)]
        numbers = _numbers_in(counted)
        if is_labelled and numbers is not None and len(numbers) >= FEWEST_NUMBERED:
            are_years = numbers[0] >= 1800 and numbers[-1] <= 2200
            if are_years or len(numbers) > rows:
                return int(str(line)), row.index.isin(counted.index)
        return None
    return None


def _numbers_in(labels: pd.Series) -> np.ndarray | None:
    """The numbers of labels that count up by one behind a common prefix."""
    parts = labels.astype(TEXT).str.extract(r"^(\D{0,6})(\d{1,6})$")
    if parts.isna().to_numpy().any() or parts[0].nunique() != 1:
        return None
    numbers = parts[1].astype(int).to_numpy()
    return numbers if (np.diff(numbers) == 1).all() else None


def _has_time_column(cells: pd.DataFrame) -> bool:
    first = respelt(cells.iloc[:, :3], None) if len(cells) else cells
    return any(column_kind(first[column]) in (STAMP, CLOCK) for column in first)


def _labels(keys: pd.DataFrame) -> list[str]:
    """The first column that tells the rows apart, or else all that vary, joined."""
    for column in keys:
        if keys[column].is_unique and (keys[column] != "").all():
            return keys[column].tolist()
    rows = keys.loc[:, keys.nunique() > 1].to_numpy().tolist()
    return [" / ".join(filter(None, row)) or f"series {n}" for n, row in enumerate(rows, 1)]
