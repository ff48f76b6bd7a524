"""Playing a sweep's batches here or through an executor. Only the caller writes to disk."""

import concurrent.futures
import functools
import itertools
import uuid
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from pmab_jax.backends.workers import applied, current_settings
from pmab_jax.core.progress import Progress
from pmab_jax.core.streams import seed_key
from pmab_jax.engine.batches import Batch, Capacity, cut, pieces
from pmab_jax.engine.dispatch import dispatch, play_distinct
from pmab_jax.engine.request import Request
from pmab_jax.sweeps.description import source_digest, versions
from pmab_jax.sweeps.payloads import Job, Packer, unpack
from pmab_jax.sweeps.results import Tile, rows_of

if TYPE_CHECKING:
    from dask.distributed import Client

Executor: TypeAlias = "Client | concurrent.futures.Executor"
Work = Mapping[range, Mapping[int, Request]]  # runs, and the numbered points that lack them
FEWEST_JOBS = 4  # so that a cluster that is still growing finds work for its next workers
JOBS_A_WORKER = 4  # in flight; more would only hold finished rows in memory
FEWEST_IN_FLIGHT = 64

_PROCESS = uuid.uuid4().hex


def compute(
    executor: "Executor | None", seed: int, work: Work, without: Collection[str], progress: Progress
) -> Iterator[Tile]:
    """Batches as they finish. They are cut to suit the first worker that answers."""
    if executor is None or not work:
        yield from _play(seed, without, _cut(work, Capacity.here()), progress)
        return
    client = cast("Client", executor) if hasattr(executor, "get_executor") else None
    pool = cast(
        concurrent.futures.Executor, client.get_executor(pure=False) if client else executor
    )
    capacity, process = pool.submit(_introduce, source_digest()).result()
    workers = len(client.nthreads()) if client else getattr(executor, "_max_workers", 1)
    batches = _cut(work, capacity._replace(workers=capacity.workers * max(workers, FEWEST_JOBS)))
    packer = Packer(functools.partial(_leave_with, client) if client else bytes)
    play = functools.partial(_play_job, source_digest(), current_settings(), seed, without)

    def submit(some: list[Batch]) -> Future:
        # Unpickling a script's class in its own process would cut it off from its globals.
        job, payloads = (some, []) if process == _PROCESS and not client else packer.pack(some)
        # Bound into the function, where Dask will not search it for tasks.
        return pool.submit(functools.partial(play, job), *payloads)

    waiting, running = iter(pieces(batches, capacity.workers)), set[Future]()
    try:
        while True:
            workers = len(client.nthreads()) if client else workers
            most = max(FEWEST_IN_FLIGHT, JOBS_A_WORKER * workers)
            running |= set(map(submit, itertools.islice(waiting, max(0, most - len(running)))))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            while done:
                for tile in done.pop().result():
                    yield tile
                    progress(tile.which.size)
    finally:
        for future in running:
            future.cancel()


def _cut(work: Work, capacity: Capacity) -> list[Batch]:
    return [batch for runs, requests in work.items() for batch in cut(requests, runs, capacity)]


def _play(
    seed: int, without: Collection[str], batches: Sequence[Batch], progress: Progress | None = None
) -> Iterator[Tile]:
    for batch, (outcomes, which) in dispatch(seed_key(seed), batches, play_distinct, progress):
        points, which = np.array(batch.points, np.int32), which.reshape(-1, len(batch.runs))
        rows = rows_of(outcomes, batch.requests[0].plan.spacing, without)
        yield Tile(points, batch.runs, rows, which, versions())


def _leave_with(client: "Client", payload: bytes) -> object:
    """A task, unlike scattered data, can be repeated if the workers that hold its result die."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, payload, key=f"payload-{uuid.uuid4().hex}")


def _introduce(source: str) -> tuple[Capacity, str]:
    if source != source_digest():
        raise ValueError(f"A worker has another release, {versions()}: install the caller's there.")
    return Capacity.here(), _PROCESS


def _play_job(
    source: str,
    settings: dict[str, object],
    seed: int,
    without: Collection[str],
    job: Job | list[Batch],
    *payloads: bytes,
) -> list[Tile]:
    _introduce(source)
    with applied(settings):
        return list(_play(seed, without, unpack(job, payloads) if isinstance(job, Job) else job))
