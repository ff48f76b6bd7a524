"""A summary's cells as they are printed in a paper."""

import math
from collections.abc import Callable

import pandas as pd

from pmab_jax.files.text import printable

QUANTILES = {"q05": r"5\%", "q25": r"25\%", "median": "median", "q75": r"75\%", "q95": r"95\%"}
# After the end of a row, LaTeX reads a bracket or a star as an option. In its default font
# encoding, it prints <, > and | as other signs.
_NAMED = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"\\text{name}{{}}" for sign, name in _NAMED.items()}
    | {"[": "{[}", "*": "{*}"}
)


def escaped(name: object) -> str:
    return printable(name).translate(_ESCAPES)


def main_columns(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Of a whole table: the mean, a few quantiles, and the difference from the best policy."""
    if not {metric, *QUANTILES} <= set(table.columns):
        return table
    best = f"minus {table[metric].fillna(math.inf).idxmin()}" if len(table) else ""
    minor = {"q25", "q75", "worst", "max", "reward", "runs", *["q05"] * (best in table)}
    minor |= {name for name in table if str(name).startswith("minus ")}
    return table[[x for x in table if x not in minor - {metric, best, f"{best} ci95"}]]


def typeset(
    table: pd.DataFrame, metric: str, text: Callable[[object], str], with_index: bool
) -> tuple[pd.DataFrame, str]:
    """A frame of text, whose first columns are the index, and the alignment of its columns."""
    further = [  # the levels of an unstacked table
        [f"{text(name)} = {x}" if name else x for x in _labels(table.columns, level, text)]
        for level, name in enumerate(table.columns.names[1:], 1)
    ]
    cells, intervals = {}, set()
    if with_index and (any(table.index.names) or not isinstance(table.index, pd.RangeIndex)):
        for level, name in enumerate(table.index.names):
            cells[(None, level), text(name or ""), *[""] * len(further)] = _labels(
                table.index, level, text
            )
    alignment = "l" * len(cells)
    for (column, values), *headings in zip(table.items(), *further, strict=True):
        name, *levels = column if further else (column,)
        partner = "ci95" if name == metric else f"{name} ci95"
        intervals.add(interval := (partner, *levels) if further else partner)
        pairs = zip(values, table.get(interval, [math.nan] * len(table)), strict=True)
        printed = [_cell(*pair, 3 if name in QUANTILES else 4, text) for pair in pairs]
        cells[column, QUANTILES.get(name) or text(name), *headings] = printed
    kept = [key for key in cells if key[0] not in intervals]
    header = pd.Index([key[1:] if further else key[1] for key in kept])
    frame = pd.DataFrame(zip(*map(cells.__getitem__, kept), strict=True), columns=header)
    return frame, alignment.ljust(len(kept), "r")


def _cell(value: object, margin: float, digits: int, text: Callable[[object], str]) -> str:
    """To the second digit of the margin, or without one to so many `digits`."""
    if type(value) is int:
        return _signed(f"{value:,}")
    if not isinstance(value, float) or not math.isfinite(value):
        return "--" if pd.isna(value) else text(value)
    if not 1e-7 * abs(value) < margin < math.inf:
        return _rounded(value, digits)
    decimals = 1 - math.floor(math.log10(float(f"{margin:.2g}")))
    numbers = (round(x, decimals) + 0.0 for x in (value, margin))  # the 0.0 makes -0 into 0
    return r" $\pm$ ".join(_signed(f"{x:,.{max(decimals, 0)}f}") for x in numbers)


def _labels(index: pd.Index, level: int, text: Callable[[object], str]) -> list[str]:
    """Numbers get four digits, or as many more as tell them apart."""
    values = list(index.get_level_values(level))
    reals = {x for x in values if isinstance(x, float) and math.isfinite(x)}
    digits = 4
    while digits < 15 and len({_rounded(x, digits) for x in reals}) < len(reals):
        digits += 1
    # A whole number is exact, and a setting of None, or one that is left out, is the default.
    exact = (int(x) if isinstance(x, float) and x.is_integer() else x for x in values)
    return ["default" if x is None or x != x else _cell(x, math.nan, digits, text) for x in exact]


def _rounded(value: float, digits: int) -> str:
    return _signed(f"{float(f'{value:.{digits}g}'):,.15g}")


def _signed(number: str) -> str:
    return number.replace("-", "$-$")
