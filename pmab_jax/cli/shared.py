"""Options and output that the commands share."""

import csv
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from pmab_jax.files.tables import OPTIONS, Table, read_table
from pmab_jax.files.text import printable


def _reading(description: str, *names: str) -> Any:
    return typer.Option(
        *names, help=description, rich_help_panel="Reading the file", show_default=False
    )


Columns = Annotated[str | None, typer.Option(help="The arms to read, as A,B.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON; notes go to standard error.")]
Time = Annotated[str | None, _reading("The time column, or none to take rows as they come.")]
Arm = Annotated[str | None, _reading("In long form, the column that names the arms.")]
Reward = Annotated[str | None, _reading("In long form, the column of rewards.")]
Header = Annotated[bool | None, _reading("Whether there is a header.", "--header/--no-header")]
Delimiter = Annotated[str | None, _reading("One character, tab or space.")]
Decimal = Annotated[str | None, _reading("The decimal mark: . or ,")]
DateOrder = Annotated[str | None, _reading("dmy, mdy or ymd.")]
Encoding = Annotated[str | None, _reading("Such as utf-8 or cp1252.")]
Sheet = Annotated[str | None, _reading("The sheet of a workbook.")]
EmptyRows = Annotated[str, _reading("keep or drop empty rows when there is no time column.")]


def read(file: Path, context: typer.Context) -> Table:
    """Read `file` with the command's reading options, and say what was done."""
    columns = context.params["columns"]
    names = (
        None
        if columns is None
        else [x.strip() for x in next(csv.reader([columns], skipinitialspace=True), [])]
    )
    table = read_table(file, names, **{name: context.params[name] for name in OPTIONS})
    for note in table.notes:
        say(note, context.params["json"])
    return table


def say(text: str, aside: bool = False) -> None:
    """Print a line of plain text; to standard error when it is an aside to JSON."""
    print(printable(text), file=sys.stderr if aside else sys.stdout, flush=True)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = RichTable()
    for heading in headings:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def check_plot_path(path: Path | None) -> None:
    """Fail before the work rather than after it."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf; got {path}.")
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"Cannot write a plot to {path}: give a file in a folder that exists.")
