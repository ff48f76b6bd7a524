"""The public reader: a file in, an evenly spaced table of rewards out."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.core.types import FilePath
from pmab_jax.files.timeline import mean_at, place_rows

if TYPE_CHECKING:
    import pandas as pd

    from pmab_jax.files.tables.arms import Rewards

LONG_GAP = 24  # steps; or a tenth of a short table


@dataclasses.dataclass(frozen=True)
class Table:
    """A table of rewards with one row for every step.

    Attributes:
        arms: the arms' names.
        rewards: [T, K], with gaps filled by linear interpolation.
        filled: [T, K], true where a reward was interpolated.
        times: [T] local times, or None when the file has none.
        suggested_period: the longest calendar cycle at this step, such as 168 for hours.
        notes: what was taken as time and as arms, and what was filled or dropped.
    """

    arms: tuple[str, ...]
    rewards: np.ndarray
    filled: np.ndarray
    times: np.ndarray | None
    suggested_period: int | None
    notes: tuple[str, ...]


def read_table(
    path: "FilePath | pd.DataFrame | pd.Series",
    columns: Sequence[str] | None = None,
    *,
    time: str | None = None,
    arm: str | None = None,
    reward: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empty_rows: str = "keep",
    transpose: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    skip: int = 0,
) -> Table:
    """Read a table of rewards, in wide or long form, onto an even grid of steps.

    An option that is left as None is found from the contents. The limits are 1 GiB, 10^7 rows, 10^8
    cells and 10^4 columns.

    Args:
        path: a CSV, xlsx, Parquet or JSON lines file, which may be compressed; or a pandas object.
        columns: the arms to read, in order.
        time: the time column; a date's and a clock's, as "Date,Time"; or "none" to take the rows
            as they come.
        arm: in long form, the column that names the arm, or several, as "shop,aisle".
        reward: in long form, the column of rewards.
        header: whether the file has a row of names.
        delimiter: one character, "tab" or "space".
        decimal: the decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        encoding: such as "utf-8" or "cp1252".
        sheet: the sheet of a workbook, or the file in a zip archive.
        empty_rows: "keep" or "drop" rows of empty cells, when there is no time to go by.
            Default "keep".
        transpose: whether each row is a series.
        missing: words or numbers that mean no value, such as -999.
        skip: lines at the top to pass over, where they would be taken for the table. Default 0.

    Returns:
        The `Table`, whose `notes` say how it was read.

    Raises:
        ValueError: if the file is ambiguous, malformed or too large. The message names the option
            to set, spelt as on the command line.

    Example:
        >>> import pandas as pd
        >>> import pmab_jax as pm
        >>> days = pd.to_datetime(["2031-05-05", "2031-05-06", "2031-05-08"])
        >>> pm.read_table(pd.DataFrame({"east": [1.5, 2.5, 0.5]}, days)).rewards.ravel().tolist()
        [1.5, 2.5, 1.5, 0.5]
    """
    options = dict(locals())
    # pandas is slow to import, and most users of the package read no file.
    from pmab_jax.files.tables import arms, limits, misreadings, time_columns
    from pmab_jax.files.tables.sheet import Sheet

    columns = [columns] if isinstance(columns, str) else columns
    if columns is not None and not 0 < len(set(columns)) == len(columns):
        raise ValueError("--columns must name one or more columns, each once.")
    read = Sheet(path, options)
    notes, lines = read.notes, read.cells.index
    clock = time_columns.find_time(read, [arm, reward, *(columns or ())], is_log=False)
    found = arms.find_rewards(read, clock, columns)
    if clock is None:
        kept = read.is_filled[read.is_filled | (empty_rows == "keep")]
        positions, times, suggested = np.flatnonzero(kept), None, None
        notes += ["Time: none, so each row is one step.", *misreadings.unused_times(read)]
        if not kept.all():
            notes.append(f"Warning: empty rows, as line {kept.idxmin()}, stay; see --empty-rows.")
    else:
        positions, times, step, suggested = place_rows(clock.values, lines)
        notes.append(f"Time: {', '.join(map(repr, clock.columns))}, in steps of {step}.")
        limits.check_sizes(cells=len(times) * len(found.names))
    table = _merged(found, positions, lines, notes)
    if clock is None and misreadings.ends_in_totals(table):
        table = table[:-1]
        notes.append(f"Skipped line {lines[-1]}, which is the sum of the rows above.")
    names, table = misreadings.without_false_arms(found.names, table, bool(columns), notes)
    notes.append(f"Arms: {', '.join(map(repr, names))}.")
    notes += [f"Warning: {x}" for x in misreadings.doubts_about_arms(names, table)][:10]
    if (filled := np.isnan(table)).any():
        _interpolate(table, names, times, notes)
    return Table(tuple(names), table, filled, times, suggested, tuple(notes))


def _merged(found: "Rewards", steps: np.ndarray, lines: "pd.Index", notes: list[str]) -> np.ndarray:
    """[T, K] means of the rewards at each step, NaN where there is none."""
    (names, values, owners), length = found, steps.max() + 1
    if owners is None and length == len(steps) and (steps[1:] > steps[:-1]).all():
        return np.stack(values).T
    places = steps if owners is None else np.where(owners >= 0, steps * len(names) + owners, -1)
    means = np.stack([mean_at(places, x, length * len(names) // len(values)) for x in values])
    # Copies of whole rows do no harm, but rows that differ are most likely different arms.
    is_off = np.abs(values - means[:, places]) > 1e-9 * np.abs(values)
    differs = is_off.any(axis=0) & (places >= 0)
    counts = np.bincount(places + 1)[1:]
    repeats = counts.sum() - np.count_nonzero(counts)
    if repeats > 0.4 * counts.sum() and differs.sum() > 0.2 * np.count_nonzero(counts):
        raise ValueError(
            f"Many rows repeat a time, as line {lines[differs][0]} does. Name what tells them "
            "apart with --arm, or set --time to other columns or none. For a log, use pmab advise."
        )
    if owners is None and (np.diff(steps) < 0).mean() > 0.01:
        notes.append("Sorted the rows, oldest first.")
    if repeats:
        notes.append(f"Merged {repeats:,} rows that repeat a time into their means.")
    if missing := length - np.count_nonzero(np.bincount(steps)):
        notes.append(f"Inserted {missing:,} missing time steps.")
    return means.T.reshape(length, len(names))


def _interpolate(
    table: np.ndarray, names: list[str], times: np.ndarray | None, notes: list[str]
) -> None:
    steps, missing = np.arange(len(table)), np.isnan(table)
    notes.append(f"Interpolated {missing.sum():,} empty cells of {table.size:,}.")
    longest = (0, 0, "")
    for name, column, gaps in zip(names, table.T, missing.T, strict=True):
        column[gaps] = np.interp(steps[gaps], steps[~gaps], column[~gaps])
        edges = np.concatenate([[-1], steps[~gaps], [len(steps)]])
        widest = np.argmax(np.diff(edges))
        longest = max(longest, (edges[widest + 1] - edges[widest] - 1, edges[widest] + 1, name))
    length, start, name = longest
    if length >= min(LONG_GAP, max(len(table) // 10, 3)):
        place = f"step {start}" if times is None else str(times[start]).removesuffix(":00.000000")
        notes.append(
            f"Warning: a long gap of {length:,} steps in {name!r}, from {place}, is filled with "
            "a straight line, which has no seasons."
        )
