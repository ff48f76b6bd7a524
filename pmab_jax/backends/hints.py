"""The few helpers through which a policy or a bandit may ask for speed. None changes a value."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from pmab_jax.backends.devices import DeviceProfile, on_any_platform
from pmab_jax.core.arrays import FEW_ROWS

Answer = TypeVar("Answer")


def either(
    skipping: Callable[..., Answer], masked: Callable[..., Answer], *arguments: PyTree
) -> Answer:
    """One of two equal functions: the first leaves out needless work, and the second masks it.

    Skipping suits a device that plays one run at a time, and masking one that plays thousands.
    """
    return on_any_platform(
        lambda profile, *given: (masked if profile.together else skipping)(*given), *arguments
    )


def barrier(values: Answer) -> Answer:
    """A fusion barrier: `values` are stored, and not computed again inside each reader."""
    return unfused(lambda same: same, values)


def unfused(function: Callable[..., Answer], *arguments: PyTree) -> Answer:
    """`function(*arguments)` between two fusion barriers. It must use every argument."""

    def on_device(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        return (kept_as_a_call(function) if profile.fuses_loops else function)(*arguments)

    return on_any_platform(on_device, *arguments)


def ordered_sum(values: Array) -> Array:
    """A sum along the first axis, rounded alike whatever the other axes' sizes.

    On an accelerator that holds only for a few rows: more would cost a kernel for each halving.
    """

    def pairwise(values: Array) -> Array:
        while len(values) > 1:
            if len(values) % 2:
                values = jnp.concatenate([values, jnp.zeros_like(values[:1])])
            half = len(values) // 2
            values = values[:half] + values[half:]
        return values[0]

    is_short = len(values) <= FEW_ROWS
    return pairwise(values) if is_short else either(pairwise, lambda x: x.sum(axis=0), values)


def kept_as_a_call(function: Callable[..., Answer], **attributes: str) -> Callable[..., Answer]:
    """These attributes are XLA's own, and no promised interface."""

    def call(*arguments: PyTree) -> Answer:
        # XLA splits a call's last operation among threads if it is large, which fails to link
        # inside a kernel. With a spare output, the last operation only gathers the outputs.
        answer, _ = jax.jit(lambda *given: (function(*given), 0))(*arguments)
        # XLA reads the attributes from the call. JAX can only set them on a value, from which they
        # pass to the operation that made it, so they are set on the call's first output.
        (first, *rest), structure = jax.tree.flatten(answer)
        first = set_xla_metadata(first, inlineable="false", **attributes)
        return jax.tree.unflatten(structure, [first, *rest])

    return call
