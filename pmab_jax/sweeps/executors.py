"""Playing a sweep's batches here or through an executor. Only the caller writes to disk."""

import concurrent.futures
import functools
import itertools
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from pmab_jax.backends.workers import applied, current_settings
from pmab_jax.core.progress import Progress
from pmab_jax.core.streams import seed_key
from pmab_jax.engine.batches import Batch, Capacity, cut, pieces
from pmab_jax.engine.dispatch import dispatch, play_distinct
from pmab_jax.engine.request import Request
from pmab_jax.sweeps.description import source_digest, versions
from pmab_jax.sweeps.payloads import Job, Packer, unpack
from pmab_jax.sweeps.results import Rows

if TYPE_CHECKING:
    from dask.distributed import Client

Executor: TypeAlias = "Client | concurrent.futures.Executor"
Work = Mapping[range, Mapping[int, Request]]  # runs, and the numbered points that lack them
FEWEST_JOBS = 4  # so that a cluster that is still growing finds work for its next workers
JOBS_A_WORKER = 4  # in flight; more would only hold finished rows in memory
FEWEST_IN_FLIGHT = 64

_PROCESS = uuid.uuid4().hex


class Finished(NamedTuple):
    """The given runs of some points, and the library versions that computed them."""

    points: list[int]
    runs: range
    rows: Rows  # each only once, however many points share it
    which: np.ndarray  # the row of each of the first point's runs, then of the next's
    versions: str


def compute_here(seed: int, work: Work, curves: bool, progress: Progress) -> Iterator[Finished]:
    return _play(seed, _cut(work, Capacity.here()), curves, progress)


def compute_through(
    executor: Executor, seed: int, work: Work, curves: bool, progress: Progress
) -> Iterator[Finished]:
    """Batches as they finish. They are cut to suit the first worker that answers."""
    if not work:
        return
    client = cast("Client", executor) if hasattr(executor, "get_executor") else None
    pool = cast(
        concurrent.futures.Executor, client.get_executor(pure=False) if client else executor
    )
    capacity, process = pool.submit(_introduce, source_digest()).result()
    workers = len(client.nthreads()) if client else getattr(executor, "_max_workers", 1)
    batches = _cut(work, capacity._replace(workers=capacity.workers * max(workers, FEWEST_JOBS)))
    packer, settings = Packer(), current_settings()
    sent: dict[str, object] = {}

    def submit(some: list[Batch]) -> Future:
        # Bound into the function, where Dask will not search them for tasks.
        if process == _PROCESS and not client:
            return pool.submit(functools.partial(_play_in_thread, seed, some, curves, settings))
        job = packer.pack(some)
        for name in set(job.payloads) - sent.keys():
            sent[name] = (
                _leave_with(client, packer.payloads[name]) if client else packer.payloads[name]
            )
        task = functools.partial(_play_job, source_digest(), seed, job, curves, settings)
        return pool.submit(task, *(sent[name] for name in job.payloads))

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
                for finished in done.pop().result():
                    yield finished
                    progress(len(finished.which))
    finally:
        for future in running:
            future.cancel()


def _cut(work: Work, capacity: Capacity) -> list[Batch]:
    return [batch for runs, requests in work.items() for batch in cut(requests, runs, capacity)]


def _play(
    seed: int, batches: Sequence[Batch], curves: bool, progress: Progress | None = None
) -> Iterator[Finished]:
    for batch, (outcomes, which) in dispatch(seed_key(seed), batches, play_distinct, progress):
        yield Finished(batch.points, batch.runs, Rows.of(outcomes, curves), which, versions())


def _leave_with(client: "Client", payload: bytes) -> object:
    """A task, unlike scattered data, can be repeated if the workers that hold its result die."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, payload, key=f"payload-{uuid.uuid4().hex}")


def _introduce(source: str) -> tuple[Capacity, str]:
    if source != source_digest():
        raise ValueError(f"A worker has another release, {versions()}: install the caller's there.")
    return Capacity.here(), _PROCESS


def _play_in_thread(
    seed: int, batches: list[Batch], curves: bool, settings: dict[str, object]
) -> list[Finished]:
    with applied(settings):
        return list(_play(seed, batches, curves))


def _play_job(
    source: str, seed: int, job: Job, curves: bool, settings: dict[str, object], *payloads: bytes
) -> list[Finished]:
    _introduce(source)
    with applied(settings):
        return list(_play(seed, unpack(job, payloads), curves))
