"""Deciding which columns tell the time, for tables and logs alike, and reading it from them."""

import contextlib
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.files.tables import stamps
from pmab_jax.files.tables.cells import TEXT_TYPE, as_text, is_named, refuse, sample_of
from pmab_jax.files.tables.kinds import CLOCK, DAY_NUMBERS, NUMBER, STAMP, TEXT, WEEKDAY
from pmab_jax.files.tables.sheet import Sheet
from pmab_jax.files.timeline import sorted_distinct

DAY = np.timedelta64(86_400_000_000, "us")
# The names of each part of a date, and the largest value that it can take.
_PARTS = {
    "year": ("year|yr|yyyy|jahr|annee|ann\u00e9e|ano|a\u00f1o", 9999),
    "quarter": ("quarter|qtr", 4),
    "month": ("month|mnth|mon|mo|monat|mois|mes|monthofyear", 12),
    "day": ("day|(?:date|day)ofmonth|dom|mday|date|tag|jour|dia", 31),
    "hour": ("hour|hr|hourofday|stunde|heure|hora", 24),
    "minute": ("minute|min", 59),
    "second": ("second|sec", 59),
    "weekday": ("dayofweek|weekday|dow|wday|isoweekday", 7),
    "week": ("week|weekofyear|isoweek|weeknumber", 53),
    "yearday": ("dayofyear|doy|yday", 366),
}
TIME_NAMES = (
    "t|ts|ds|time|timestep|step|timestamp|datetime|date|datum|zeit|epoch|unix(?:time)?|"
    f"period|round|year|month|week|day|minute|seconds?|{_PARTS['hour'][0]}"
)
_ROW_NAMES = "rownames?|row(?:id|number|no|num)?|index|idx|id|no|nr|obs|unnamed0|"
_UTC_NAMES = "(?i)(?<![a-z])(?:utc|gmt)(?![-+a-z])"
_NO_TIME = "is no time: correct it, or set --time none to take the rows as they come."


class Time(NamedTuple):
    """When each row was: datetimes, durations since a midnight, or plain numbers."""

    columns: list[str]
    values: np.ndarray
    offsets: stamps.Offsets = None
    has_weekdays: bool = False  # the midnight is then a Monday's


def find_time(sheet: Sheet, taken: Collection[str | None], is_log: bool) -> Time | None:
    """`taken` have other roles. A log's times may be uneven, repeated and in any order."""
    given = sheet.options["time"]
    if given and given.lower() == "none" and given not in sheet.kinds:
        return None
    chosen = sheet.columns(given, "time column")
    # A column that many rows lack, such as the time of a click, cannot place the rows.
    is_full = sheet.cells.count() > 0.7 * len(sheet.cells)
    free = [x for x in sheet.kinds if x not in taken and is_full[x]]
    among, parts = chosen[:1] or free, calendar_columns(sheet, free)
    hours = [parts[x] for x in ("hour", "minute", "second") if x in parts and "hour" in parts]
    clocks = chosen[1:] or sheet.find(CLOCK, among=free)[:1] or hours
    if dated := sheet.find(STAMP, TEXT if chosen else STAMP, among=among):
        # A date that never changes, such as that of the export, comes last.
        varying = [x for x in dated if sample_of(sheet.cells[x]).nunique() > 1] or dated
        time = _from_stamps(sheet, (sheet.find(named=TIME_NAMES, among=varying) or varying)[0])
    elif not chosen and "year" in parts and parts.keys() & {"month", "quarter"}:
        time = _from_parts(sheet, parts)
    elif (weekdays := sheet.find(WEEKDAY, among=among)) and (is_log or chosen):
        days = _complete(sheet, weekdays[0]).str.lower().map(DAY_NUMBERS).to_numpy(int)
        time = Time(weekdays[:1], days * DAY, has_weekdays=True)
    elif alone := sheet.find(CLOCK, among=among)[:1]:
        return _run_on(_time_of_day(sheet, alone), is_log)
    elif (name := _numeric_column(sheet, among, bool(chosen), is_log)) is None:
        return None
    elif is_log and name == parts.get("hour"):
        return _run_on(_time_of_day(sheet, hours), is_log)
    elif (time := _decoded(name, _complete_numbers(sheet, name))).values.dtype.kind == "f":
        return time
    if clocks and not (time.values.view(np.int64) % DAY.astype(int)).any():
        _, clock, offsets, _ = _time_of_day(sheet, clocks)
        time = Time(time.columns + clocks, time.values + clock, offsets, time.has_weekdays)
    if time.offsets is None and re.search(_UTC_NAMES, " ".join(time.columns)):
        time = time._replace(offsets=np.zeros(len(time.values), "timedelta64[m]"))
    return _run_on(time, is_log) if time.has_weekdays else _with_late_hours(time, sheet.notes)


