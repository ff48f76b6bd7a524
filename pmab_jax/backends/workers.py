"""Spreading work over every core and local device, under the caller's JAX settings."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
from jaxtyping import PyTree

from pmab_jax.backends.devices import profile_for, settled_on, usable_devices
from pmab_jax.core.machine import cores

Item = TypeVar("Item")
Answer = TypeVar("Answer")

IN_FLIGHT = 2  # batches on one accelerator, so that it works while the host prepares the next
LEAST_CLAIMED = 2**28  # bytes
POLL = 0.1  # seconds

# JAX keeps these for each thread, so a worker would not otherwise see a caller's `with` block.
SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "debug_key_reuse",
    "disable_jit",
    "enable_checks",
    "check_tracer_leaks",
    "log_compiles",
    "explain_cache_misses",
    "no_tracing",
)


def current_settings() -> dict[str, object]:
    values = jax.config.values
    known = [name for name in SETTINGS if f"jax_{name}" in values and hasattr(jax, name)]
    return {name: values[f"jax_{name}"] for name in known}


@contextlib.contextmanager
def applied(settings: dict[str, object]) -> Iterator[None]:
    here = current_settings()
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if here.get(name, value) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def worker_count() -> int:
    """One for each core of a CPU. An accelerator's memory allows only a few batches in flight."""
    devices = usable_devices()
    if profile_for(devices[0]).together:
        return IN_FLIGHT * len(devices)
    return max(len(devices), cores())


def free_memory(device: jax.Device) -> int | None:
    """In bytes, as far as JAX knows. Another process may hold some of it: see `claim_room`."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def claim_room(device: jax.Device, size: int) -> None:
    """Fail as an allocation does, unless an accelerator has so many bytes free.

    If an FFT's workspace ran out instead, the process could abort.
    """
    if size >= LEAST_CLAIMED and free_memory(device) is not None:
        megabytes = 1 << (size >> 20).bit_length()  # few sizes, since each is compiled
        jax.numpy.empty((megabytes, 2**20), "uint8", device=device).block_until_ready()


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "cuFFT" in str(error)


def in_threads(
    work: Callable[[Item, jax.Device], Answer],
    items: Iterable[Item],
    workers: int | None = None,
    while_waiting: Callable[[], None] = lambda: None,
) -> Iterator[Answer]:
    """`work(item, device)` for each item, in order. Compiled code runs outside the GIL."""
    devices, settings, workers = usable_devices(), current_settings(), workers or worker_count()

    def as_the_caller(item: Item, device: jax.Device) -> Answer:
        with applied(settings), jax.default_device(device), settled_on(profile_for(device)):
            return work(item, device)

    def first_answer() -> Answer:
        while not wait(pending[:1], POLL).done:
            while_waiting()
        return pending.pop(0).result()

    pending: list[Future[Answer]] = []
    pool = ThreadPoolExecutor(workers)
    try:
        for number, item in enumerate(items):
            pending.append(pool.submit(as_the_caller, item, devices[number % len(devices)]))
            if len(pending) > 4 * workers:
                yield first_answer()
        while pending:
            yield first_answer()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def moved_to(device: jax.Device, tree: PyTree) -> PyTree:
    """A JAX array may be committed to another device. NumPy's arrays follow by themselves."""
    return jax.tree.map(
        lambda x: jax.device_put(x, device) if isinstance(x, jax.Array) else x, tree
    )
