"""How much time a CPU's compiler spends on a program."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Literal

import jax

from pmab_jax.core.devices import profile_for

Haste = Literal["never", "none", "some", "most"]
Options = tuple[tuple[str, bool | int | str], ...]

# Until JAX 0.11, XLA has an older code generator for CPUs, which compiles in half the time.
_OLD_GENERATOR: dict[str, bool | int | str] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    if jax.__version_info__ < (0, 11)
    else {}
)
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_small_job = threading.Event()


def compiler_options(haste: Haste, device: jax.Device) -> Options:
    """XLA's options for a program.

    With "some" haste it unrolls less, which saves a third and runs as fast, but lets the order of a
    short sum change with the batch's width. "most" is for a program that takes far longer to
    compile than to run. "never" is "some" even within `hasty_compiling`.
    """
    if device.platform != "cpu":
        return profile_for(device).compiler_options
    options = dict(_OLD_GENERATOR) if haste == "most" else {}
    options |= dict(profile_for(device).compiler_options)
    if _small_job.is_set() and haste != "never":
        options |= _OLD_GENERATOR | _UNOPTIMISED
    elif haste != "none" and not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 2
    flags = os.environ.get("XLA_FLAGS", "")  # a user's own choices come first
    return tuple((name, value) for name, value in options.items() if name not in flags)


@contextlib.contextmanager
def hasty_compiling(is_small_job: bool) -> Iterator[None]:
    """For a small job, all threads compile twice as fast to code that runs a few times slower."""
    if is_small_job:
        _small_job.set()
    try:
        yield
    finally:
        _small_job.clear()
