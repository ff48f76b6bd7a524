"""Pausing Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def garbage_kept() -> Iterator[None]:
    """Importing and tracing make so many objects that collecting takes a tenth of their time."""
    if not gc.isenabled():  # by the user, or by another thread that will turn it on again
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
