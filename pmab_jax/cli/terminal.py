"""What the commands print."""

import itertools
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from pmab_jax.cli.options import Reading
from pmab_jax.files.tables import Table, read_table
from pmab_jax.files.text import printable


def read(file: Path, reading: Reading, aside: bool) -> Table:
    """Read `file`, and say what was done."""
    table = read_table(file, **reading.options)
    for note in table.notes:
        say(note, aside)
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


def interval(mean: float, margin: float) -> str:
    """A mean and its margin, to as many digits as the margin needs."""
    if not math.isfinite(mean):
        return str(mean)
    digits = max(0, 3 - math.floor(math.log10(abs(mean)))) if mean else 0
    if margin > 1e-6 * abs(mean):
        digits = max(digits, -math.floor(math.log10(margin)))
    return f"{mean:,.{digits}f}" + ("" if math.isnan(margin) else f" \u00b1 {margin:,.{digits}f}")


def unused(path: Path) -> Path:
    """A plot that nobody named must not replace a file."""
    names = (path.with_stem(f"{path.stem}-{i}") if i > 1 else path for i in itertools.count(1))
    return next(name for name in names if not name.exists())
