"""What kind of thing a cell, or a column, holds."""

import functools
import re
from collections import Counter

import pandas as pd

from pmab_jax.files.calendar import WEEKDAYS
from pmab_jax.files.tables.cells import MISSING, sample_of
from pmab_jax.files.tables.numbers import number_in, scales
from pmab_jax.files.tables.stamps import COMPACT, is_clock, is_stamp

EMPTY, NUMBER, STAMP, CLOCK, WEEKDAY, TEXT = "empty", "number", "stamp", "clock", "weekday", "text"
VALUED = (NUMBER, STAMP, CLOCK)
DAY_NUMBERS = {name[:n].lower(): i for i, name in enumerate(WEEKDAYS) for n in (3, 4, 5, 9)}
_DTYPES = {"b": NUMBER, "i": NUMBER, "u": NUMBER, "f": NUMBER, "M": STAMP}


@functools.lru_cache(10_000)
def kind_of(cell: str) -> str:
    if cell.lower() in MISSING:
        return EMPTY
    if (unit := _unit_of(cell)) == "":
        return NUMBER
    if is_stamp(cell):
        return STAMP
    # 1.05 GiB is no time of day, but 1.05 pm is.
    has_unit = unit and unit.lower() not in ("am", "pm")
    return NUMBER if has_unit else CLOCK if is_clock(cell) else TEXT


def usual_kind(cells: list[str]) -> str:
    """Half numbers is enough: the rest are then reported as faults."""
    counts = Counter(kind for kind in map(kind_of, cells) if kind != EMPTY) or Counter([EMPTY])
    if counts[NUMBER] * 2 < counts.total():
        return counts.most_common(1)[0][0]
    # Codes such as 1a and 2b are no measurements, and nor are addresses.
    units = [unit for unit in map(_unit_of, cells) if unit]
    is_code = len(set(units)) > 2 or not any(" " in cell for cell in cells)
    is_mixed = 2 * len(units) > counts[NUMBER] and not scales(list(set(units)))
    return TEXT if is_code and is_mixed else NUMBER


def column_kind(cells: pd.Series) -> str:
    texts = sample_of(cells).tolist()
    if len(set(texts)) > 1 and all(re.fullmatch(COMPACT, x) for x in texts) and is_stamp(texts[0]):
        return STAMP
    if texts and all(x.lower() in DAY_NUMBERS for x in texts):
        return WEEKDAY
    return (_DTYPES.get(cells.dtype.kind) if texts else None) or usual_kind(texts)


def _unit_of(cell: str) -> str | None:
    found = number_in(cell, ".") or number_in(cell, ",")
    return found[1] if found else None
