"""`pmab sweep`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import jax
import typer

from pmab_jax.backends.devices import host
from pmab_jax.cli import terminal
from pmab_jax.plots.study import save_study_figures
from pmab_jax.sweeps.executors import Executor
from pmab_jax.sweeps.specification import read_specification
from pmab_jax.sweeps.study import papers_default, run_study

MOST_ROWS = 12


def sweep(
    spec: Annotated[Path, typer.Argument(help="A TOML specification.")],
    out: Annotated[Path, typer.Option(help="A new folder, or this sweep's own to resume.")],
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
) -> None:
    """Run a sweep from a file, and write its results, a summary and plots."""
    # The caller of a cluster leaves its own accelerator to the workers.
    with nullcontext() if scheduler is None else jax.default_device(host()):
        _sweep(spec, out, scheduler)


def _sweep(spec: Path, out: Path, scheduler: str | None) -> None:
    import pandas as pd

    specification = read_specification(spec)
    for note in specification.notes:
        terminal.say(note)
    with nullcontext() if scheduler is None else _connect(scheduler) as executor:
        data, summary, written = run_study(specification, out, executor)
    written += save_study_figures(data, specification.arguments["bandit"], out)
    if "valid" in summary:
        invalid = summary[~summary.valid]
        if len(invalid) == len(summary):
            raise ValueError(f"No point is valid. The first: {invalid.reason.iloc[0]}")
        if len(invalid):
            terminal.say(f"{len(invalid)} points are invalid. The first: {invalid.reason.iloc[0]}")
        order = "regret" if "regret" in summary else "identified"
        summary = summary[summary.valid].sort_values(
            order, ascending=order == "regret", kind="stable"
        )
        terminal.say(f"The best {min(len(summary), MOST_ROWS)} of {len(summary)} points:")
        summary = summary.head(MOST_ROWS)
        if (default := papers_default(specification, summary.index[0])) is not None:
            notes = [""] * len(summary) + ["the paper's default"]
            summary = pd.concat(
                [summary, default[list(summary.columns.intersection(default.columns))]]
            ).assign(note=notes)
        summary = summary.drop(columns=["valid", "reason"])
    rows = summary.itertuples(index=False)
    terminal.show_table(
        list(summary),
        ([f"{x:.5g}" if isinstance(x, float) else str(x) for x in row] for row in rows),
    )
    terminal.say(f"Wrote {', '.join(path.name for path in written)} to {out}.")


def _connect(address: str) -> Executor:
    try:
        from dask.distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install ".[dask]" in the clone.') from None
    # xarray would ask a default client's scheduler for a lock on the results, and fail.
    return Client(address, set_as_default=False)
