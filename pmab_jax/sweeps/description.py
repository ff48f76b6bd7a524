"""Saying what was simulated, and by what code, so that stored rows are never another's."""

import functools
import hashlib
import json
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.backends.devices import usable_devices
from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.core.identity import LONGEST_LISTED, UnidentifiableError, content, digest
from pmab_jax.core.types import Json
from pmab_jax.policies.catalogue import named_arguments
from pmab_jax.protocols import PeriodEstimator
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.grid import Grid

FORMAT_VERSION = 4


def describe(value: object, strict: bool = True) -> Json:
    """Plain data that tells `value` from any other. If not `strict`, a class's name may do."""
    try:
        if isinstance(value, Policy | PeriodEstimator):
            return named_arguments(value)
        if type(value) is PeriodicBandit:
            arrays = {"means": value.means, "periods": value.cycle_lengths, "sigma": value.sigma}
            return {"noise": value.noise, **{k: _describe_array(v) for k, v in arrays.items()}}
        if type(value) is ReplayBandit:
            noise = {} if value.noise == "none" else {"noise": value.noise}
            return {k: _describe_array(getattr(value, k)) for k in ("rewards", "sigma")} | noise
        if isinstance(value, list | tuple):
            return [describe(item, strict) for item in value]
        return content(value)
    except UnidentifiableError:
        if strict:
            raise
        return {"name" if isinstance(value, Policy) else "kind": type(value).__qualname__}


def describe_each(values: Mapping[str, object], strict: bool = True) -> dict[str, Json]:
    return {str(name): describe(value, strict) for name, value in values.items()}


def describe_sweep(
    settings: Mapping[str, object], grid: Grid, strict: bool = True
) -> dict[str, Any]:
    """Its specification, as folders and Datasets keep it."""
    described = grid.map(functools.partial(describe, strict=strict))
    return describe_each(settings, strict) | {"grid": described.values}


def _describe_array(array: ArrayLike) -> Json:
    array = np.asarray(array, "<f4")
    if array.size <= LONGEST_LISTED:
        return array.tolist()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


@functools.cache
def source_digest() -> str:
    """Changes with any release of this package, whether or not its version number does."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest([path.read_text(encoding="utf-8") for path in paths])[:12]


def versions() -> str:
    """All that decides how results round."""
    return f"{libraries()}, on {usable_devices()[0].device_kind}"


@functools.cache
def libraries() -> str:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    others = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    return f"pmab-jax {version('pmab-jax')} ({source_digest()}), {others}"


def provenance(specification: dict[str, Json], used: set[str]) -> dict[str, Json]:
    """The attributes that say what made a Dataset."""
    return {
        "format_version": FORMAT_VERSION,
        "specification": json.dumps(specification),
        "seed": specification["seed"],
        "versions": "; ".join(sorted(used or {libraries()})),
    }
