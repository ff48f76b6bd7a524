"""Spreading chunks of runs over every core and local device."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from pmab_jax.engine.kernel import play_chunk
from pmab_jax.engine.plan import Request, chunk_width, cores, memory_limit, on_cpu
from pmab_jax.engine.result import Outcome

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def worker_count() -> int:
    devices = jax.local_device_count()
    return max(devices, cores()) if on_cpu() else devices


def in_threads(
    work: Callable[[Item, Any], Answer], items: Iterable[Item], workers: int | None = None
) -> Iterator[Answer]:
    """`work(item, device)` for each item, in order. Compiled code runs outside the GIL."""
    devices, workers = jax.local_devices(), workers or worker_count()
    # JAX's settings are local to a thread, and the caller's must hold in the workers.
    x64 = jax.config.values["jax_enable_x64"]

    def with_settings(item: Item, device: Any) -> Answer:
        with jax.enable_x64(x64):
            return work(item, device)

    pool = ThreadPoolExecutor(workers)
    pending: list[Future[Answer]] = []
    try:
        for number, item in enumerate(items):
            pending.append(pool.submit(with_settings, item, devices[number % len(devices)]))
            if len(pending) > 4 * workers:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def play_range(key: Array, request: Request, runs: range, width: int, device: Any) -> Outcome:
    """Up to `width` runs, as NumPy arrays. Padding to `width` keeps to one compilation."""
    numbers = jax.device_put(np.arange(width, dtype=np.int32) + np.int32(runs.start), device)
    inputs = jax.device_put((key, request.bandit, request.policy), device)
    outcome = play_chunk(inputs[0], numbers, inputs[1], inputs[2], request.plan)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(runs)], outcome)


def play_all(key: Array, request: Request, progress: Callable[[int], None] | None) -> Outcome:
    workers = max(1, min(worker_count(), memory_limit() // (16 * request.bytes_a_run)))
    width = chunk_width(request, workers)
    ranges = [range(i, min(i + width, request.runs)) for i in range(0, request.runs, width)]
    parts = in_threads(
        lambda runs, device: play_range(key, request, runs, width, device), ranges, workers
    )
    whole = None
    for runs, part in zip(ranges, parts, strict=True):
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((request.runs, *x.shape[1:]), x.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[runs.start : runs.stop] = source
        if progress is not None:
            progress(len(runs))
    return jax.device_put(whole)
