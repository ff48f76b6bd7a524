"""Every choice that depends on the kind of device. None changes a result beyond rounding."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from pmab_jax.core.checks import is_traced

Answer = TypeVar("Answer")
Options = tuple[tuple[str, bool | int | str], ...]


class DeviceProfile(NamedTuple):
    """How to lay work out on one kind of device.

    Attributes:
        block: steps whose noise and means are prepared at once.
        unroll: steps in one iteration of the innermost loop, across which kernels can be fused.
        known_trips: whether loops are compiled for their exact lengths. A GPU otherwise waits for
            the host at every iteration; a CPU gains nothing, and would compile for each horizon.
        together: whether runs of uneven cost advance side by side. A CPU gains only where
            iterations are cheap and alike, and otherwise plays the runs one after another.
        ordered_scatter: whether a scatter adds in a fixed order. A GPU's atomic adds do not.
        spells_out: whether sums and maxima over a few rows take the form with the fewest kernels.
            A CPU would then compute their operands once for each reader.
        most_masked: the rows of a table, or the numbers in one, up to which rewriting all rows
            under a mask, in one kernel, beats writing the few that change.
        most_runs: the widest batch.
        batch_bytes: what a batch aims to stay under, where the device does not report its memory.
        whole_loops: whether one run's loop can be compiled as a single kernel.
        compiler_options: what XLA is told for each of the package's programs.
        in_kernel: whether the step being traced is meant for such a kernel, where an operation
            costs no dispatch.
    """

    block: int
    unroll: int
    known_trips: bool
    together: bool
    ordered_scatter: bool
    spells_out: bool
    most_masked: int
    most_runs: int
    batch_bytes: int
    whole_loops: bool
    compiler_options: Options
    in_kernel: bool = False


VECTOR_LANES = 16  # a CPU vectorises only along the last axis, so a shorter one wastes some
UNTRIED_JAX = (0, 13)  # the first version on which the hints of `core/kernels.py` were not tried
CPU = DeviceProfile(
    block=48,  # LLVM unrolls a loop of 32, and then does not vectorise it
    unroll=1,
    known_trips=False,
    together=False,
    ordered_scatter=True,
    spells_out=False,
    most_masked=0,
    most_runs=2048,
    batch_bytes=2**27,
    whole_loops=jax.__version_info__ < UNTRIED_JAX,
    compiler_options=(("xla_cpu_prefer_vector_width", 512),),  # bits, where there are so many
)
ACCELERATOR = DeviceProfile(
    block=512,
    unroll=8,
    known_trips=True,
    together=True,
    ordered_scatter=False,
    spells_out=True,
    most_masked=256,
    most_runs=65_536,
    batch_bytes=2**32,
    whole_loops=False,
    # XLA would choose among kernels by timing them, so sums would differ between processes.
    compiler_options=(("xla_gpu_autotune_level", 0),),
)


_settled: ContextVar[DeviceProfile | None] = ContextVar("profile", default=None)


@contextlib.contextmanager
def settled_on(profile: DeviceProfile) -> Iterator[None]:
    """Where the device is known, `on_any_platform` need not trace the other one's choices."""
    token = _settled.set(profile)
    try:
        yield
    finally:
        _settled.reset(token)


def profile_for(device: jax.Device) -> DeviceProfile:
    return CPU if device.platform == "cpu" else ACCELERATOR


def on_any_platform(function: Callable[..., Answer], *arguments: PyTree) -> Answer:
    """`function(profile, *arguments)` for the platform that the caller is later compiled for.

    That need not be the one that traces it, as when a CPU host exports a program for CUDA.
    """
    if (settled := _settled.get()) is not None:
        return function(settled, *arguments)
    if not is_traced(probe := lax.iota("int32", 1)):
        # Outside `jit` the device is known, and a branch or a hint would compile at every call.
        return function(profile_for(probe.device)._replace(whole_loops=False), *arguments)

    def branch(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        with settled_on(profile):
            return function(profile, *arguments)

    return lax.platform_dependent(
        *arguments,
        cpu=functools.partial(branch, CPU),
        default=functools.partial(branch, ACCELERATOR),
    )
