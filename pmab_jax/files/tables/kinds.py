"""What kind of thing a cell, or a column, holds."""

import functools
from collections import Counter

import pandas as pd

from pmab_jax.files.tables.cells import sample_of
from pmab_jax.files.tables.numbers import MISSING, is_missing, is_number
from pmab_jax.files.tables.stamps import is_clock, is_stamp

EMPTY, NUMBER, STAMP, CLOCK, TEXT = "empty", "number", "stamp", "clock", "text"
VALUED = (NUMBER, STAMP, CLOCK)
_ONES = str.maketrans("23456789", "1" * 8)


def kind_of(cell: str) -> str:
    if cell.lower() in MISSING:
        return EMPTY
    tests = ((is_number, NUMBER), (is_clock, CLOCK), (is_stamp, STAMP))
    return next((kind for fits, kind in tests if fits(cell)), TEXT)


def kinds_of(cells: list[str]) -> list[str]:
    """Each shape is judged once: only a 0, or the :59 that ends a range, differs from a 1."""
    shapes = [cell if ":59" in cell else cell.translate(_ONES) for cell in cells]
    return list(map(functools.cache(kind_of), shapes))


def column_kind(cells: pd.Series) -> str:
    """The usual kind in a sample. Half numbers is enough: the rest are then reported as faults."""
    sample = [cell for cell in sample_of(cells, 100) if cell.lower() not in MISSING]
    sample = sample or cells[~is_missing(cells)].head(400).tolist()
    counts = Counter(kinds_of(sample)) or Counter([EMPTY])
    return NUMBER if counts[NUMBER] * 2 >= counts.total() else counts.most_common(1)[0][0]
