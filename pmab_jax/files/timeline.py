"""Placing rows on an even grid of steps, so that every row keeps its phase."""

import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pmab_jax.files.calendar import DAY, HOUR, MINUTE, UNITS, WEEK, cycles, duration, months_apart

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 10_000_000
LONGEST_SUGGESTION = 336
TICK = datetime.timedelta(microseconds=1)


class Timeline(NamedTuple):
    positions: np.ndarray  # each row's step
    times: np.ndarray  # each step's time
    step: str
    suggested_period: int | None  # the longest calendar cycle worth looking for


def place_rows(values: np.ndarray, lines: "pd.Index") -> Timeline:
    """`values` are datetimes, durations or plain numbers."""
    is_date, unit = values.dtype.kind in "Mm", values.dtype.str[:3] + "[us]"
    ticks = values.astype(unit, copy=False).view(np.int64) if is_date else values
    distinct = sorted_distinct(ticks)
    if len(distinct) == 1:
        if len(values) > 1:
            raise ValueError("Every row has the same time: set --time to another column, or none.")
        return Timeline(np.zeros(1, int), values[:1], "one row", None)
    if values.dtype.kind == "M" and (count := months_apart(distinct.view(unit))):
        months = values.astype("datetime64[M]")
        positions = _checked((months - months.min()).astype(np.int64) // count, lines)
        times = months.min() + np.arange(positions.max() + 1) * np.timedelta64(count, "M")
        return Timeline(positions, times, duration(count), max(cycles(count), default=None))

    size = _step(distinct, is_date)
    positions = _checked(_nearest((ticks - distinct[0]) / size, lines), lines)
    grid: Any = distinct[0] + np.arange(positions.max() + 1) * size
    if is_date:
        periods = cycles(size * TICK, (WEEK, DAY, HOUR, MINUTE))
        suggested = next((x for x in periods if x <= LONGEST_SUGGESTION), None)
        return Timeline(positions, grid.view(unit), duration(size * TICK), suggested)
    are_years = distinct[0] > 1000 and distinct[-1] < 3000 and 1 / 366.5 < size < 0.6
    return Timeline(positions, grid, f"{size:.6g}", round(1 / size) if are_years else None)


def sorted_distinct(values: np.ndarray) -> np.ndarray:
    """As np.unique, whose hashing is many times slower on a long column that is nearly in order."""
    values = np.sort(values, kind="stable")
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


def mean_at(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the values at each of `size` places, NaN where there is none."""
    known = ~np.isnan(values) & (places >= 0)
    counts = np.bincount(places[known], minlength=size)
    sums = np.bincount(places[known], values[known], size)
    return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0)


def _step(distinct: np.ndarray, is_date: bool) -> float:
    gaps = np.diff(distinct)
    if not np.ptp(gaps):
        return gaps[0].item()
    usual = np.quantile(gaps, 0.3, method="lower")
    # Rounded or jittered times blur each gap, but not the mean of many.
    near = gaps[np.abs(gaps - usual) <= 0.35 * usual]
    blurred = near.mean()
    if not np.ptp(near):
        return usual.item()
    if not is_date:
        return (distinct[-1] - distinct[0]) / np.round(gaps / blurred).sum()
    sizes = (round(blurred / x) * x for x in (*(x // TICK for x in UNITS.values()), 1000))
    return next((x for x in sizes if abs(x - blurred) <= 0.02 * blurred), round(blurred))


def _nearest(exact: np.ndarray, lines: "pd.Index") -> np.ndarray:
    """Each row's whole step, from its time in steps."""
    if ((positions := exact.astype(np.int64)) == exact).all():
        return positions
    # Measured from the usual offset, in case the first row is the odd one.
    exact = exact - np.angle(np.exp(2j * np.pi * exact[:100_000]).mean()) / (2 * np.pi)
    positions = np.floor(exact + 0.5).astype(np.int64)
    if (is_off := np.abs(exact - positions) > 0.3).mean() > 0.05:
        raise ValueError(
            f"Line {lines[is_off][0]}: the times are not evenly spaced. Resample them to one step, "
            "or set --time none to take the rows as they come. For a log of pulls, use pmab advise."
        )
    return positions - positions.min()


def _checked(positions: np.ndarray, lines: "pd.Index") -> np.ndarray:
    """One mistyped year would otherwise make a table that is nearly all gaps."""
    if positions.max() >= min(MOST_ROWS, max(20 * len(positions), 100)):
        order = np.argsort(positions, kind="stable")
        jump = np.argmax(np.diff(positions[order]))
        raise ValueError(
            f"The times span {positions.max() + 1:,} steps but there are {len(positions):,} rows; "
            f"the widest gap is between lines {lines[order[jump]]} and {lines[order[jump + 1]]}. "
            "Correct the time there, or set --time none."
        )
    return positions
