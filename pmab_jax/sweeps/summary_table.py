"""The DataFrame of `compare` and `summarize`. Its exports keep names as text."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pmab_jax.files.text import spreadsheet_safe
from pmab_jax.sweeps.latex import escaped, main_columns, typeset


class _SafeExports:
    def to_latex(self, buf: object = None, *, escape: bool = True, **options: Any) -> str | None:
        """Set the table for print, with LaTeX's `booktabs`. The options are those of pandas.

        A mean and its interval share a cell, and the interval sets the digits. A whole table shows
        its main columns: select others, or name them in `columns`. With `float_format`,
        `formatters`, `header` or `column_format`, the columns stay as they are. Names are escaped
        unless `escape` is false.
        """
        table = pd.DataFrame(self)
        if (columns := options.pop("columns", None)) is not None:
            table = table[list(columns)]
        metric, text = (
            getattr(self, "attrs", {}).get("metric", "regret"),
            escaped if escape else str,
        )
        if options.keys() & {"float_format", "formatters", "header", "column_format"}:
            table = _with_names(table, lambda x: text(x) if isinstance(x, str) else x)
        else:
            table = table if columns is not None else main_columns(table, metric)
            table, alignment = typeset(table, metric, text, options.pop("index", True))
            options = {
                "index": False,
                "column_format": alignment,
                "multicolumn_format": "c",
            } | options
        return table.to_latex(buf, escape=False, **options)

    def to_csv(self, *arguments: object, **options: object) -> str | None:
        """As in pandas, but a name that a spreadsheet would run gets a leading apostrophe."""
        return self._for_spreadsheets().to_csv(*arguments, **options)

    def to_excel(self, *arguments: object, **options: object) -> None:
        """As `to_csv`."""
        self._for_spreadsheets().to_excel(*arguments, **options)

    def _for_spreadsheets(self) -> pd.DataFrame:
        return _with_names(pd.DataFrame(self), spreadsheet_safe)


def _with_names(table: pd.DataFrame, change: Callable[[Any], object]) -> pd.DataFrame:
    """With `change` applied wherever there may be text."""
    table = table.rename(index=change, columns=change).rename_axis(index=change, columns=change)
    return table.apply(lambda x: x if x.dtype.kind in "biuf" else x.map(change))


class SummaryColumn(_SafeExports, pd.Series):
    """A column or a row of the table."""

    @property
    def _constructor(self) -> type["SummaryColumn"]:
        return SummaryColumn

    @property
    def _constructor_expanddim(self) -> type["Summary"]:
        return Summary


class Summary(_SafeExports, pd.DataFrame):
    """A DataFrame in all else, and so are the parts that are selected from it."""

    _constructor_sliced = SummaryColumn

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary
