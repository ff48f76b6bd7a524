"""Numbers and times that are written in another script's digits, such as full-width ones."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

_MARKS = {"\u066b": ".", "\u066c": ","}  # Arabic's decimal and thousands marks
_WORDS_OF_DATES = "\u5e74\u6708\u65e5T"  # year, month and day in Chinese and Japanese


def with_plain_digits(cells: pd.Series) -> pd.Series:
    """A cell with letters in it is a name, and stays as it was written."""
    is_foreign = ~np.asarray(compute.string_is_ascii(pa.array(cells)))
    if not is_foreign.any():
        return cells
    plain = {cell: _plain(cell) for cell in cells[is_foreign].unique()}
    return cells.mask(is_foreign, cells[is_foreign].map(plain))


def _plain(cell: str) -> str:
    has_foreign_digits = any(x.isdecimal() and not x.isascii() for x in cell)
    if not has_foreign_digits or any(x.isalpha() and x not in _WORDS_OF_DATES for x in cell):
        return cell
    return "".join(map(_plain_character, cell))


def _plain_character(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    # Only the wide forms: a general folding would turn a raised 2 into one more digit.
    is_wide = unicodedata.decomposition(character).startswith("<wide>")
    return unicodedata.normalize("NFKC", character) if is_wide else _MARKS.get(character, character)
