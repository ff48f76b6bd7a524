"""Columns of numbers that each carry their unit, such as 120 ms."""

import re

import pandas as pd

from pmab_jax.files.tables.cells import sample_of
from pmab_jax.files.tables.numbers import NUMBER_PATTERN, is_number

_POWERS = {"n": -9, "u": -6, "\u00b5": -6, "m": -3, "c": -2, "": 0, "k": 3, "M": 6, "G": 9}
_BASES = "Wh|Hz|Pa|sec|s|g|m|[lL]|[WBVAJ]"
_OTHERS = "min|hr?|\u00b0[CF]|USD|EUR|GBP|lbs?|mi|mph|km/h|m/s|pp[mb]|pcs"
_CELL = f"^({NUMBER_PATTERN})[ \u00a0\u202f]?(?:({_OTHERS})|([{''.join(_POWERS)}]?)({_BASES}))$"
MOST_LABELS = 12  # so few values, each repeated, name arms, as doses do


def without_units(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Prefixes, as in ms and s, are converted to the commonest. Other mixtures are refused."""
    samples = {name: sample_of(cells[name], 100) for name in cells.columns[:1000]}
    fits = re.compile(_CELL).fullmatch
    chosen = [name for name, x in samples.items() if len(list(filter(fits, x))) * 2 >= len(x) > 0]
    numeric = (sum(map(is_number, x)) > len(x) / 2 for x in samples.values())
    if has_numbers := chosen and any(numeric):
        chosen = [x for x in chosen if len(set(samples[x])) > min(MOST_LABELS, len(samples[x]) / 3)]
    if not chosen:
        return cells
    parts = pd.concat({name: cells[name].str.extract(_CELL).dropna(subset=0) for name in chosen})
    number, prefix, base = parts[0], parts[2].fillna(""), parts[3].fillna(parts[1])
    for _, units in base.groupby(level=0):
        if (is_odd := units != units.iloc[0]).any():
            fault = (
                f"Line {is_odd.idxmax()[1]} is in {units[is_odd].iloc[0]}, and the lines above in "
                f"{units.iloc[0]}: write the whole column in one unit."
            )
            if not has_numbers:
                raise ValueError(fault)
            notes.append(f"Warning: the columns with units stay text. {fault}")
            return cells
    usual = {unit: x.mode().iloc[0] for unit, x in prefix.groupby(base)}
    shifts = prefix.map(_POWERS) - base.map(usual).map(_POWERS)
    number = number.where(shifts == 0, number + "e" + shifts.astype(str))
    named = " and ".join(x + unit for unit, x in usual.items())
    doubt = "Warning: the units differ. " * (len(usual) > 1)
    notes.append(f"{doubt}Read the numbers in {named}{', converting others' * bool(shifts.any())}.")
    plain = {x: number[x].reindex(cells.index).fillna(cells[x]) for x in chosen}
    return pd.DataFrame({name: plain.get(name, cells[name]) for name in cells})
