"""Spreading chunks of runs over every core and local device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from pmab_jax.engine.kernel import play_chunk
from pmab_jax.engine.plan import Request, chunk_shape, cores, memory_limit, on_cpu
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


class Chunk(NamedTuple):
    """Some runs of a request. Padding them to `width` keeps to one compilation."""

    request: Request
    runs: range
    width: int


def split(request: Request, runs: range, workers: int) -> list[Chunk]:
    width, share = chunk_shape(request._replace(runs=len(runs)), workers)
    return [Chunk(request, runs[i : i + share], width) for i in range(0, len(runs), share)]


def play_chunks(key: Array, chunks: Sequence[Chunk]) -> Iterator[Outcome]:
    """Each chunk's outcome, in order, as NumPy arrays."""

    def play(chunk: Chunk, device: Any) -> Outcome:
        bandit, policy, _, plan, _ = chunk.request
        numbers = np.arange(chunk.width, dtype=np.int32) + np.int32(chunk.runs.start)
        # The other inputs follow the key to its device.
        placed = jax.device_put(key, device)
        outcome = play_chunk(placed, numbers, len(chunk.runs), bandit, policy, plan)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chunk.runs)], outcome)

    largest = max((chunk.request.bytes_a_run for chunk in chunks), default=1)
    return in_threads(play, chunks, max(1, min(worker_count(), memory_limit() // (4 * largest))))


def play_all(key: Array, request: Request, progress: Callable[[int], None] | None) -> Outcome:
    chunks = split(request, range(request.runs), worker_count())
    whole = None
    for (_, runs, _), part in zip(chunks, play_chunks(key, chunks), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((request.runs, *x.shape[1:]), x.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[runs.start : runs.stop] = source
        if progress is not None:
            progress(len(runs))
    assert whole is not None
    return whole
