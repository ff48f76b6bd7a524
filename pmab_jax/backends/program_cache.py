"""Compiled programs on disk, for later processes. Nothing that goes wrong here is an error.

A program is named by its traced text and by what compiles it, so none is ever stale.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from pmab_jax.core.streams import raw_numbers

MOST_BYTES = 2**28
_SUFFIX = "-cache"  # JAX's entries end so too, so those that earlier releases left here also go

# JAX 0.12.2 compares an array's default layout by identity, but pickles it as a copy. What a stored
# program returns would then match no other array, and `jax.grad` would fail. So it goes by name.
_layout = getattr(jax.core.ShapedArray((), np.float32), "layout", None)
if repr(_layout) == "AutoLayout":
    copyreg.pickle(type(_layout), repr)


def cache_folder() -> Path:
    return Path(os.environ.get("PMAB_CACHE_DIR") or platformdirs.user_cache_path("pmab-jax"))


def clear_cache() -> int:
    """Delete the compiled programs that are kept on disk.

    They are in the folder `PMAB_CACHE_DIR`, or else under `pmab-jax` in the user's cache folder.

    Returns:
        The number of bytes freed.
    """
    return _trim(cache_folder(), 0)


def entry_name(lowered: jax.stages.Lowered, options: object, device: jax.Device) -> str | None:
    """None for a program that its text does not determine, such as one that calls back."""
    text = lowered.as_text()
    # A newer JAX keeps the arrays that a program captures beside its text.
    count = text.partition("@main(")[2].partition("\n")[0].count("jax.const")
    captured = getattr(getattr(lowered, "_lowering", None), "const_args", ()) if count else ()
    if "callback" in text or len(captured) != count:
        return None
    settings = sorted((k, str(x)) for k, x in jax.config.values.items() if "cache" not in k)
    compiler = jax.__version__, jaxlib.__version__, sys.version, os.environ.get("XLA_FLAGS", "")
    machine = device.id, device.device_kind, device.client.platform_version, _processor()
    digest = hashlib.sha256(f"{text}{options}{settings}{compiler}{machine}".encode())
    for array in captured:
        digest.update(raw_numbers(array).tobytes())
    return digest.hexdigest()


def load(name: str | None, device: jax.Device) -> jax.stages.Compiled | None:
    if name and (folder := usable_folder()) and (content := read_entry(folder, name)):
        with contextlib.suppress(Exception):  # it is compiled and stored again
            code, given, returned = pickle.loads(content)
            restore = serialize_executable.deserialize_and_load
            return restore(code, given, returned, device.client, [device])
    return None


def store(name: str | None, compiled: jax.stages.Compiled) -> None:
    # What JAX's own cache hands out loses its machine code when it is stored a second time.
    if name and (folder := usable_folder()) and not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(Exception):  # not every program or device allows it
            write_entry(folder, name, pickle.dumps(serialize_executable.serialize(compiled)))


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


@functools.cache
def _processor() -> list[str]:
    """The machines of a cluster may share a home folder, and differ in their instructions."""
    try:
        facts = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    wanted = ("model", "cpu family", "flags", "Features", "CPU ")
    return [platform.machine(), *(line for line in facts.splitlines() if line.startswith(wanted))]
