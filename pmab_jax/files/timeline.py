"""Placing rows on an even grid of steps, so that every row keeps its phase."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 10_000_000
SECOND, DAY = 10**6, 86_400 * 10**6
_UNITS = {"week": 7 * DAY, "day": DAY, "hour": 3600 * SECOND, "minute": 60 * SECOND}
LONGEST_SUGGESTION = 336


class Timeline(NamedTuple):
    positions: np.ndarray  # each row's step
    times: np.ndarray  # each step's time
    step: str
    suggested_period: int | None  # the longest calendar cycle worth looking for


def place_rows(values: np.ndarray, lines: "pd.Index") -> Timeline:
    is_date, unit = values.dtype.kind in "Mm", values.dtype.str[:3] + "[us]"
    ticks = values.astype(unit, copy=False).view(np.int64) if is_date else values
    if is_date and len(ticks) > 1:  # most tables have every step, in order
        gap = int(ticks[1] - ticks[0])
        if 0 < gap < 25 * DAY and (np.diff(ticks) == gap).all():
            times = ticks.view(unit)
            return Timeline(np.arange(len(ticks)), times, _duration(gap), _calendar_cycle(gap))
    distinct = sorted_distinct(ticks)
    if len(distinct) == 1:
        if len(values) > 1:
            raise ValueError("Every row has the same time: set --time to another column, or none.")
        return Timeline(np.zeros(1, int), values[:1], "one row", None)
    gaps = np.diff(distinct)
    if values.dtype.kind == "M" and gaps.min() >= 25 * DAY and not (gaps % (7 * DAY) == 0).all():
        months = values.astype("datetime64[M]")
        counts = (months - months.min()).astype(np.int64)
        step = int(np.gcd.reduce(counts))
        times = months.min() + (np.arange(counts.max() // step + 1) * step).astype("timedelta64[M]")
        _check_fill(counts // step, lines)
        return Timeline(counts // step, times, _plural(step, "month"), 12 // step or None)

    step_size = _step(distinct, is_date)
    exact = (ticks - distinct[0]) / step_size
    # Measured from the usual offset, in case the first row is the odd one.
    offset = np.angle(np.exp(2j * np.pi * exact[:100_000]).mean()) / (2 * np.pi)
    positions = np.floor(exact - offset + 0.5).astype(np.int64)
    is_off = np.abs(exact - offset - positions) > 0.3
    if is_off.mean() > 0.05:
        raise ValueError(
            f"Line {lines[is_off][0]}: the times are not evenly spaced. Resample them to one step, "
            "or set --time none to take the rows as they come. For a log of pulls, use pmab advise."
        )
    positions -= positions.min()
    _check_fill(positions, lines)
    elapsed: Any = np.arange(positions.max() + 1) * step_size
    if is_date:
        times = values.min() + elapsed.astype("timedelta64[us]")
        return Timeline(
            positions, times, _duration(int(step_size)), _calendar_cycle(int(step_size))
        )
    is_years = distinct[0] > 1000 and distinct[-1] < 3000 and step_size < 0.6
    suggested = round(1 / step_size) if is_years else None
    suggested = suggested if (suggested or 0) <= 366 else None
    return Timeline(positions, distinct[0] + elapsed, f"{step_size:.6g}", suggested)


def sorted_distinct(values: np.ndarray) -> np.ndarray:
    """As np.unique, whose hashing is many times slower on a long column that is nearly in order."""
    values = np.sort(values, kind="stable")
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


def _step(distinct: np.ndarray, is_date: bool) -> float:
    gaps = np.diff(distinct)
    usual = np.quantile(gaps, 0.3, method="lower")
    near = gaps[np.abs(gaps - usual) <= 0.35 * usual]
    # Rounded or jittered times blur each gap, but not the mean of many.
    blurred = near.mean()
    if not is_date:
        steps = np.maximum(np.round(gaps / blurred), 0).sum()
        return (distinct[-1] - distinct[0]) / steps if np.ptp(near) else usual
    if np.ptp(near) == 0:
        return int(usual)
    for unit in (*_UNITS.values(), SECOND, 1000):
        if abs(round(blurred / unit) * unit - blurred) <= 0.02 * blurred:
            return round(blurred / unit) * unit
    return round(blurred)


def _check_fill(positions: np.ndarray, lines: "pd.Index") -> None:
    if positions.max() >= min(MOST_ROWS, max(20 * len(positions), 100)):
        order = np.argsort(positions, kind="stable")
        jump = np.argmax(np.diff(positions[order]))
        raise ValueError(
            f"The times span {positions.max() + 1:,} steps but there are {len(positions):,} rows; "
            f"the widest gap is between lines {lines[order[jump]]} and {lines[order[jump + 1]]}. "
            "Correct the time there, or set --time none."
        )


def _calendar_cycle(step: int) -> int | None:
    if step == 7 * DAY:
        return 52
    cycles = [
        span // step for span in (7 * DAY, DAY, 3600 * SECOND, 60 * SECOND) if span % step == 0
    ]
    return next((cycle for cycle in cycles if 1 < cycle <= LONGEST_SUGGESTION), None)


def _duration(step: int) -> str:
    for name, unit in _UNITS.items():
        if step % unit == 0:
            return _plural(step // unit, name)
    return _plural(step / SECOND, "second")


def _plural(count: float, unit: str) -> str:
    return f"{count:g} {unit}{'s' * (count != 1)}"


def mean_at(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the values at each of `size` places, NaN where there is none."""
    known = ~np.isnan(values) & (places >= 0)
    counts = np.bincount(places[known], minlength=size)
    sums = np.bincount(places[known], values[known], size)
    return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0)
