"""The `pmab` command."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

from pmab_jax.cli.advise import advise
from pmab_jax.cli.cache import clear_cache
from pmab_jax.cli.evaluate import evaluate
from pmab_jax.cli.options import with_shared_options
from pmab_jax.cli.periods import periods
from pmab_jax.cli.run import run
from pmab_jax.cli.sweep import sweep
from pmab_jax.core.importing import USERS_FILES
from pmab_jax.core.version import __version__
from pmab_jax.files.text import printable

app = typer.Typer(
    help="Simulate bandits whose rewards repeat with the seasons.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (run, periods, advise, evaluate, sweep):
    app.command()(with_shared_options(command))
app.command()(clear_cache)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"pmab-jax {__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Show the version."
)


@app.callback()
def _before_any_command(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)


def command_line() -> None:
    """`main`, in a process of its own. Collecting the libraries' objects would take a second."""
    gc.freeze()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    main()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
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
    except Exception as error:
        if (place := _users_line(error)) is None:
            raise
        cause = printable(str(error).partition("\n")[0])
        sys.exit(
            f"Error in {place}: {type(error).__name__}: {cause} (check_policy and check_bandit "
            f"test a class)."
        )


def _users_line(error: Exception) -> str | None:
    """Where a fault arose, if that is in a module that was named as module:Class."""
    frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename in USERS_FILES]
    return f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else None
