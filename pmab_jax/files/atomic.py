"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import stat
import sys
import uuid
from pathlib import Path
from typing import BinaryIO

from pmab_jax.core.types import FilePath

PARTIAL_SUFFIX = ".pmab-partial"


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace the file at `path`, or the one that it links to, keeping its owner and mode."""
    try:
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            Path(path).write_bytes(content)  # a pipe or a device must not be replaced
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror}. Nothing that was saved before is lost"
        raise OSError(error.errno, reason) from None


def _replace(target: Path, content: bytes) -> None:
    for leftover in target.parent.glob(f".*{PARTIAL_SUFFIX}"):
        _remove_if_abandoned(leftover)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    old = target.stat() if os.path.lexists(target) else None
    try:
        # Private from the start, so that nobody can open it before its mode is set.
        mode = 0o666 if old is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with contextlib.suppress(OSError):  # some file systems have no locks
                _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if old is not None:
                _copy_access(old, partial)
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _remove_if_abandoned(partial: Path) -> None:
    """A writer locks its file before the first byte, and the lock ends with its process."""
    with contextlib.suppress(OSError):
        if partial.stat().st_size:
            with open(partial, "r+b") as file:
                _lock(file)
            partial.unlink()


def _lock(file: BinaryIO) -> None:
    """Windows needs none, since it refuses to remove a file that is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _copy_access(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # only root may give a file away
                os.chown(path, owner, group)
    # Rights that were meant for one group must not pass to another.
    withheld = 0 if path.stat().st_gid == old.st_gid else stat.S_IRWXG
    os.chmod(path, stat.S_IMODE(old.st_mode) & ~withheld)