def calendar_columns(sheet: Sheet, among: Collection[str]) -> dict[str, str]:
    """The column of each part of a date that has one, by its name and its values."""
    return {
        part: name
        for part, (names, largest) in _PARTS.items()
        for name in sheet.find(NUMBER, TEXT, named=names, among=among)[::-1]
        if np.isin(_loose_numbers(sample_of(sheet.cells[name])), range(largest + 1)).all()
    }


def counters(sheet: Sheet) -> list[str]:
    """The columns that number the rows: by their names, or as the first and counting by one."""
    first, *_ = sheet.kinds
    # pandas gives its index no name.
    pattern = _ROW_NAMES + "|column1" * ("column 2" not in sheet.kinds and len(sheet.kinds) > 1)
    named = [x for x in sheet.find(NUMBER, named=pattern) if x.isascii() or x == "\u2116"]
    found = [x for x in named if sample_of(sheet.cells[x]).str.fullmatch(r"\d+").all()]
    return found + [x for x in sheet.find(NUMBER, among=[first]) if _counts(sheet.cells[x])]


def _counts(cells: pd.Series) -> bool:
    steps = np.diff(_loose_numbers(cells))
    return len(steps) >= 3 and abs(steps[0]) == 1 and (steps == steps[0]).all()


def _loose_numbers(cells: pd.Series) -> np.ndarray:
    """Plain numbers, months and quarters, or else NaN: looking at a column must raise no error."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    codes, words = pd.factorize(cells.fillna("").str.replace(",", ".").str.lstrip("Qq"))
    numbers = [stamps.month_number(x) or x if x[:1].isalpha() else x for x in words.tolist()]
    return pd.to_numeric(np.array(numbers, object), errors="coerce").astype(float)[codes]


def _complete(sheet: Sheet, name: str) -> pd.Series:
    refuse(sheet.cells[name].isna(), sheet.cells[name], _NO_TIME)
    return sheet.cells[name]


def _complete_numbers(sheet: Sheet, name: str) -> np.ndarray:
    refuse(np.isnan(values := sheet.numbers(name)), sheet.cells[name], _NO_TIME)
    return values


def _from_stamps(sheet: Sheet, name: str) -> Time:
    cells = _complete(sheet, name)
    if cells.dtype.kind == "M":
        times = pd.DatetimeIndex(cells).as_unit("us")
        local = times.tz_localize(None).to_numpy()
        return Time([name], local, local - times.tz_convert(None).to_numpy() if times.tz else None)
    readings, offsets = stamps.parse_stamps(as_text(cells), sheet.options["date_order"])
    order = _likeliest_order(readings, cells, sheet.notes) if len(readings) > 1 else min(readings)
    return Time([name], readings[order], offsets)


def _likeliest_order(readings: dict[str, np.ndarray], cells: pd.Series, notes: list[str]) -> str:
    """Of day-first and month-first, the one that spaces the dates evenly."""

    def evenness(order: str) -> tuple[float, bool, int]:
        days = sorted_distinct(readings[order].astype("datetime64[D]"))
        gaps = np.diff(days).astype(int) if len(days) > 1 else np.ones(1)
        # Hours that run on from day to day show which of two even steps is meant.
        span = gaps.sum() if len(days) < len(sorted_distinct(readings[order])) else 0
        return np.isclose(gaps, np.median(gaps), rtol=0.11).mean(), order != "ymd", -span

    best, second = sorted(readings, key=evenness, reverse=True)[:2]
    first, other = evenness(best), evenness(second)
    if first[0] < 0.6 or first[0] == other[0] < 1 or (first == other and not first[2]):
        remedy = f"Set --date-order {best} or --date-order {second}."
        refuse(readings[best] != readings[second], cells, f"can be read in two orders. {remedy}")
    notes.append(f"Read the dates as {best}, which spaces them evenly; see --date-order.")
    return best


def _from_parts(sheet: Sheet, parts: dict[str, str]) -> Time:
    keys = ["year", "month", "day"] if "month" in parts else ["year", "quarter"]
    used = [parts[key] for key in keys if key in parts]
    year, month, day = [*(_loose_numbers(sheet.cells[x]) for x in used), np.ones(len(sheet.cells))][
        :3
    ]
    year, month = year + 2000 * (year < 100), month if "month" in parts else 3 * month - 2
    days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
    refuse(days.isna(), sheet.cells[used[0]], f"with {', '.join(used[1:])} {_NO_TIME}")
    return Time(used, days.to_numpy("datetime64[us]"))


def _time_of_day(sheet: Sheet, names: list[str]) -> Time:
    """From those of the hour, minute and second, or else from a column of clock times."""
    if not is_named(names[0], _PARTS["hour"][0]) or sheet.kinds[names[0]] == CLOCK:
        return Time(names, *stamps.parse_clock(_complete(sheet, names[0]).astype(TEXT_TYPE)))
    seconds = sum(_complete_numbers(sheet, x) * 60 ** (2 - i) for i, x in enumerate(names))
    return Time(names, np.round(seconds * 1e6).astype("timedelta64[us]"))


def _numeric_column(sheet: Sheet, among: list[str], is_chosen: bool, is_log: bool) -> str | None:
    """One that is named as a time and ordered like one; failing that, one that counts the rows."""
    numeric = sheet.find(NUMBER, among=among)
    if is_chosen or (len(sheet.find(NUMBER)) < 2 and not is_log):
        return among[0] if is_chosen else None
    for name in sheet.find(named=f"{TIME_NAMES}|column1", among=numeric):
        values = _loose_numbers(sheet.cells[name])
        steps, distinct = np.diff(values), sorted_distinct(values[~np.isnan(values)])
        if not len(gaps := np.diff(distinct)):
            continue
        is_even = np.isclose(gaps, np.median(gaps), rtol=0.15).mean() >= 0.8
        is_ordered = max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.9
        # In a wide table, a year or an hour that comes round again is only a part of the date.
        is_part = calendar_columns(sheet, [name]) and len(distinct) < 0.9 * len(values)
        fits = (is_ordered or is_even) and (not is_part or sheet.find(TEXT))
        fits = (distinct[0] > 15_000 or not (distinct % 1).any()) if is_log else fits
        # With no name to go by, it takes years or the like.
        if is_ordered and is_even and distinct[0] >= 1000 if name == "column 1" else fits:
            return name
    return next((x for x in counters(sheet) if x in numeric and _counts(sheet.cells[x])), None)


def _decoded(name: str, values: np.ndarray) -> Time:
    """As dates, if the numbers are one of the usual codes for them."""
    low, high = values.min(), values.max()
    for form, least, most in (("%y%m%d%H", 1e7, 7e7), ("%Y%m", 150_000, 220_000)):
        if least < low and high < most and not (values % 1).any() and "step" not in name.lower():
            with contextlib.suppress(ValueError):
                days = pd.to_datetime(values.astype(int).astype(str), format=form)
                return Time([name], days.to_numpy("datetime64[us]"))
    for scale in (1, 1e3, 1e6, 1e9):  # of Unix time
        if low / scale > 3e8 and high / scale < 4.2e9:
            times = (values * (1e6 / scale)).round().astype("datetime64[us]")
            return Time([name], times, np.zeros(len(times), "timedelta64[m]"))
    if low > 15_000 and high < 80_000 and re.search("dat|time|day", name.lower()):
        seconds = (values * 86_400).round().astype("timedelta64[s]")
        return Time([name], np.datetime64("1899-12-30", "us") + seconds)  # a spreadsheet's day 0
    return Time([name], values)


def _with_late_hours(time: Time, notes: list[str]) -> Time:
    """Some files date the small hours by the evening before. The order of the rows shows it."""

    def disorder(ticks: np.ndarray) -> int:
        return min((ticks[1:] < ticks[:-1]).sum(), (ticks[1:] > ticks[:-1]).sum())

    if not (before := disorder(ticks := time.values.view(np.int64))):
        return time
    clock = ticks % DAY.astype(int)
    shifted = time.values + (clock < clock[0 if ticks[0] <= ticks[-1] else -1]) * DAY
    if disorder(shifted) > before / 10:
        return time
    notes.append("The small hours carry the previous date; the order of the rows was followed.")
    return time._replace(values=shifted)


def _run_on(time: Time, is_log: bool) -> Time:
    """Times within a day or a week run on into the next, in whichever direction the rows go.

    The rows of a log may have no order, and are then taken as one cycle's.
    """
    cycle = DAY * (7 if time.has_weekdays else 1)
    moves = np.sign(np.diff(time.values % cycle).astype(int))
    drift = moves.sum() / max(np.count_nonzero(moves), 1)
    direction = 0 if is_log and abs(drift) < 0.5 else -1 if drift < -0.25 else 1
    turns = direction * np.r_[0, (moves == -direction).cumsum()]
    return time._replace(values=time.values % cycle + (turns - turns.min()) * cycle)
