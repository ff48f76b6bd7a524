"""Pausing Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def garbage_kept(is_lasting: bool = False) -> Iterator[None]:
    """Importing, tracing and planning make so many objects that collecting them slows each.

    If they will last, as modules do, they join the oldest generation without being searched.
    """
    if not gc.isenabled():  # by the user, or by another thread that will turn it on again
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if is_lasting and not gc.get_freeze_count():  # what the user froze must stay so
            gc.freeze()
            gc.unfreeze()
        gc.enable()
