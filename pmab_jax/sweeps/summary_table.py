"""The DataFrame that `compare` returns, whose exports keep policies' names as text."""

import os
import re
from pathlib import Path
from typing import IO

import pandas as pd

from pmab_jax.core.types import FilePath
from pmab_jax.files.text import spreadsheet_safe


class _SafeExports:
    def to_csv(self, *arguments: object, **options: object) -> str | None:
        """As in pandas, but a name that a spreadsheet would run gets a leading apostrophe."""
        return self._for_spreadsheets().to_csv(*arguments, **options)

    def to_excel(self, *arguments: object, **options: object) -> None:
        """As `to_csv`."""
        self._for_spreadsheets().to_excel(*arguments, **options)

    def _for_spreadsheets(self) -> pd.DataFrame:
        plain = pd.DataFrame(self).rename(index=spreadsheet_safe, columns=spreadsheet_safe)
        plain = plain.rename_axis(index=spreadsheet_safe, columns=spreadsheet_safe)
        return plain.apply(lambda x: x if x.dtype.kind in "biuf" else x.map(spreadsheet_safe))


class ComparisonColumn(_SafeExports, pd.Series):
    """A column or a row of the table."""

    @property
    def _constructor(self) -> type["ComparisonColumn"]:
        return ComparisonColumn

    @property
    def _constructor_expanddim(self) -> type["ComparisonTable"]:
        return ComparisonTable


class ComparisonTable(_SafeExports, pd.DataFrame):
    """A DataFrame in all else, and so are the parts that are selected from it."""

    _constructor_sliced = ComparisonColumn

    @property
    def _constructor(self) -> type["ComparisonTable"]:
        return ComparisonTable

    def to_latex(
        self, buf: FilePath | IO[str] | None = None, *, escape: bool = True, **options: object
    ) -> str | None:
        """As in pandas, but names are escaped unless `escape` is false."""
        text = super().to_latex(escape=escape, **options)
        if escape:
            # After the end of a row, LaTeX reads a bracket or a star as an option. In its default
            # font encoding, it prints <, > and | as other signs.
            head, rule, body = text.partition("\\toprule")
            body = re.sub(r"(?m)^([\[*])", r"{\1}", body)
            for sign, name in (("<", "less"), (">", "greater"), ("|", "bar")):
                body = body.replace(sign, f"\\text{name}{{}}")
            text = head + rule + body
        if buf is None:
            return text
        if isinstance(buf, str | os.PathLike):
            Path(buf).expanduser().write_text(text, str(options.get("encoding") or "utf-8"))
        else:
            buf.write(text)
        return None
