"""Options that several commands take, each declared once."""

import csv
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from pmab_jax.cli.cache import compilation_cache
from pmab_jax.files.tables import read_table

Json = Annotated[bool, typer.Option("--json", help="Print JSON; notes go to standard error.")]
Command = Callable[..., None]


def _reading(kind: type, description: str, *names: str) -> object:
    option = typer.Option(
        *names, help=description, rich_help_panel="Reading the file", show_default=False
    )
    return Annotated[kind | None, option]


_READING = {
    "columns": _reading(str, "The arms to read, as A,B."),
    "time": _reading(str, "The time column, or Date,Clock; none takes rows as they come."),
    "arm": _reading(str, "In long form, the columns that name the arms, as A or A,B."),
    "reward": _reading(str, "In long form, the column of rewards."),
    "header": _reading(bool, "Whether there is a header.", "--header/--no-header"),
    "delimiter": _reading(str, "One character, tab or space."),
    "decimal": _reading(str, "The decimal mark: . or ,"),
    "date_order": _reading(str, "dmy, mdy or ymd."),
    "encoding": _reading(str, "Such as utf-8 or cp1252."),
    "sheet": _reading(str, "The sheet of a workbook, or the file in a zip archive."),
    "empty_rows": _reading(str, "keep or drop empty rows when there is no time column."),
    "transpose": _reading(bool, "Whether each row is a series.", "--transpose/--no-transpose"),
    "missing": _reading(str, "Words or numbers that mean no value, as -999,closed."),
    "skip": _reading(int, "Lines at the top to pass over."),
}
_CACHE = Annotated[
    bool,
    typer.Option(
        "--cache/--no-cache", help="Keep compiled code for next time; or set PMAB_NO_CACHE."
    ),
]


class Reading(NamedTuple):
    """The options for reading a file that were given, as keywords of `read_table`."""

    options: dict[str, Any]


def with_shared_options(command: Command) -> Command:
    """Add `--no-cache`; and to a command with a `reading` argument, the options that fill it."""
    signature = inspect.signature(command)
    reads = "reading" in signature.parameters
    defaults = {name: x.default for name, x in inspect.signature(read_table).parameters.items()}
    added = [(name, kind, defaults[name]) for name, kind in _READING.items() if reads]

    @functools.wraps(command)
    def run(cache: bool, **given: Any) -> None:
        options = {
            name: value for name, _, default in added if (value := given.pop(name)) != default
        }
        if "columns" in options:
            cells = next(csv.reader([options["columns"]], skipinitialspace=True), [])
            options["columns"] = [cell.strip() for cell in cells]
        with compilation_cache(cache):
            command(**given, **({"reading": Reading(options)} if reads else {}))

    parameters = [x for x in signature.parameters.values() if x.name != "reading"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, kind, default in [*added, ("cache", _CACHE, True)]
    ]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {x.name: x.annotation for x in parameters}
    return run
