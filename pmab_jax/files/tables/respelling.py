"""Rewriting whole columns of times from rarer spellings into the usual ones.

One cell seldom shows what it is: 2031050500 may be a count, and 10.11.12 a date or a time. A whole
column does, so each rule looks at a sample of it.
"""

import re
from collections.abc import Iterable
from itertools import filterfalse, islice

import pandas as pd

from pmab_jax.files.tables.cells import sample_of

_DAY = r"(19\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_HOUR, _SIXTY = r"([01]\d|2[0-4])", r"([0-5]\d)"
_ZONE = r"(?: ?(?:Z|[-+]\d\d:?\d\d))?"
_DATE = r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\w{3,9}\.? \d{1,2},? \d{4}|\d{8})"
_POINT = rf"{_DATE}(?:[T ,]+\d{{1,2}}[:.]\d\d[\d:.]*(?: ?[AaPp][Mm])?{_ZONE})?"
_NAMED_ZONE = r"(?: ?\(?[A-Z][A-Za-z/+\d:]{1,20}\)?)?"
_DASHES = "\u2013\u2014"
_TO = f"(?: ?(?:[{_DASHES}/]|--) ?| (?:-|to) )"
_CLOCK = r"\d{1,2}[:.]\d\d(?:[:.]\d\d)?"
# (what most cells must match, what it becomes); applied in turn.
_RULES = (
    (rf"({_POINT}){_NAMED_ZONE}{_TO}(?:{_POINT}|{_CLOCK}){_NAMED_ZONE}", r"\1"),
    (rf"((?:{_DATE} )?\d{{1,2}}:\d\d(?::\d\d)?) ?[-{_DASHES}] ?{_CLOCK}{_NAMED_ZONE}", r"\1"),
    (rf"({_DATE}[T ,]+{_CLOCK}(?: ?[AP]M)?) \(([A-Z]{{3,4}}|[UG]..[-+][\d:]+)\)", r"\1 \2"),
    (rf"({_POINT}) ?\([A-Z][A-Za-z/+\d:]{{1,20}}\)", r"\1"),
    (rf"{_DAY}[:T _-]?{_HOUR}{_SIXTY}{_SIXTY}({_ZONE})", r"\1-\2-\3 \4:\5:\6\7"),
    (rf"{_DAY}[:T _-]?{_HOUR}{_SIXTY}({_ZONE})", r"\1-\2-\3 \4:\5\6"),
    (rf"{_DAY}[:T _-]?{_HOUR}({_ZONE})", r"\1-\2-\3 \4:00\5"),
    (rf"{_DAY}", r"\1-\2-\3"),
    (rf"({_DATE})[T ,]+(?:klo |kl\.? )?(\d{{1,2}})\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (rf"({_DATE})[T ,]+(?:klo |kl\.? )?(\d{{1,2}})[.h](\d\d)", r"\1 \2:\3"),
    (r"(\d{4}-\d\d-\d\d)[T ](\d\d)", r"\1 \2:00"),
    (r"(\d{4}-\d\d-\d\d)[T _](\d\d)-(\d\d)-(\d\d)", r"\1 \2:\3:\4"),
)
_ODD = re.compile(r"(?m)\d{8}|\d[-/:.h]\d+[-/:. ]\d|\d:\d|^\d\d?\.[0-5]\d$")
_CLOCK_NAMES = r"(?i)\W*(?:time|clock|(?:uhr)?zeit|klo|aika|tijd|tid|klokke\w*|h?ora|heure)\W*"


def respelt(cells: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    """`names` is the header, if it is not among the cells."""
    changed = {}
    for name, column in cells.items():
        # Columns of plain numbers, which most are, are soon passed over.
        if _ODD.search("\n".join(sample_of(column, 20))):
            heads = column.head(20).tolist() if names is None else [names[name]]
            changed[name] = _respell(column, sample_of(column), heads)
    return pd.DataFrame({c: changed.get(c, cells[c]) for c in cells}) if changed else cells


def _respell(column: pd.Series, sample: list[str], heads: Iterable[str]) -> pd.Series:
    # Titles, headers and totals are among the cells.
    sample = [cell for cell in sample if re.match(r"\D{0,12}\d", cell)]

    def is_mostly(pattern: str) -> bool:
        misfits = filterfalse(re.compile(pattern).fullmatch, sample)
        odd = list(islice(misfits, 4))
        return len(odd) <= min(3, len(sample) // 4) and len(set(sample) - set(odd)) > 1

    for pattern, plain in _RULES:
        if is_mostly(pattern):
            column = column.str.replace(f"^{pattern}$", plain, regex=True)
            sample = [re.sub(f"^{pattern}$", plain, cell) for cell in sample]
    dotted = r"([01]?\d|2[0-4])\.([0-5]\d)"
    # No date has a day or a month of 0.
    if is_mostly(rf"{dotted}\.([0-5]\d)") and re.search(r"(?m)^0+\.|\.00\.", "\n".join(sample)):
        return column.str.replace(rf"^{dotted}\.([0-5]\d)$", r"\1:\2:\3", regex=True)
    is_named = any(re.fullmatch(_CLOCK_NAMES, head) for head in heads)
    if is_named and is_mostly(dotted) and _comes_round(column):
        return column.str.replace(rf"^{dotted}$", r"\1:\2", regex=True)
    return column


def _comes_round(column: pd.Series) -> bool:
    """A time of day passes midnight, which a time in seconds with two decimals does not."""
    steps = pd.to_numeric(column.head(5000), errors="coerce").dropna().diff().abs()
    return bool((steps > 6).any())
