"""Keeping one job's save from erasing what another job saved to the same file."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# By real path, the checksum that each file had when an agent last loaded or saved it.
Checksums = dict[str, str]


def checksum_of(path: Path) -> Checksums:
    """Empty if there is no such file. A pipe has none, since reading would drain it."""
    if not path.is_file():
        return {}
    return {os.path.realpath(path): hashlib.sha256(path.read_bytes()).hexdigest()}


@contextlib.contextmanager
def unless_changed(path: Path, known: Checksums) -> Iterator[None]:
    """Raise if the file is not as it was known, and hold off other saves until the block ends."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            # The folder is locked, since a save replaces the file and a lock file would stay.
            folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
        if any(known.get(name, now) != now for name, now in checksum_of(path).items()):
            raise ValueError(
                f"{path} has changed since this agent loaded or saved it, and saving would erase "
                "that change. Load it again and observe the new rewards again, or save to another "
                "path. Nothing was changed."
            )
        yield
