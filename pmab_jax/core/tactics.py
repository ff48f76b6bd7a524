"""Every choice that depends on the kind of device. None changes a result beyond rounding."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
from jax import lax

from pmab_jax.core.types import Tree


class Tactics(NamedTuple):
    """How to lay work out on one kind of device.

    Attributes:
        block: steps whose noise and means are prepared at once.
        unroll: steps in one turn of the innermost loop, across which kernels can be fused.
        known_trips: whether loops are compiled for their exact lengths. A GPU otherwise waits for
            the host on every turn; a CPU gains nothing, and would compile again for each horizon.
        together: whether runs of uneven cost advance side by side. A CPU gains only where turns
            are cheap and alike, and otherwise takes them one after another.
        ordered_scatter: whether a scatter adds in a fixed order. A GPU's atomic adds do not.
        spells_out: whether sums and maxima over a few rows take the form with the fewest kernels.
            A CPU would then compute their operands once for each reader.
        most_masked: the rows of a table up to which rewriting them all under a mask, in one kernel,
            beats writing the few that change.
        most_lanes: the widest chunk.
        chunk_bytes: what a chunk aims to stay under, where the device does not report its memory.
        whole_loops: whether one run's loop can be compiled as a single kernel.
    """

    block: int
    unroll: int
    known_trips: bool
    together: bool
    ordered_scatter: bool
    spells_out: bool
    most_masked: int
    most_lanes: int
    chunk_bytes: int
    whole_loops: bool = False


UNTRIED_JAX = (0, 13)  # the first version on which the hints of `core/kernels.py` were not tried
CPU = Tactics(32, 1, False, False, True, False, 0, 2048, 2**27, jax.__version_info__ < UNTRIED_JAX)
ACCELERATOR = Tactics(512, 8, True, True, False, True, 256, 65_536, 2**32)


_settled: ContextVar[Tactics | None] = ContextVar("tactics", default=None)


@contextlib.contextmanager
def settled_on(tactics: Tactics) -> Iterator[None]:
    """Where the device is known, `on_any_platform` need not trace the other one's choices."""
    token = _settled.set(tactics)
    try:
        yield
    finally:
        _settled.reset(token)


def tactics_for(device: jax.Device) -> Tactics:
    return CPU if device.platform == "cpu" else ACCELERATOR


def on_any_platform(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(tactics, *arguments)` for the platform that the caller is later compiled for.

    That need not be the one that traces it, as when a CPU host exports a program for CUDA.
    """
    if (settled := _settled.get()) is not None:
        return function(settled, *arguments)

    def branch(tactics: Tactics, *arguments: Tree) -> Tree:
        with settled_on(tactics):
            return function(tactics, *arguments)

    return lax.platform_dependent(
        *arguments,
        cpu=functools.partial(branch, CPU),
        default=functools.partial(branch, ACCELERATOR),
    )
