"""Numbers that pandas left as text: with thousands marks, a decimal comma, a currency or a unit."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmab_jax.files.tables.cells import MISSING, PLAIN, as_text, refuse

LARGEST = 1e18
_PREFIXES = {"n": 1e-9, "u": 1e-6, "\u00b5": 1e-6, "m": 1e-3, "c": 1e-2, "": 1, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_SIGNS = re.compile('^\'|^="|"$| ?[$\u20ac\u00a3\u00a5%] ?')
_BOUND, _UNIT = "[<>\u2264\u2265]=? ?", "[A-Za-z\u00b5\u00b0][A-Za-z/]{0,5}"
_NEGATIVE = re.compile(r"\((.+)\)|([\d.,]+)-")  # as accountants write it


def _style(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+"
    number = rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(f"({_BOUND})?({number}) ?({_UNIT})?")


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def number_in(cell: str, decimal: str) -> tuple[float, str] | None:
    """The value and its unit, if it is a number with this decimal mark. "<4" is read as 2."""
    cell = _SIGNS.sub("", cell.translate(PLAIN))
    cell = f"-{found[1] or found[2]}" if (found := _NEGATIVE.fullmatch(cell)) else cell
    if not (found := _STYLES[decimal].fullmatch(cell)):
        return None
    value = float(re.sub(rf"[^\deE{decimal}+-]", "", found[2]).replace(",", "."))
    is_below = value > 0 and cell[0] in "<\u2264"
    return value / (1 + is_below), found[3] or ""


def scales(units: Sequence[str]) -> dict[str, float]:
    """Each unit in terms of the first; empty unless they differ only by prefixes, as ms and s."""
    endings = (units[0][i:] for i in range(len(units[0]) + 1))
    base = next(x for x in endings if all(unit.endswith(x) for unit in units)).removeprefix("i")
    sizes = {unit: _PREFIXES.get(unit.removesuffix(base), 0) for unit in units}
    # With no unit after it, m may be a million or a thousandth.
    if not all(sizes.values()) or (not base and min(sizes.values()) < 1):
        return {}
    return {unit: size / (sizes[units[0]] if base else 1) for unit, size in sizes.items()}


def shown_mark(columns: Iterable[pd.Series]) -> str | None:
    """The decimal mark of the first column that has numbers which can be read in only one way."""
    for cells in columns:
        marked = cells[cells.str.contains("[.,\uff0e\u066b]", na=False)].head(300).tolist()
        fits = {mark: sum(bool(number_in(x, mark)) for x in marked) for mark in ".,"}
        if fits["."] != fits[","]:
            return max(fits, key=fits.__getitem__)
    return None


def unshown_mark(cells: pd.Series, delimiter: str | None, notes: list[str]) -> str:
    """The decimal mark where every mark is followed by just three digits, as in 1,234."""
    is_marked = cells.str.contains(r"\d[.,]\d", na=False)
    seen, other = (",", ".") if cells[is_marked].str.contains(",").any() else (".", ",")
    if not is_marked.any() or (seen == "." and delimiter != ";"):
        return "."
    if delimiter != "," and (is_marked.sum() < 5 or not cells.str.fullmatch(r"-?\d{1,3}").any()):
        remedy = f"Set --decimal '{seen}' for a fraction, or --decimal '{other}' for thousands."
        refuse(is_marked, cells, f"could be a fraction or thousands. {remedy}")
    notes.append(f"Read '{seen}' in {cells.name!r} as marking thousands; see --decimal.")
    return other


def parse_numbers(cells: pd.Series, decimal: str, notes: list[str]) -> tuple[np.ndarray, str]:
    """Floats, with NaN for what is missing, and the commonest unit, to which all are converted."""
    pointed = cells if decimal == "." else cells.str.replace(".", " ").str.replace(",", ".")
    with contextlib.suppress(ValueError):  # Arrow reads plain numbers far faster than `number_in`
        return pointed.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan), ""
    if (is_missing := cells.str.lower().isin(list(MISSING))).any():
        return parse_numbers(cells.mask(is_missing), decimal, notes)
    codes, texts = pd.factorize(cells)
    # An empty cell has the code -1, and so finds the last entry.
    found = [*(number_in(text, decimal) for text in texts.tolist()), (np.nan, "")]
    remedy = "Correct or empty the cell, set --decimal or --missing, or choose other --columns."
    is_bad = np.array([x is None for x in found])[codes]
    refuse(is_bad, cells, f"is not a number with '{decimal}' as its decimal mark. {remedy}")
    values, written = (np.array(x)[codes] for x in zip(*found, strict=True))
    has_size = np.abs(values) > 0
    units = pd.Series(written[has_size]).value_counts().index.tolist() or [""]
    if not (sizes := scales(units)):
        fault = f"is not {f'in {units[0]}' if units[0] else 'a bare number'} like the others"
        refuse(has_size & (written != units[0]), cells, f"{fault}: write the column in one unit.")
    if texts.str.match(_BOUND).any():
        notes.append(f"In {cells.name!r}, <x is read as x / 2 and >x as x; see --missing.")
    unit = next((x for x in units if sizes[x] == 1), "")
    return values * pd.Series(written).map(sizes).fillna(1).to_numpy(), unit


def marked_missing(cells: pd.DataFrame, codes: ArrayLike, notes: list[str]) -> pd.DataFrame:
    """With "NA" in every cell that holds one of the user's words or numbers for no value."""

    def plain(column: pd.Series) -> pd.Series:
        texts = as_text(column).str.strip().str.lower().str.replace(",", ".")
        return texts.str.replace(r"\.0*$|(\.\d*[1-9])0+$", r"\1", regex=True)

    listed = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes, object))
    is_code = cells.apply(plain).isin(plain(pd.Series(listed)).tolist())
    notes.append(f"Took {is_code.sum().sum():,} cells as missing, by --missing.")
    marked = (name for name in cells if is_code[name].any())
    return cells.assign(**{x: as_text(cells[x]).mask(is_code[x], "NA") for x in marked})
