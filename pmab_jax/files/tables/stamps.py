"""Dates and times as people write them, read on the local clock."""

import contextlib
import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from pmab_jax.files.tables.cells import cast
from pmab_jax.files.tables.numbers import is_missing
from pmab_jax.files.timeline import DAY

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (
    "january|janvier|januar|janner|enero|gennaio|januari|janeiro",
    "february|fevrier|februar|febrero|febbraio|februari|fevereiro",
    "march|mars|marz|mrz|marzo|maart|mrt|marco",
    "april|avril|abril|aprile",
    "may|mai|mayo|maggio|mei|maio",
    "june|juin|juni|junio|giugno|junho",
    "july|juillet|juli|julio|luglio|julho",
    "august|aout|agosto|augustus",
    "september|septembre|septiembre|settembre|setembro",
    "october|octobre|oktober|octubre|ottobre|outubro",
    "november|novembre|noviembre|novembro",
    "december|decembre|dezember|diciembre|dicembre|dezembro",
)
_ZONE = r"(?: ?(?:Z|[A-Z]{3,4}|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?))?"
_CLOCK = r"(?:\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.? ?[Mm]\.?)?|\d{1,2} ?[AaPp][Mm])"
_TIME = rf"{_CLOCK}(?: ?- ?\d{{1,2}}:59)?{_ZONE}"
_ENDING = rf"(?:T|,? +| at )({_TIME})$"
_WORD = r"[^\s\d.,/:-]{3,10}\.?"
_WEEKDAY = rf"(?:{_WORD},? )?"
_DATE = "|".join(
    (
        r"\d{1,4}[-/]\d{1,2}[-/]\d{1,4}",
        r"\d{4}\. ?\d{1,2}\. ?\d{1,2}\.?|\d{1,2}\. ?\d{1,2}\. ?\d{2,4}",
        r"\d{4}[-/M]\d{1,2}|\d{1,2}[-/]\d{4}|\d{4}[- ]?[QqW]\d{1,2}|[Qq]\d[- /]\d{4}",
        rf"(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_WORD}[-/ ]?"
        r"(?:\d{1,2}(?:st|nd|rd|th)?,? )?\d{2,4}",
        rf"\d{{4}}[-/ ]{_WORD}(?:[-/ ]\d{{1,2}})?",
        "\\d{4}\u5e74\\d{1,2}\u6708(?:\\d{1,2}\u65e5)?",
    )
)
_STAMP = rf"{_WEEKDAY}(?:{_DATE})(?:(?:T|,? +| at ){_TIME})?|\d{{8}}(?:T|,? +){_TIME}"
_IS_STAMP, _IS_TIME = re.compile(_STAMP).fullmatch, re.compile(_TIME).fullmatch
_IS_WORDED = re.compile(r"[^\d]{3}|\d+[-/ .]*[^\d\s./-]{3}").match


def is_stamp(cell: str) -> bool:
    """Whether it holds a date, with or without a time."""
    if not _IS_STAMP(_spaced(cell)):
        return False
    return bool(not _IS_WORDED(cell) or re.search(r"\d[-/.]\d", cell) or _fields(cell)[1])


def is_clock(cell: str) -> bool:
    return bool(_IS_TIME(_spaced(cell)))


def month_number(word: str) -> int | None:
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    found = [n for n, names in enumerate(_MONTHS, 1) if re.search(rf"\b{re.escape(plain)}", names)]
    return found[0] if len(plain) >= 3 and len(found) == 1 else None


def parse_clock(cells: pd.Series, name: str) -> np.ndarray:
    """Times since midnight. A zone's offset is dropped, which keeps the local clock."""
    codes, texts = pd.factorize(cells)
    seconds = np.zeros(len(texts))
    pattern = re.compile(r"(\d+)(?::(\d+))?(?::(\d+(?:[.,]\d+)?))?\s?(?:([ap])\.?\s?m\b)?", re.I)
    for number, text in enumerate(texts):
        if not text:
            continue
        found = pattern.match(text)
        if not found or int(found[1]) > 24 or int(found[2] or 0) > 59:
            raise _unreadable(cells, codes == number, name, "time")
        hour = int(found[1])
        hour = hour % 12 + 12 * (found[4].lower() == "p") if found[4] else hour
        seconds[number] = 3600 * hour + 60 * int(found[2] or 0)
        seconds[number] += float((found[3] or "0").replace(",", "."))
    return (seconds * 1e6).round().astype("timedelta64[us]")[codes]


