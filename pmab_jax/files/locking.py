"""One writer at a time in a folder."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

LOCK_NAME = "pmab.lock"


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and wait until no other process or thread writes to it.

    The operating system holds the lock, so it ends with its process. The empty file stays: were it
    removed, two writers could each lock a file of that name.
    """
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder.absolute() / LOCK_NAME, preserve_lock_file=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        logging.getLogger("pmab_jax").warning("Waiting for another writer of %s to end.", folder)
        lock.acquire(poll_interval=0.25)
    try:
        yield
    finally:
        lock.release()
