"""Every choice that depends on the kind of device. None changes a result beyond rounding."""

import contextlib
import functools
import logging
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
        most_runs: the widest batch.
        batch_bytes: what a batch aims to stay under, where the device does not report its memory.
        fuses_loops: whether a loop can be compiled as a single kernel.
        compiler_options: what XLA is told for each of the package's programs.
    """

    block: int
    unroll: int
    known_trips: bool
    together: bool
    most_runs: int
    batch_bytes: int
    fuses_loops: bool
    compiler_options: Options


UNTRIED_JAX = (0, 13)  # the first version on which the hints of `hints.py` were not tried
CPU = DeviceProfile(
    block=48,  # LLVM unrolls a loop of 32, and then does not vectorise it
    unroll=1,
    known_trips=False,
    together=False,
    most_runs=2048,
    batch_bytes=2**27,
    fuses_loops=True,
    compiler_options=(
        ("xla_cpu_prefer_vector_width", 512),  # bits, where there are so many
        ("xla_backend_optimization_level", 2),  # more unrolling would leave short rows scalar
        # Batches have threads of their own. In JAX 0.11, FFTs that wait for XLA's can deadlock.
        ("xla_cpu_multi_thread_eigen", False),
    ),
)
ACCELERATOR = DeviceProfile(
    block=512,
    unroll=8,
    known_trips=True,
    together=True,
    most_runs=65_536,
    batch_bytes=2**32,
    fuses_loops=False,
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
    return _cpu() if device.platform == "cpu" else ACCELERATOR


def host() -> jax.Device:
    """The default device if it is a CPU, or JAX was started without one; otherwise the CPU."""
    device, platforms = default_device(), jax.config.values["jax_platforms"] or "cpu"
    is_apart = device.platform != "cpu" and "cpu" in platforms
    return jax.local_devices(backend="cpu")[0] if is_apart else device


def usable_devices() -> list[jax.Device]:
    """The caller's `jax.default_device` if it set one, or else all the local devices."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def default_device() -> jax.Device:
    return usable_devices()[0]


def _cpu() -> DeviceProfile:
    if jax.__version_info__ < UNTRIED_JAX:
        return CPU
    _tell_of_untried(jax.__version__)
    return CPU._replace(fuses_loops=False)


@functools.cache
def _tell_of_untried(version: str) -> None:
    logging.getLogger("pmab_jax").warning(
        f"pmab-jax has not been tried on JAX {version}, so it compiles no loop as one kernel, and "
        "a few runs on a CPU are several times slower. Upgrade pmab-jax, or install "
        f'"jax<{".".join(map(str, UNTRIED_JAX))}".'
    )


def on_any_platform(function: Callable[..., Answer], *arguments: PyTree) -> Answer:
    """`function(profile, *arguments)` for the platform that the caller is later compiled for.

    That need not be the one that traces it, as when a CPU host exports a program for CUDA.
    """
    if (settled := _settled.get()) is not None:
        return function(settled, *arguments)
    if not is_traced(probe := lax.iota("int32", 1)):
        # Outside `jit` the device is known, and a branch or a hint would compile at every call.
        profile = profile_for(next(iter(probe.devices())))
        return function(profile._replace(fuses_loops=False), *arguments)

    def branch(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        with settled_on(profile):
            return function(profile, *arguments)

    return lax.platform_dependent(
        *arguments,
        cpu=functools.partial(branch, _cpu()),
        default=functools.partial(branch, ACCELERATOR),
    )
