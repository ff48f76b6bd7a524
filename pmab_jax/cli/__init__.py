"""The `pmab` command."""

import os
import sys

import typer

from pmab_jax.cli.periods import periods
from pmab_jax.cli.run import run
from pmab_jax.cli.sweep import sweep
from pmab_jax.files.text import printable

app = typer.Typer(
    help="Simulate bandits whose rewards repeat with the seasons.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (run, periods, sweep):
    app.command()(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except SystemExit as stop:
        if stop.code == 130:
            # Compiled code cannot be interrupted, and a normal exit would wait for it.
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)
        raise
    except MemoryError:
        sys.exit("Error: out of memory. Use fewer runs, or a smaller table.")
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {printable(error)}")
