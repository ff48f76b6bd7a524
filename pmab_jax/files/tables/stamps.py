"""Dates and times as people write them, read on the local clock.

Dates and times of day are parsed apart, since even a long table holds few distinct ones of each.
"""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from pmab_jax.files.tables.cells import PLAIN, refuse

DATE_ORDERS = ("dmy", "mdy", "ymd")
COMPACT = r"(?:19|20)\d\d-?[01]\d-?[0-3]\d(?:[T:_ -]?[0-2]\d(?::?[0-5]\d){0,2}(?:\D.*)?)?"
# In English, French, German, Spanish, Italian, Dutch and Portuguese. Any clear beginning will do.
_MONTHS = (
    "january|janvier|januari|janner|enero|gennaio|janeiro",
    "february|fevrier|februari|febrero|febbraio|fevereiro",
    "march|mars|mrz|marzo|maart|mrt|marco",
    "abril|avril|aprile",
    "mayo|maggio|mei|maio",
    "june|juin|junio|giugno|junho",
    "july|juillet|julio|luglio|julho",
    "augustus|aout|agosto",
    "september|septembre|septiembre|settembre|setembro",
    "october|octobre|oktober|octubre|ottobre|outubro",
    "november|novembre|noviembre|novembro",
    "december|decembre|dezember|diciembre|dicembre|dezembro",
)
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "at", "klo", "kl", *"\u5e74\u6708\u65e5"}
# What each shape of date can mean to strptime. Y is four digits, n fewer, and b a month's name.
_FORMS = {"nnY": "dmY mdY", "nnn": "dmy mdy ymd", "Ynn": "Ymd", "Ybn": "Ymd", "bY": "mY"}
_FORMS |= {"nbY": "dmY", "nbn": "dmy", "bnY": "mdY", "bnn": "mdy", "Yb": "Ym", "bn": "my"}
_FORMS |= {"Yn": "Ym", "nY": "mY", "Ymn": "Ym", "Ywn": "GVu"}
_HALF = r" ?[AaPp]\.? ?[Mm]\b"
_START = rf"\d\d?(?:[:.h]\d\d|-\d\d-\d\d$|{_HALF})"
_SPLIT = rf"^(?P<date>.*?\d.*?)(?:[T_ ,]+(?P<clock>{_START}.*))?$"
_SPLIT_COMPACT = r"^(?P<date>\d{4}-?\d\d-?\d\d|)[T:_ -]?(?P<clock>.*)$"
_CLOCK = rf"(\d\d?)(?:([:.h-]?)([0-5]\d)(?:\2([0-5]\d(?:[.,]\d+)?))?)?({_HALF}\.?)?(\D.*)?"
_OFFSET = r"(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?"
# In hours. Those with several meanings, such as IST, BST and CST, are left out.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"MEZ": 1, "MESZ": 2, "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_REMEDY = "Correct it, or set --date-order; --time none takes the rows as they come."

# How far each row's time is ahead of UTC: NaT where that is unclear, and None if no row says.
Offsets = np.ndarray | None


def is_stamp(cell: str) -> bool:
    """Whether it holds a date, with or without a time."""
    found = re.match(_splitter(cell), cell.translate(PLAIN))
    return bool(found and ":" not in found["date"] and _days(found["date"]))


def is_clock(cell: str) -> bool:
    has_date = re.search(r" \d+[-/.]\d+[-/.]\d| \d{4}", cell)
    return bool(re.match(_START, cell.translate(PLAIN)) and _clock(cell) and not has_date)


@functools.lru_cache(1000)
def month_number(word: str) -> int | None:
    """Of a month's name or its beginning; or of a quarter's first month, as for Q3."""
    if re.fullmatch("[Qq][1-4]", word):
        return 3 * int(word[1]) - 2
    plain = re.sub("[\u0300-\u036f.]", "", unicodedata.normalize("NFD", word.lower()))
    found = [n for n, names in enumerate(_MONTHS, 1) if f"|{plain}" in f"|{names}"]
    return found[0] if len(plain) >= 3 and len(found) == 1 else None


def parse_clock(cells: pd.Series) -> tuple[np.ndarray, Offsets]:
    """Times since midnight, as written."""
    codes, texts = pd.factorize(cells)
    found = [_clock(text or "0") for text in texts.tolist()]
    refuse(np.array([not x for x in found])[codes], cells, f"is not a time. {_REMEDY}")
    seconds, zones = zip(*found, strict=True)
    clock = (np.array(seconds) * 1e6).round().astype("timedelta64[us]")[codes]
    return clock, _offsets(zones)[codes] if any(zones) else None


