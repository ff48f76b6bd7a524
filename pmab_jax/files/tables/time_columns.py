"""Deciding which columns tell the time, and reading it from them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.cells import SAMPLE
from pmab_jax.files.tables.kinds import CLOCK, NUMBER, STAMP, TEXT
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.numbers import parse_numbers
from pmab_jax.files.tables.stamps import (
    assemble,
    days_and_clock,
    month_number,
    parse_clock,
    parse_stamps,
    refuse_missing,
)
from pmab_jax.files.timeline import sorted_distinct

DAY = np.timedelta64(1, "D")
# The names of each part of a date, and the values it can take.
_PARTS = {
    "year": ("year|yr|yyyy|jahr|annee|ann\u00e9e|ano|a\u00f1o", 0, 9999),
    "quarter": ("quarter|qtr", 1, 4),
    "month": ("month|mnth|mon|mo|monat|mois|mes|monthofyear", 1, 12),
    "day": ("day|(?:date|day)ofmonth|dom|mday|date|tag|jour|dia", 1, 31),
    "hour": ("hour|hr|hourofday|stunde|heure|hora", 0, 24),
    "minute": ("minute|min", 0, 59),
    "second": ("second|sec", 0, 59),
    "weekday": ("dayofweek|weekday|dow|wday|isoweekday", 0, 7),
    "week": ("week|weekofyear|isoweek|weeknumber", 0, 53),
    "yearday": ("dayofyear|doy|yday", 0, 366),
}
TIME_NAMES = (
    "t|ts|ds|time|timestep|step|timestamp|datetime|date|datum|zeit|epoch|unix(?:time)?|"
    "period|round|year|month|week|day|hour|minute|seconds?"
)
_ROW_NAMES = r"rownames?|row(?:id|number|no|num)?|index|idx|id|no|nr|obs|unnamed0|"


class Time(NamedTuple):
    """When each row was: datetimes, times of day, or plain numbers."""

    columns: list[str]
    values: np.ndarray


def plain_name(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|\W|_", "", name.lower())


def calendar_columns(body: Body, decimal: str) -> dict[str, tuple[str, np.ndarray]]:
    """The columns that are a part of a date, by their names and their values."""
    found: dict[str, tuple[str, np.ndarray]] = {}
    for name, kind in body.kinds.items():
        for part, (names, low, high) in _PARTS.items():
            if part in found or not re.fullmatch(names, plain_name(name)):
                continue
            if kind == TEXT and part in ("month", "quarter"):
                codes, words = pd.factorize(body.cells[name])
                numbers = [month_number(w.rstrip(".")) or re.sub("^[Qq]", "", w) for w in words]
                values = pd.to_numeric(pd.Series(numbers), errors="coerce").to_numpy(float)[codes]
            elif kind == NUMBER:
                values = parse_numbers(body.cells[name], name, decimal)
            else:
                continue
            known = values[~np.isnan(values)]
            if len(known) and ((known >= low) & (known <= high) & (known % 1 == 0)).all():
                found[part] = name, values
    return found


def counters(body: Body, decimal: str) -> list[str]:
    """The columns that number the rows."""
    found = []
    for position, (name, kind) in enumerate(body.kinds.items()):
        plain = plain_name(name)
        is_named = name.replace("\u2116", "").isascii() and re.fullmatch(_ROW_NAMES, plain)
        is_index = is_named or (body.has_header and name == "column 1")
        if kind == NUMBER and (is_named or position == 0):
            head = parse_numbers(body.cells[name].head(SAMPLE), name, decimal)
            if not is_index and (np.abs(np.diff(head[~np.isnan(head)])) != 1).any():
                continue
            values = parse_numbers(body.cells[name], name, decimal)
            steps = np.diff(values[~np.isnan(values)])
            counts = (np.abs(steps) == 1).all() and abs(steps.sum()) == len(steps) >= 3
            if counts or (is_index and (values[~np.isnan(values)] % 1 == 0).all()):
                found.append(name)
    return found


def find_time(
    body: Body, chosen: str | None, order: str | None, decimal: str, notes: list[str]
) -> Time | None:
    if chosen is not None and chosen not in body.kinds:
        if chosen.lower() == "none":
            return None
        raise unknown_name("time column", chosen, [*body.kinds, "none"])
    parts = calendar_columns(body, decimal)
    kinds = {name: kind for name, kind in body.kinds.items() if chosen in (None, name)}
    stamps = [name for name, kind in kinds.items() if kind == STAMP]
    clocks = [name for name, kind in body.kinds.items() if kind == CLOCK]

    if stamps or (chosen and kinds[chosen] == TEXT):
        name = chosen or stamps[0]
        readings, clock = parse_stamps(body.cells[name], name, order)
        used = [name]
    elif chosen is None and "year" in parts and parts.keys() & {"month", "quarter"}:
        used, days = _from_parts(body, parts)
        readings, clock = {"ymd": days}, np.zeros(len(days), "timedelta64[us]")
    elif clocks and chosen in (None, clocks[0]):
        refuse_missing(body.cells[clocks[0]], clocks[0])
        return Time(clocks[:1], _unwrapped(parse_clock(body.cells[clocks[0]], clocks[0])))
    else:
        time = numeric_time(body, chosen, decimal)
        if time is None or time.values.dtype.kind != "M":
            return time
        used, (readings, clock) = time.columns, days_and_clock(time.values)

    if clocks and not clock.any():
        refuse_missing(body.cells[clocks[0]], clocks[0])
        used, clock = [*used, clocks[0]], parse_clock(body.cells[clocks[0]], clocks[0])
    elif "hour" in parts and not clock.any():
        for part, seconds in (("hour", 3600), ("minute", 60), ("second", 1)):
            if part in parts:
                refuse_missing(body.cells[parts[part][0]], parts[part][0])
                used = [*used, parts[part][0]]
                clock = clock + (parts[part][1] * seconds).astype("timedelta64[s]")
    days = _choose_reading(readings, clock, body.cells[used[0]], notes)
    return Time(used, _with_late_hours(days, clock, notes))


def _from_parts(
    body: Body, parts: dict[str, tuple[str, np.ndarray]]
) -> tuple[list[str], np.ndarray]:
    keys = ["year", "month", "day"] if "month" in parts else ["year", "quarter"]
    used = [parts[key][0] for key in keys if key in parts]
    year = parts["year"][1]
    month = parts["month"][1] if "month" in parts else 3 * parts["quarter"][1] - 2
    day = parts["day"][1] if "day" in parts and "month" in parts else np.ones(len(year))
    days = assemble(np.where(year < 100, year + 2000, year), month, day)
    if np.isnat(days).any():
        line = body.cells.index[np.isnat(days)][0]
        raise ValueError(
            f"Line {line}: {', '.join(used)} make no date. Correct it, or set --time none."
        )
    return used, days


def numeric_time(body: Body, chosen: str | None, decimal: str) -> Time | None:
    """A column of numbers that is named as time and ordered like it; failing that, a counter."""
    numeric = [name for name, kind in body.kinds.items() if kind == NUMBER]
    named = [name for name in numeric if re.fullmatch(TIME_NAMES, plain_name(name))]
    if len(numeric) < 2 and not chosen:
        return None
    counting = counters(body, decimal)
    unnamed = [name for name in numeric[:1] if re.fullmatch(r"column \d+", name)]
    for name in [chosen] if chosen else dict.fromkeys([*named, *counting, *unnamed]):
        values = parse_numbers(body.cells[name], name, decimal)
        known = values[~np.isnan(values)]
        if name not in (chosen, *named, *counting) and not (len(known) and known.min() >= 1000):
            continue
        steps, distinct = np.diff(known), sorted_distinct(known)
        if len(distinct) < 2:
            continue
        spacing = np.diff(distinct)
        is_even = np.isclose(spacing, np.median(spacing), rtol=0.15).mean() >= 0.8
        is_ordered = max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.9
        is_once_each = len(distinct) >= 0.9 * len(known)
        is_calendar = len(known) > 3 and distinct[0] >= 1000 and is_even and is_ordered
        if name in named:
            # A year or an hour that comes round again is a part of a date, not the date.
            is_part = plain_name(name) in _PARTS and TEXT not in body.kinds.values()
            fits = (is_ordered or is_even) and (is_once_each or not is_part)
        else:
            counts = name in counting and (np.abs(steps) == 1).all()
            fits = counts or (name in unnamed and is_calendar)
        if fits or chosen:
            refuse_missing(body.cells[name], name)
            return Time([name], _as_dates(values, name))
    return None


def _as_dates(values: np.ndarray, name: str) -> np.ndarray:
    """Dates, if the numbers are one of the usual codes for them; else the numbers."""
    low, high = values.min(), values.max()
    is_whole = (values % 1 == 0).all()
    if is_whole and low > 1e7 and high < 1e8:
        days = assemble(values // 10_000, values // 100 % 100, values % 100)
        short = assemble(2000 + values // 1e6, values // 10_000 % 100, values // 100 % 100)
        hours = short + (values % 100).astype("timedelta64[h]")
        is_hourly = (values % 100 < 24).all() and not np.isnat(short).any() and high < 7e7
        is_daily = not np.isnat(days).any() and high < 3e7
        # 14030301 is sooner an hour of 2014 than a day of 1403.
        if is_daily and (1.8e7 < low < 2.1e7 or not is_hourly):
            return days
        return hours if is_hourly else values
    if is_whole and low > 150_000 and high < 220_000 and "step" not in name.lower():
        days = assemble(values // 100, values % 100, np.ones(len(values)))
        return values if np.isnat(days).any() else days
    for scale in (1, 1e3, 1e6, 1e9):
        if low / scale > 3e8 and high / scale < 4.2e9:
            return (values * (1e6 / scale)).round().astype("datetime64[us]")
    if low > 15_000 and high < 80_000 and re.search("dat|time", name.lower()):
        seconds = (values * 86_400).round().astype("timedelta64[s]")
        return np.datetime64("1899-12-30", "us") + seconds  # a spreadsheet's day 0
    return values


def _choose_reading(
    readings: dict[str, np.ndarray], clock: np.ndarray, cells: pd.Series, notes: list[str]
) -> np.ndarray:
    """Of day-first and month-first, the one that spaces the dates evenly."""

    def evenness(days: np.ndarray) -> float:
        gaps = np.diff(sorted_distinct(days)) / DAY
        return float(np.isclose(gaps, np.median(gaps), rtol=0.11).mean()) if len(gaps) else 1.0

    if len(readings) == 1:
        return next(iter(readings.values()))
    ranked = sorted(readings, key=lambda order: -evenness(readings[order]))
    best, second = (readings[order] for order in ranked[:2])
    if evenness(second) == 1 and clock.any():
        # Both are even, but hours that run on from day to day tell which is the shorter step.
        ranked[:2] = sorted(ranked[:2], key=lambda order: np.ptp(readings[order]))
    elif evenness(best) == evenness(second) < 1 or evenness(best) < 0.6:
        line = cells.index[np.argmax(best != second)]
        raise ValueError(
            f"Line {line}: the date {cells[line]!r} can be read in two orders. "
            f"Set --date-order {ranked[0]} or --date-order {ranked[1]}."
        )
    notes.append(f"Read the dates as {ranked[0]}, which spaces them evenly; see --date-order.")
    return readings[ranked[0]]


def _with_late_hours(days: np.ndarray, clock: np.ndarray, notes: list[str]) -> np.ndarray:
    """Some files date the small hours by the evening before. The order of the rows shows it."""

    def disorder(times: np.ndarray) -> int:
        earlier, later = times[:-1].view(np.int64), times[1:].view(np.int64)
        return int(min(np.count_nonzero(later < earlier), np.count_nonzero(later > earlier)))

    start = clock[0] if days[0] <= days[-1] else clock[-1]
    times = np.add(days, clock, out=days)
    if disorder(times) == 0 or not clock.any():
        return times
    shifted = times + (clock < start) * DAY
    if disorder(shifted) > disorder(times) / 10:
        return times
    notes.append("The small hours carry the previous date; the order of the rows was followed.")
    return shifted


def _unwrapped(clock: np.ndarray) -> np.ndarray:
    """Times of day with no date, running on past midnight in either direction."""
    steps = np.diff(clock) / DAY
    return clock - np.concatenate([[0], np.round(steps).cumsum()]).astype(np.int64) * DAY
