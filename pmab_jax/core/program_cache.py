"""Compiled programs on disk, for later processes. Nothing that goes wrong here is an error."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 2**28
_SUFFIX = "-cache"  # JAX's entries end so too, so those that earlier releases left here also go


def cache_folder() -> Path:
    return Path(os.environ.get("PMAB_CACHE_DIR") or platformdirs.user_cache_path("pmab-jax"))


def clear_cache() -> int:
    """Delete the compiled programs that are kept on disk.

    They are in the folder `PMAB_CACHE_DIR`, or else under `pmab-jax` in the user's cache folder.

    Returns:
        The number of bytes freed.
    """
    return _trim(cache_folder(), 0)


def usable_folder() -> Path | None:
    """The cache holds machine code, so a folder that others can write to is not used."""
    if os.environ.get("PMAB_NO_CACHE"):
        return None
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the latter if the user has no home
        return None


def read_entry(folder: Path, name: str) -> bytes | None:
    """None if it is missing, torn or not the user's own."""
    path = folder / (name + _SUFFIX)
    try:
        with path.open("rb") as file:
            checksum, content = file.read(32), file.read()
            if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(name, content):
                return None
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return content


def write_entry(folder: Path, name: str, content: bytes) -> None:
    """Renamed into place, so that no other process reads a part of it."""
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(f".partial{_SUFFIX}", dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, folder / (name + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
    _trim(folder, MOST_BYTES)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # on Windows, the user's cache folder is private already
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _trim(folder: Path, most: int) -> int:
    """Keep the entries that were used last, and return the bytes freed."""
    entries, total, freed = {}, 0, 0
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in filter(lambda x: x.name.endswith(_SUFFIX), listing):
            with contextlib.suppress(OSError):  # another process may have deleted it
                entries[entry.path] = entry.stat()
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > most or not most:
            with contextlib.suppress(OSError):
                os.unlink(path)
                freed += entries[path].st_size
    return freed
