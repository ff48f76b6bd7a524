"""What commands do about compiling: the cache's switch, and timing it."""

import contextlib
import os
import time
from collections.abc import Iterator

import jax

from pmab_jax.backends import program_cache
from pmab_jax.files.text import printable


def clear_cache() -> None:
    """Delete the compiled programs that are kept on disk."""
    freed, folder = program_cache.clear_cache(), program_cache.cache_folder()
    print(f"Freed {freed / 1e6:,.1f} MB in {printable(folder)}.")


@contextlib.contextmanager
def compilation_cache(is_wanted: bool) -> Iterator[None]:
    if is_wanted or os.environ.get("PMAB_NO_CACHE"):
        yield
        return
    os.environ["PMAB_NO_CACHE"] = "1"
    try:
        yield
    finally:
        del os.environ["PMAB_NO_CACHE"]


@contextlib.contextmanager
def compiling_time() -> Iterator[list[float]]:
    """Yields a list that ends up holding the seconds in which any thread compiled, and the rest."""
    spans, seconds, start = [], list[float](), time.time()

    def note(event: str, start_time: float, end_time: float, **_: object) -> None:
        if "/compile/" in event:
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    compiling, reached = 0.0, start
    for begin, end in sorted(spans):
        compiling, reached = compiling + max(end - max(begin, reached), 0), max(reached, end)
    seconds += [compiling, time.time() - start - compiling]
