"""All that the report and the kernel take from inside the package."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from pmab_jax.backends import devices
from pmab_jax.core.arrays import Sum as Sum
from pmab_jax.core.machine import cores as cores
from pmab_jax.core.normal import to_normal
from pmab_jax.core.streams import NOISE, Stream, run_stream
from pmab_jax.policies.catalogue import POLICIES as POLICIES

RESULT_SUFFIX = ".nc"  # of the files that a sweep renames into its folder
_SHIPPED = devices.ACCELERATOR


def use_accelerator_profile(changes: Mapping[str, Any]) -> None:
    """Have this process use an accelerator's loops on its device, even if that is a CPU.

    `changes` may replace `block`, `unroll` and `most_runs`, and add to `compiler_options`.
    """
    options = (*_SHIPPED.compiler_options, *changes.get("compiler_options", ()))
    # The package drops an option that XLA does not know, and a candidate would then not be timed.
    jax.jit(lambda: 0).lower().compile(dict(options))  # type: ignore[arg-type]
    profile = _SHIPPED._replace(**{**changes, "compiler_options": options})
    name = "CPU" if jax.default_backend() == "cpu" else "ACCELERATOR"
    if getattr(devices, name) != profile:
        setattr(devices, name, profile)
        jax.clear_caches()  # what was traced holds the former profile's choices


def noise_keys(key: Array, runs: Array) -> tuple[Array, Array]:
    """The two words of each run's Threefry key for the rewards' noise."""
    return run_stream(key, runs, NOISE)


def normal_draws(high: Array, low: Array, t: Array) -> Array:
    """The standard normal draw that `simulate` makes at step t, from each of `noise_keys`."""
    return to_normal(Stream(high, low).uniform(t))
