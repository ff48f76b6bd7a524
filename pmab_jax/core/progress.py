"""One progress bar for every long computation."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

Progress = Callable[[float], None]  # is told of work as it is done


@contextmanager
def progress_bar(label: str, total: int, shown: bool | None) -> Iterator[Progress]:
    """Yields a function that advances the bar. `shown=None` shows it in terminals and notebooks."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if shown is None else shown):
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left"),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        with _watching_compiles(
            lambda now: bar.update(task, description="compiling" if now else label)
        ):
            yield lambda done: bar.advance(task, done)


@contextmanager
def _watching_compiles(tell: Callable[[bool], None]) -> Iterator[None]:
    """Tells whether any thread is tracing or compiling, whenever one starts or stops."""
    under_way, lock = 0, threading.Lock()

    def count(change: int, event: str, *_: float, **__: str | int) -> None:
        nonlocal under_way
        if "/compile/" in event:
            with lock:
                under_way = max(under_way + change, 0)
                tell(under_way > 0)

    # JAX reports the start of such work as a scalar, and its end as a duration.
    started, ended = functools.partial(count, 1), functools.partial(count, -1)
    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(ended)