def parse_stamps(cells: pd.Series, order: str | None) -> tuple[dict[str, np.ndarray], Offsets]:
    """The local times under each order of day, month and year that fits all the dates."""
    with contextlib.suppress(pa.ArrowInvalid):
        _iso_stamps(cells[:10])  # Arrow is slow to fail on a long column
        return _iso_stamps(cells)
    dates, clocks = _split(cells if cells.iloc[0].isascii() else cells.str.translate(PLAIN))
    codes, texts = pd.factorize(dates)
    found = [_days(text) for text in texts.tolist()]
    orders = [order] if order else DATE_ORDERS
    days = {x: np.array([day.get(x) for day in found], "datetime64[us]") for x in orders}
    is_bad = min(map(np.isnat, days.values()), key=np.sum)
    refuse(is_bad[codes], cells, f"is not a date like the others. {_REMEDY}")
    clock, offsets = parse_clock(clocks)
    fitting = {days[x].tobytes(): x for x in reversed(orders) if not np.isnat(days[x]).any()}
    return {x: days[x][codes] + clock for x in orders if x in fitting.values()}, offsets


def _split(cells: pd.Series) -> Sequence[pd.Series]:
    """Dates and times. Cutting where the first cell's time starts is quickest, if it suits all."""
    splitter = _splitter(cells.iloc[0])
    if (found := re.match(splitter, cells.iloc[0])) and found["clock"]:
        heads, clocks = cells.str[: found.start("clock")], cells.str[found.start("clock") :]
        if heads.str.endswith(" ").all() and clocks.drop_duplicates().map(is_clock).all():
            return heads, clocks
    parts = compute.extract_regex(pa.array(cells), splitter).flatten()
    return [pd.Series(x, cells.index, cells.dtype, cells.name).fillna("") for x in parts]


def _splitter(example: str) -> str:
    return _SPLIT_COMPACT if re.fullmatch(COMPACT, example) else _SPLIT


def _iso_stamps(cells: pd.Series) -> tuple[dict[str, np.ndarray], Offsets]:
    """Arrow reads these many times faster, but turns those with an offset into UTC."""
    ending, column = r"(?:Z|[-+]\d\d:?(?:\d\d)?)$", pa.array(cells)
    if not re.search(f":.*{ending}", cells.iloc[0]):
        return {"ymd": np.asarray(column.cast(pa.timestamp("us")))}, None
    moments = np.asarray(column.cast(pa.timestamp("ns", "UTC")), "datetime64[us]")
    codes, ends = pd.factorize(cells.str[-1 if cells.str.endswith("Z").all() else -6 :])
    offsets = _offsets([re.findall(ending, end)[0] for end in ends.tolist()])[codes]
    return {"ymd": moments + offsets}, offsets


def _days(text: str) -> dict[str, datetime.datetime]:
    """The day that it names in each order that can be meant. Of an interval, it is the first."""
    start = re.split(" (?:-|to) ", text.lower())[0]
    words = [x for x in re.findall(r"\d+|q[1-4]|[^\W\d_]+", start) if x not in _FILLERS]
    words = [text[:4], text[4:6], text[6:8]] if re.match(r"\d{8} ?$", text) else words
    words = words[1:] if len(words) == 4 and not words[0].isdecimal() else words  # a weekday
    shape = ["nY"[len(x) == 4] if x.isdecimal() else "b" if month_number(x) else x for x in words]
    numbers = [str(month_number(x) or x) for x in words if x not in "mw"] + ["1"] * ("w" in words)
    forms, found = _FORMS.get("".join(shape), "").split(), dict[str, datetime.datetime]()
    for form in forms:
        with contextlib.suppress(ValueError):
            day = datetime.datetime.strptime(" ".join(numbers), " ".join(f"%{x}" for x in form))
            found |= dict.fromkeys([form.lower()] if forms[1:] else DATE_ORDERS, day)
    return found


def _clock(text: str) -> tuple[float, str] | None:
    """Seconds since midnight, and whatever follows: a zone, or the end of an interval."""
    if not (found := re.fullmatch(_CLOCK, text.translate(PLAIN))) or int(found[1]) > 24:
        return None
    hour, _, minute, second, half, rest = found.groups("")
    if not half and re.search(rf"\d{_HALF}", rest):  # "1:00-2:00 PM" leaves the start in doubt
        return None
    hours = int(hour) % 12 + 12 * ("p" in half.lower()) if half else int(hour)
    return 3600 * hours + 60 * int(minute or 0) + float(second.replace(",", ".") or 0), rest


def _offsets(zones: Sequence[str]) -> np.ndarray:
    def minutes(zone: str) -> int | None:
        if found := re.fullmatch(_OFFSET, zone):
            return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
        return 60 * _ZONES[zone] if zone in _ZONES else None

    return np.array([minutes(zone.strip(" ()")) for zone in zones], "timedelta64[m]")