def parse_stamps(
    cells: pd.Series, name: str, order: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The days under each order of day, month and year that fits them all; and the clock times.

    Dates and times are parsed apart, since even a long table holds few distinct ones of each.
    """
    with contextlib.suppress(pa.ArrowInvalid):
        return days_and_clock(_iso_times(cells))
    refuse_missing(cells, name)
    cells = cells.str.replace("\u00a0", " ").str.replace("\u202f", " ")
    dates, clocks = _split(cells)
    codes, texts = pd.factorize(dates)
    fields = [_fields(text) for text in texts]
    has_full_years = any(len(digits) > 2 for numbers, _ in fields for digits in numbers)
    readings: dict[str, np.ndarray] = {}
    failures = []
    for tried in (order,) if order else DATE_ORDERS[: 2 if has_full_years else 3]:
        parts = [_year_month_day(*x, text, tried) for x, text in zip(fields, texts, strict=True)]
        days = assemble(*np.array(parts).T)
        if np.isnat(days).any():
            failures.append(np.isnat(days)[codes])
        elif not any(np.array_equal(days[codes], other) for other in readings.values()):
            readings[tried] = days[codes]
    if not readings:
        raise _unreadable(cells, min(failures, key=np.sum), name, "date")
    return readings, parse_clock(clocks, name)


def assemble(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates, with NaT where there is no such day."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NaN parts become NaT below
        months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1).astype(np.int64).astype("timedelta64[D]")
    is_real = (month >= 1) & (month <= 12) & (year >= 1) & (year <= 9999)
    is_real &= days.astype("datetime64[M]") == months
    return np.where(is_real, days, np.datetime64("NaT", "D")).astype("datetime64[us]")


def days_and_clock(times: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """As `parse_stamps` gives them. It overwrites `times`, as integers, which is quickest."""
    ticks = times.astype("datetime64[us]", copy=False).view(np.int64)
    days = ticks // DAY
    days *= DAY
    ticks -= days
    return {"ymd": days.view("datetime64[us]")}, ticks.view("timedelta64[us]")


def refuse_missing(cells: pd.Series, name: str) -> None:
    # No word for a missing value starts with a digit.
    if (missing := is_missing(cells[(cells < "0") | (cells >= ":")])).any():
        raise ValueError(
            f"Line {missing.idxmax()} has no {name!r}: fill it in, or set --time none to take "
            "the rows as they come."
        )


def _split(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Dates and times. Cutting at a fixed place is quickest, where that leaves whole times."""
    if found := re.search(_ENDING, cells.iloc[0]):
        endings = cells.str[-len(found[0]) :]
        pattern = f"{found[0].removesuffix(found[1])}{_TIME}"
        if endings.drop_duplicates().str.fullmatch(pattern).all():
            return cells.str[: -len(found[0])], endings.str[-len(found[1]) :]
    clocks = cells.str.replace(f"^.*?{_ENDING}", r"\1", regex=True)
    return cells.str.replace(_ENDING, "", regex=True), clocks.where(clocks != cells, "")


def _iso_times(cells: pd.Series) -> np.ndarray:
    zone = re.search(rf":\d\d(?:\.\d+)?({_ZONE})$", cells.iloc[0])
    if size := len(zone[1]) if zone else 0:
        is_alike = cells.str[-size:].drop_duplicates().str.fullmatch(_ZONE).all()
        cells = cells.str[:-size] if is_alike else cells
    return cast(cells, "datetime64[us]")


def _spaced(cell: str) -> str:
    return cell.replace("\u00a0", " ").replace("\u202f", " ")


def _fields(text: str) -> tuple[list[str], int | None]:
    # The last month name, as a weekday before it may look like one.
    months = [month for word in re.findall(r"[^\W\d]{3,}", text) if (month := month_number(word))]
    return re.findall(r"\d+", text), months[-1] if months else None


def _year_month_day(digits: list[str], month: int | None, text: str, order: str) -> tuple[int, ...]:
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if not digits or len(digits) > 3 - bool(month) or max(map(len, digits)) > 4:
        return (0, 0, 0)
    is_year_first = len(digits[0]) > 2 or (order == "ymd" and len(digits[-1]) <= 2)
    written, *rest = digits if is_year_first else [digits[-1], *digits[:-1]]
    year, numbers = int(written), [int(part) for part in rest]
    year += 0 if len(written) > 2 else (2000 if year < 69 else 1900)
    if month:
        return (year, month, numbers[0] if numbers else 1)
    if len(numbers) == 2:
        return (year, *(numbers if is_year_first or order == "mdy" else numbers[::-1]))
    if numbers and "W" in text and 1 <= numbers[0] <= 53:
        january = pd.Timestamp(year, 1, 4)
        monday = january + pd.Timedelta(days=7 * (numbers[0] - 1) - january.weekday())
        return (monday.year, monday.month, monday.day)
    if not numbers:
        return (0, 0, 0)
    return (year, 3 * numbers[0] - 2 if "q" in text.lower() else numbers[0], 1)


def _unreadable(cells: pd.Series, is_bad: np.ndarray, name: str, kind: str) -> ValueError:
    line = cells.index[is_bad][0]
    return ValueError(
        f"Line {line}, column {name!r}: {cells[line][:40]!r} is not a {kind} like the others. "
        "Correct it, or set --date-order; --time none takes the rows as they come."
    )
