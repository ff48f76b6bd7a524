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
) -> Table:
    """Read a table of rewards, in wide or long form, onto an even grid of steps.

    An option that is left as None is found from the contents. The limits are 1 GiB, 10^7 rows, 10^8
    cells and 10^4 columns.

    Args:
        path: a CSV, xlsx, Parquet or JSON lines file, which may be compressed; or a pandas object.
        columns: the arms to read, in order.
        time: the time column, or "none" to take the rows as they come.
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

    Returns:
        The `Table`, whose `notes` say how it was read.

    Raises:
        ValueError: if the file is ambiguous, malformed or too large. The message names the option
            to set, spelt as on the command line.

    Example:
        >>> import pandas as pd
        >>> days = pd.to_datetime(["2031-05-05", "2031-05-06", "2031-05-08"])
        >>> read_table(pd.DataFrame({"east": [1.5, 2.5, 0.5]}, days)).rewards.ravel().tolist()
        [1.5, 2.5, 1.5, 0.5]
    """
    # pandas is slow to import, and most users of the package read no file.
    from pmab_jax.files.tables import arms, contents, misreadings, source

    columns = [columns] if isinstance(columns, str) else columns
    if columns is not None and not 0 < len(set(columns)) == len(columns):
        raise ValueError("--columns must name one or more columns, each once.")

    notes: list[str] = []
    solid, is_filled, decimal, clock = contents.read_contents(
        path,
        notes,
        time=time,
        arm=arm,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
        empty_rows=empty_rows,
        transpose=transpose,
        missing=missing,
    )
    if clock is not None and time is None and columns and set(clock.columns) <= set(columns):
        clock = None if clock.values.dtype.kind == "f" else clock
    found = arms.find_rewards(solid, clock, columns, arm, reward, decimal, notes)

    if clock is None:
        positions, times, suggested = np.flatnonzero(is_filled), None, None
        notes.append("Time: none, so each row is one step.")
        if not is_filled.all():
            notes.append(
                f"Warning: {(~is_filled).sum():,} empty rows (the first is line "
                f"{is_filled.idxmin()}) keep their place in time; --empty-rows drop removes them."
            )
    else:
        positions, times, step, suggested = place_rows(clock.values, solid.cells.index)
        notes.append(f"Time: {', '.join(map(repr, clock.columns))}, in steps of {step}.")
        source.check_size("cells", len(times) * len(found.names), source.MOST_CELLS)
        _report_order(positions, found, solid.cells.index, notes)
    names, table = _drop_empty(found.names, _merge(found, positions), columns is not None, notes)
    if columns is None and (false := misreadings.false_arms(names, table)):
        notes.append(
            f"Warning: left out {', '.join(f'{k!r} ({v})' for k, v in false.items())}; --columns "
            f"keeps them."
        )
        table = table[:, [x not in false for x in names]]
        names = [x for x in names if x not in false]
    notes.append(f"Arms: {', '.join(map(repr, names))}.")
    notes += misreadings.warnings_about_arms(names, table)
    if time is None and columns is None and found.owners is None:
        notes += misreadings.warnings_about_rest(solid, clock, set(found.names))
    if (filled := np.isnan(table)).any():
        _interpolate(table, names, times, notes)
    return Table(tuple(names), table, filled, times, suggested, tuple(notes))


def _report_order(
    positions: np.ndarray, found: "Rewards", lines: "pd.Index", notes: list[str]
) -> None:
    owners = found.owners
    if owners is None and _is_in_order(positions):
        return
    keys = positions if owners is None else (positions * (owners.max() + 1) + owners)[owners >= 0]
    repeats = len(keys) - np.count_nonzero(np.bincount(keys))
    if repeats > 0.4 * len(keys) and not _are_copies(positions, found):
        first = lines[np.flatnonzero(np.bincount(positions)[positions] > 1)[1]]
        raise ValueError(
            f"Many rows repeat a time, as line {first} does. Name the column that tells them apart "
            "with --arm, pick a finer --time, or set --time none. For a log of pulls, use pmab "
            "advise."
        )
    if owners is None and (np.diff(positions) < 0).mean() > 0.01:
        notes.append("Sorted the rows, oldest first.")
    if repeats:
        notes.append(f"Merged {repeats:,} rows that repeat a time into their means.")
    if missing := positions.max() + 1 - np.count_nonzero(np.bincount(positions)):
        notes.append(f"Inserted {missing:,} missing time steps.")


def _is_in_order(positions: np.ndarray) -> bool:
    return positions[-1] == len(positions) - 1 and bool((positions[1:] > positions[:-1]).all())


def _are_copies(positions: np.ndarray, found: "Rewards") -> bool:
    """Whether the rows that repeat a time repeat its rewards too."""
    labels = [positions] if found.owners is None else [positions, found.owners]
    rows = np.nan_to_num(np.column_stack([*labels, *found.values]))
    return len(np.unique(rows, axis=0)) < 1.1 * len(np.unique(rows[:, : len(labels)], axis=0))


def _merge(found: "Rewards", positions: np.ndarray) -> np.ndarray:
    """[T, K] means of the rewards at each step, NaN where there is none."""
    steps, arms = positions.max() + 1, len(found.names)
    if found.owners is None:
        is_in_order = _is_in_order(positions)
        columns = [x if is_in_order else mean_at(positions, x, steps) for x in found.values]
        return np.stack(columns).T
    places = np.where(found.owners >= 0, positions * arms + found.owners, -1)
    return mean_at(places, found.values[0], steps * arms).reshape(steps, arms)


def _drop_empty(
    names: list[str], table: np.ndarray, chosen: bool, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    is_empty = np.array([np.isnan(x[0]) and np.isnan(x).all() for x in table.T])
    empty = ", ".join(repr(name) for name, flag in zip(names, is_empty, strict=True) if flag)
    if is_empty.all() or (chosen and empty):
        raise ValueError(f"{empty} holds no numbers: choose other --columns.")
    if empty:
        notes.append(f"Not arms: {empty} (empty).")
    return list(np.array(names, object)[~is_empty]), table[:, ~is_empty] if empty else table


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
