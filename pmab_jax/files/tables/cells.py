"""What every reader of a column needs: its text, a sample, a test of its name, and its faults."""

import re

import numpy as np
import pandas as pd

TEXT_TYPE = "string[pyarrow]"
SAMPLE = 200  # cells, from which a column's kind is told
ARM_NAMES = "(?:arm|action|variant|treatment|item)(?:id|name|no|number)?"
MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "nat", "null", "none", "nil", "missing"),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", ":", "*", "**", "(x)", "(d)"),
    *("n/e", "n/d", "n.d.", "k.a.", "k. a.", "no data", "nodata", "no value"),
    *(f"not {word}" for word in ("available", "applicable", "reported", "measured", "recorded")),
    *("unknown", "undefined", "unavailable", "suppressed", "withheld", "masked"),
}
# Full-width forms, Arabic digits and marks, and typographers' spaces and minus signs.
PLAIN = {0xFF01 + i: 0x21 + i for i in range(94)} | {0x660 + i: 0x30 + i for i in range(10)}
PLAIN |= str.maketrans("\u066b\u066c\u00a0\u202f\u2009\u2212\u2013\u2019", ".,   --'")


def tidy(cells: pd.DataFrame, first_line: int = 1) -> pd.DataFrame:
    """Columns of numbers, datetimes or stripped text, numbered from 0, with rows by line."""
    columns = [column for _, column in cells.infer_objects().items()]
    for place, column in enumerate(columns):
        if isinstance(column.dtype, pd.PeriodDtype):
            columns[place] = column.dt.to_timestamp()
        elif column.dtype.kind == "m":
            columns[place] = column.dt.total_seconds()
        elif column.dtype.kind not in "biufM":
            text = column.astype(TEXT_TYPE).str.strip()
            columns[place] = text.mask(is_empty) if (is_empty := text.eq("")).any() else text
    arrays = {place: column.array for place, column in enumerate(columns)}
    return pd.DataFrame(arrays, pd.RangeIndex(len(cells)) + first_line, copy=False)


def as_text(cells: pd.Series) -> pd.Series:
    """Whole numbers get no decimal point, though an empty cell has made floats of them."""
    is_whole = cells.dtype.kind == "f" and not (cells.clip(-9e18, 9e18).round() - cells).any()
    return (cells.astype("Int64") if is_whole else cells).astype(TEXT_TYPE)


def sample_of(cells: pd.Series) -> pd.Series:
    """Evenly spread cells as text, of those that are not empty."""
    filled = cells.dropna() if cells.hasnans else cells
    return as_text(filled.iloc[:: len(filled) // SAMPLE + 1])


def is_named(name: str, pattern: str) -> bool:
    """Whether the name's letters and digits match, in any case and without what is in brackets."""
    return bool(re.fullmatch(pattern, re.sub(r"\(.*\)|\[.*\]|\W|_", "", name.lower())))


def refuse(is_bad: np.ndarray | pd.Series, cells: pd.Series, fault: str) -> None:
    """Raise for the first bad cell, if there is one. The index holds the lines' numbers."""
    if np.any(is_bad):
        line, cell = next(cells[np.asarray(is_bad)].items())
        written = "an empty cell" if pd.isna(cell) else repr(str(cell)[:40])
        raise ValueError(f"Line {line}, column {cells.name!r}: {written} {fault}")


def only(candidates: list[str], what: str, option: str) -> str:
    """The one thing that can have a role. Between several, only the user can choose."""
    if len(candidates) != 1:
        choices = " or ".join(map(repr, candidates[:12]))
        cause = f"could be in {choices}" if choices else "cannot be found"
        raise ValueError(f"The {what} {cause}: set {option}.")
    return candidates[0]
