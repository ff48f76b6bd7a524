"""What kind of thing a cell, or a column, holds."""

from collections import Counter

import pandas as pd

from pmab_jax.files.tables.cells import sample_of
from pmab_jax.files.tables.numbers import MISSING, is_missing, is_number
from pmab_jax.files.tables.stamps import is_clock, is_stamp

EMPTY, NUMBER, STAMP, CLOCK, TEXT = "empty", "number", "stamp", "clock", "text"
VALUED = (NUMBER, STAMP, CLOCK)


def kind_of(cell: str) -> str:
    if cell.lower() in MISSING:
        return EMPTY
    tests = ((is_number, NUMBER), (is_clock, CLOCK), (is_stamp, STAMP))
    return next((kind for fits, kind in tests if fits(cell)), TEXT)


def column_kind(cells: pd.Series) -> str:
    """The usual kind in a sample. Half numbers is enough: the rest are then reported as faults."""
    sample = [cell for cell in sample_of(cells, 100) if cell.lower() not in MISSING]
    sample = sample or cells[~is_missing(cells)].head(400).tolist()
    counts = Counter(map(kind_of, sample)) or Counter([EMPTY])
    return NUMBER if counts[NUMBER] * 2 >= counts.total() else counts.most_common(1)[0][0]
