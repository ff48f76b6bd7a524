"""What reading a table and reading a log share: named columns, each parsed only if it is used."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name, whole_number
from pmab_jax.files.tables import numbers
from pmab_jax.files.tables.cells import PLAIN, as_text, is_named, refuse, tidy
from pmab_jax.files.tables.kinds import NUMBER, STAMP, column_kind
from pmab_jax.files.tables.layout import NO_ROWS
from pmab_jax.files.tables.limits import check_sizes
from pmab_jax.files.tables.source import load
from pmab_jax.files.tables.stamps import DATE_ORDERS

_CHOICES = {"decimal": (".", ","), "date_order": DATE_ORDERS, "empty_rows": ("keep", "drop")}


class Sheet:
    """The rows that are not empty, by line. `options` are all those of `read_table`."""

    def __init__(self, path: object, options: dict[str, Any]) -> None:
        whole_number("--skip", options["skip"], low=0)
        for name, choices in _CHOICES.items():
            if options[name] not in (None, *choices):
                raise unknown_name(f"--{name.replace('_', '-')}", options[name], choices)
        self.options, self.notes = options, list[str]()
        self.units: dict[str, str] = {}  # of the columns that were parsed
        cells = load(path, options, self.notes)
        self._delimiter, cells = cells.attrs.get("delimiter"), _with_unique_names(cells)
        if not cells.notna().any(axis=None):
            raise ValueError(NO_ROWS)
        if options["transpose"] or (options["transpose"] is None and _runs_across(cells)):
            cells = _with_unique_names(_transposed(cells))
            self.notes.append("Read each row as a series; --no-transpose stops that.")
        if options["missing"] is not None:
            cells = numbers.marked_missing(cells, options["missing"], self.notes)
        self.is_filled = cells.notna().any(axis=1)
        self.cells = cells if self.is_filled.all() else cells[self.is_filled]
        self.kinds = {name: column_kind(column) for name, column in self.cells.items()}

    def column(self, name: str, role: str) -> str:
        """The column that the user means, in whatever letter case."""
        alike = [x for x in self.kinds if x.casefold() == str(name).strip().casefold()]
        if not alike:
            raise unknown_name(role, name, self.kinds)
        return name if name in alike else alike[0]

    def columns(self, names: str | None, role: str) -> list[str]:
        """One, or several with commas between."""
        listed = [] if not names else [names] if names in self.kinds else names.split(",")
        return [self.column(name, role) for name in listed]

    def find(self, *kinds: str, named: str = ".*", among: Iterable[str] | None = None) -> list[str]:
        """The columns of these kinds, or of any, whose names match."""
        names = self.kinds if among is None else among
        return [x for x in names if (not kinds or self.kinds[x] in kinds) and is_named(x, named)]

    def numbers(self, name: str) -> np.ndarray:
        """Floats, with NaN for what is missing. Anything else is an error that names its line."""
        cells = self.cells[name]
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(float, na_value=np.nan)
        else:
            texts = (as_text(self.cells[x].head(50_000)) for x in (name, *self.find(NUMBER)))
            decimal = self.options["decimal"] or numbers.shown_mark(texts)
            decimal = decimal or numbers.unshown_mark(as_text(cells), self._delimiter, self.notes)
            values, self.units[name] = numbers.parse_numbers(as_text(cells), decimal, self.notes)
        refuse(np.abs(values) > numbers.LARGEST, cells, "is beyond 1e18. Rescale it.")
        return values

    def labels(self, names: list[str]) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the labels that these columns make together, and those."""
        codes, labels = self._labels(names[0])
        for more, others in map(self._labels, names[1:]):
            codes, pairs = pd.factorize(codes * len(others) + more)
            labels = [f"{labels[x // len(others)]} / {others[x % len(others)]}" for x in pairs]
        check_sizes(arms=len(labels))
        return codes, labels

    def _labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A rare spelling of a label counts as its common one."""
        codes, written = pd.factorize(self.cells[name])
        refuse(codes < 0, self.cells[name], "names no arm: fill it in.")
        counts = Counter(dict(zip(as_text(pd.Series(written)), np.bincount(codes), strict=True)))
        usual, slips = dict[str, str](), {}
        for label, count in counts.most_common():
            plain = re.sub(r"[\s_]+|[.,;:!'\"]+$", "", label.translate(PLAIN).casefold())
            if count <= counts[usual.setdefault(plain, label)] / 3:
                slips[label] = usual[plain]
                self.notes.append(f"Read {label!r} as {usual[plain]!r}.")
        merged, labels = pd.factorize(pd.Index([normalize("NFC", slips.get(x, x)) for x in counts]))
        return merged[codes], labels.tolist()


def _with_unique_names(cells: pd.DataFrame) -> pd.DataFrame:
    """A column with neither a name nor a value is dropped."""
    columns: dict[str, pd.Series] = {}
    for number, (name, column) in enumerate(cells.items(), 1):
        if name or column.notna().any():
            copies = (f"{name} ({copy})" for copy in itertools.count(2))
            labels = itertools.chain([name or f"column {number}"], copies)
            columns[next(label for label in labels if label not in columns)] = column
    return pd.DataFrame(columns, copy=False)


def _runs_across(cells: pd.DataFrame) -> bool:
    """Whether dates, years or steps such as X1 name the columns, and no column holds dates."""
    names, kinds = cells.columns.to_series(), [column_kind(cells[x]) for x in cells.columns[:3]]
    counted = names.str.fullmatch(r"(?:19|20)\d\d" + r"|[A-Za-z]_?\d+" * (len(cells) < len(names)))
    is_timed = column_kind(names) == STAMP or (counted.sum() >= 12 and kinds[0] != NUMBER)
    return len(names) > 3 and is_timed and STAMP not in kinds


def _transposed(cells: pd.DataFrame) -> pd.DataFrame:
    """Each row as a column, named by the words before its numbers that tell it from the others."""
    check_sizes(arms=len(cells))
    start = np.argmax([column_kind(column) == NUMBER for _, column in cells.items()])
    words, values = cells.iloc[:, :start], cells.iloc[:, start:]
    unique = [x for x in words if words[x].is_unique]
    keys = words[unique[:1]] if unique else words.loc[:, words.nunique() > 1]
    names = [" / ".join(map(str, row)) for row in keys.to_numpy()]
    turned = tidy(values.T.reset_index()).set_axis(["time", *names], axis=1)
    return turned.iloc[:, int(column_kind(turned.iloc[:, 0]) not in (STAMP, NUMBER)) :]
