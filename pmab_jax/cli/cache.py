"""Spending less on compiling: a cache between commands, and haste for small jobs."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**28
_DAMAGE = "Error (reading|writing) persistent compilation cache entry"


@contextlib.contextmanager
def compilation_cache(is_wanted: bool) -> Iterator[None]:
    """JAX's own cache, in the user's cache folder. Nothing that goes wrong with it is an error."""
    is_taken = bool(jax.config.values["jax_compilation_cache_dir"])
    folder = _private_folder() if is_wanted and not is_taken else None
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    faults, show = [], warnings.showwarning

    def note(message: object, *details: object) -> None:
        if "persistent compilation cache entry" not in str(message):
            return show(message, *details)  # type: ignore[arg-type]
        faults.append(message)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _DAMAGE)
            warnings.showwarning = note  # type: ignore[assignment]
            yield
    finally:
        # JAX never replaces an entry, so a damaged one would be compiled again for ever.
        _trim(folder, 0 if faults else MOST_BYTES)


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


def _private_folder() -> Path | None:
    """The cache holds machine code, so a folder that others can write to is not used."""
    folder = platformdirs.user_cache_path("pmab-jax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    is_own = not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )
    return folder if is_own and os.access(folder, os.W_OK) else None


def _trim(folder: Path, most: int) -> None:
    """Keep the entries that were used last."""
    with contextlib.suppress(OSError):
        entries, total = {path: path.stat() for path in folder.glob("*-cache")}, 0
        for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
            total += entries[path].st_size
            if total > most or not most:
                path.unlink(missing_ok=True)


@contextlib.contextmanager
def hasty_compiling(is_small_job: bool) -> Iterator[None]:
    """For a small job, compile twice as fast to code that runs a few times slower.

    Enter it before JAX's first computation, when XLA reads its flags.
    """
    if not is_small_job:
        yield
        return
    flags, was_hasty = (
        os.environ.get("XLA_FLAGS", ""),
        jax.config.values["jax_disable_most_optimizations"],
    )
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", was_hasty)
        os.environ["XLA_FLAGS"] = flags
