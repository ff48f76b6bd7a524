"""How far a log's times are ahead of UTC, however the zone is spelt."""

import re

import numpy as np
import pandas as pd

from pmab_jax.files.tables.cells import sample_of
from pmab_jax.files.tables.kinds import NUMBER
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.time_columns import Time

# In hours. Those with several meanings, such as IST, BST and CST, are left out.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"MEZ": 1, "MESZ": 2, "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7},
    **{"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
LONGEST_ZONE = 6  # characters that tell zones apart, as in -05:00
_UP_TO_THE_ZONE = re.compile(r".*?\d(?::\d\d[\d:.,]*\s?(?:[AaPp]\.? ?[Mm]\b\.?)?|\s?[AaPp][Mm])\s?")


def utc_offsets(body: Body, time: Time) -> np.ndarray | None:
    """For each row, with NaT where its zone is missing or unclear. None if no row names one."""
    if time.values.dtype.kind != "M":
        return None
    for name in time.columns:
        cells = body.cells[name]
        if any(map(_zone_of, sample_of(cells))):
            # Times that end alike share their zone, so one of each kind is read.
            codes, ends = pd.factorize(cells.str[-LONGEST_ZONE:])
            examples = np.zeros(len(ends), int)
            examples[codes] = np.arange(len(codes))
            minutes = [_minutes(_zone_of(cell)) for cell in cells.iloc[examples].tolist()]
            return np.array(minutes, "timedelta64[m]")[codes]
    first = body.cells[time.columns[0]].iloc[0]
    # Shorter numbers are codes for dates, not the seconds since 1970.
    is_epoch = body.kinds[time.columns[0]] == NUMBER and re.match(r"\d{9}|\d\.\d+[eE]", first)
    is_named = re.search("(?i)(?<![a-z])(?:utc|gmt)(?![-+a-z])", " ".join(time.columns))
    return np.zeros(len(time.values), "timedelta64[m]") if is_epoch or is_named else None


def _zone_of(cell: str) -> str:
    found = _UP_TO_THE_ZONE.match(cell)
    return cell[found.end() :] if found else ""


def _minutes(zone: str) -> int | None:
    if found := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?", zone):
        return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
    return 60 * _ABBREVIATIONS[zone] if zone in _ABBREVIATIONS else None
