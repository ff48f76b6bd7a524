"""Numbers as people write them."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from pmab_jax.files.tables.cells import SAMPLE, cast, may_hold, sample_of

MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "nat", "null", "none", "nil", "missing"),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", ":", "*", "**", "(x)", "(d)"),
    *("n/e", "n/d", "n.d.", "k.a.", "k. a."),
    *("no data", "nodata", "no value", "unknown", "undefined"),
    *(f"not {word}" for word in ("available", "applicable", "reported", "measured", "recorded")),
    *("unavailable", "suppressed", "withheld", "masked"),
}
_GROUPS = " '\u2019\u00a0\u202f\u2009"
_BOUND = "[<>\u2264\u2265]=? ?"
# Signs for currency, per cent or a bound are dropped, and every kind of minus becomes a hyphen.
_TRIMMINGS = (
    ("[ \u00a0\u202f]?[$\u20ac\u00a3\u00a5%][ \u00a0\u202f]?", ""),
    (r"^'|^=\x22|\x22$", ""),
    (f"^{_BOUND}", ""),
    ("^[\u2212\u2013]", "-"),
    (r"^\((.+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
)
_TRIMMED = r"[^0-9.,eE+-]|\d-$"


def _pattern(point: str, group: str) -> str:
    marks = f"[{group}{_GROUPS}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"
    number = rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return number.replace(r"\d", "[0-9]")  # Arrow cannot parse another script's digits


_STYLES = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
NUMBER_PATTERN = f"(?:{_STYLES['.']}|{_STYLES[',']})"
_NUMBER, _LETTER = re.compile(NUMBER_PATTERN), re.compile("[a-df-zA-DF-Z:]")


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(list(MISSING))


def marked_missing(cells: pd.DataFrame, codes: ArrayLike | None, notes: list[str]) -> pd.DataFrame:
    """With "NA" in every cell that holds one of the user's words or numbers for no value."""
    if codes is None:
        return cells
    codes = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes, object))
    patterns = []
    for code in (str(code).strip() for code in codes):
        whole, _, fraction = code.partition(".")
        if re.fullmatch(r"-?\d+(?:\.\d*)?", code):  # however many zeros follow it
            fraction = fraction.rstrip("0")
            patterns.append(f"{whole}[.,]{fraction}0*" if fraction else f"{whole}(?:[.,]0*)?")
        else:
            patterns.append(re.sub(r"[\0-/:-@[-`{-~]", lambda x: f"\\x{ord(x[0]):02x}", code))
    pattern = f"(?i:{'|'.join(patterns)})"
    is_code = cells.apply(lambda column: column.str.fullmatch(pattern)).astype(bool)
    notes.append(f"Took {int(is_code.to_numpy().sum()):,} cells as missing, by --missing.")
    return cells.mask(is_code, "NA")


def notes_on_bounds(columns: dict[str, pd.Series]) -> list[str]:
    others = {name: x for name, x in columns.items() if may_hold(x, "<>\u2264")}
    bounds = {name: cells[cells.str.match(_BOUND).astype(bool)] for name, cells in others.items()}
    return [
        f"{name!r} has {len(found):,} bounds such as {found.iloc[0]}: below x is read as x / 2, "
        "and above x as x. --missing can mark them as unknown."
        for name, found in bounds.items()
        if len(found)
    ]


def is_number(cell: str) -> bool:
    for pattern, plain in () if _NUMBER.fullmatch(cell) or _LETTER.search(cell) else _TRIMMINGS:
        cell = re.sub(pattern, plain, cell)
    return bool(_NUMBER.fullmatch(cell))


def decimal_mark(columns: dict[str, pd.Series], delimiter: str | None, notes: list[str]) -> str:
    """The file's decimal mark, from the numbers that can be read only one way."""
    ambiguous, columns = None, {name: x for name, x in columns.items() if may_hold(x, ".,")}
    for sample in (sample_of(cells) for cells in columns.values() if len(cells) > SAMPLE):
        counts = {x: sum(map(bool, map(re.compile(_STYLES[x]).fullmatch, sample))) for x in ".,"}
        if counts["."] != counts[","]:
            return max(counts, key=counts.__getitem__)
    for name, cells in columns.items():
        cells = _bare(cells[cells.str.contains("[.,]")])
        fits = {mark: cells.str.fullmatch(pattern) for mark, pattern in _STYLES.items()}
        only = {".": (fits["."] & ~fits[","]).sum(), ",": (fits[","] & ~fits["."]).sum()}
        if any(only.values()):
            return max(only, key=only.__getitem__)
        if ambiguous is None and fits["."].any():
            ambiguous = name, cells[fits["."]]
    if ambiguous is None:
        return "."
    # Every mark is followed by just three digits, as in 1,234.
    name, cells = ambiguous
    line, example = cells.index[0], cells.iloc[0]
    seen, other = (",", ".") if "," in example else (".", ",")
    if seen == "." and delimiter != ";":
        return "."
    has_small_counts = columns[name].str.fullmatch(r"-?\d{1,3}").any()
    if (has_small_counts and len(cells) >= 5) or delimiter == ",":
        notes.append(f"Read {example} as thousands; --decimal '{seen}' reads it as a fraction.")
        return other
    raise ValueError(
        f"Line {line}, column {name!r}: {example} could be a fraction or thousands. "
        f"Set --decimal '{seen}' for a fraction, or --decimal '{other}' for thousands."
    )


def parse_numbers(cells: pd.Series, name: str, decimal: str) -> np.ndarray:
    """Floats, with NaN for what is missing. Anything else is an error that names its line."""
    try:
        pointed = cells if decimal == "." else cells.str.replace(".", " ").str.replace(",", ".")
        values = cast(pointed, "float64")
    except pa.ArrowInvalid:
        is_plain = cells.str.fullmatch(f"-?[0-9]+(?:[{decimal}][0-9]*)?").to_numpy(bool)
        is_written = ~is_plain
        is_written[~is_plain] = ~is_missing(cells[~is_plain]).to_numpy(bool)
        values = np.full(len(cells), np.nan)
        values[is_plain] = cast(cells[is_plain].str.replace(",", "."), "float64")
        values[is_written] = _written_numbers(cells[is_written], name, decimal)
    if (values > 1e18).any() or (values < -1e18).any():
        line = cells.index[np.abs(values) > 1e18][0]
        raise ValueError(f"Line {line}, column {name!r}: {cells[line]} is beyond 1e18. Rescale it.")
    return values


def _written_numbers(cells: pd.Series, name: str, decimal: str) -> np.ndarray:
    bare = _bare(cells)
    if not (fits := bare.str.fullmatch(_STYLES[decimal])).all():
        line = cells.index[~fits][0]
        raise ValueError(
            f"Line {line}, column {name!r}: {cells[line][:40]!r} is not a number with '{decimal}' "
            "as its decimal mark. Correct or empty the cell, set --decimal or --missing, or leave "
            "the column out with --columns."
        )
    groups = _GROUPS + ("," if decimal == "." else ".")
    plain = bare.str.replace(f"^\\+|[{groups}]", "", regex=True).str.replace(",", ".")
    values = cast(plain, "float64")
    return values / (1 + (cells.str.match("[<\u2264]").to_numpy(bool) & (values > 0)))


def _bare(cells: pd.Series) -> pd.Series:
    for pattern, plain in _TRIMMINGS if cells.str.contains(_TRIMMED).any() else ():
        cells = cells.str.replace(pattern, plain, regex=True)
    return cells
