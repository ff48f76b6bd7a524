"""Cutting a sweep into chunks, and computing them here or through an executor.

Row r of a sweep is run `r % runs` of point `r // runs`. A chunk is a span of rows.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from pmab_jax.engine.chunks import Chunk, play_chunks, split, worker_count
from pmab_jax.engine.plan import Request
from pmab_jax.engine.result import CHECKPOINTS
from pmab_jax.sweeps.store import Rows, versions

# These three name the stored chunks, so a change to one is a change of format.
ROWS_A_CHUNK = (64, 4096)
STEPS_A_CHUNK = 2_000_000_000
FEWEST_CHUNKS = 16
IN_FLIGHT = 1024


class Job(NamedTuple):
    """A chunk's work: for each point that it touches, the request (None if invalid) and runs."""

    span: range
    parts: list[tuple[Request | None, range]]
    arms: int


def make_jobs(requests: Sequence[Request | None], runs: int, arms: int) -> list[Job]:
    """The spans follow from the specification alone, so any machine can resume them."""
    stepped = [r.plan.horizon for r in requests if r is not None and r.plan.engine == "step"]
    rows = int(np.clip(STEPS_A_CHUNK // max(stepped, default=1), *ROWS_A_CHUNK))
    points = max(1, min(rows // runs, math.ceil(len(requests) / FEWEST_CHUNKS)))
    share = math.ceil(runs / math.ceil(runs / rows))
    jobs = []
    for first, start in itertools.product(range(0, len(requests), points), range(0, runs, share)):
        parts = [
            (request, range(runs)[start : start + share])
            for request in requests[first : first + points]
        ]
        begin = first * runs + start
        jobs.append(Job(range(begin, begin + len(parts) * len(parts[0][1])), parts, arms))
    return jobs


def blank_rows(count: int, arms: int) -> Rows:
    return Rows(
        np.full(count, np.nan, np.float32),
        np.full((count, CHECKPOINTS), np.nan, np.float32),
        np.zeros((count, arms), np.int32),
        versions(),
    )


def compute_here(
    seed: int, jobs: Sequence[Job], advance: Callable[[int], None]
) -> Iterator[tuple[Job, Rows]]:
    """Each job's rows, in order. All jobs feed one pool, so no core waits at a job's end."""
    workers = worker_count()
    sharing = 1 if sum(len(job.parts) for job in jobs) >= 4 * workers else workers

    def pieces(request: Request | None, runs: range) -> list[Chunk]:
        return [] if request is None else split(request, runs, sharing)

    planned = [[pieces(*part) for part in job.parts] for job in jobs]
    outcomes = play_chunks(jax.random.key(seed), [c for job in planned for p in job for c in p])
    for job, parts in zip(jobs, planned, strict=True):
        rows = blank_rows(len(job.span), job.arms)
        for number, (chunks, (request, runs)) in enumerate(zip(parts, job.parts, strict=True)):
            for chunk in chunks:
                outcome, start = next(outcomes), number * len(runs) + chunk.runs.start - runs.start
                place = slice(start, start + len(chunk.runs))
                rows.reward[place] = outcome.reward
                # Shorter curves end at the last checkpoint too.
                rows.curve[place, -outcome.curve.shape[1] :] = outcome.curve
                rows.periods[place, : outcome.periods.shape[1]] = outcome.periods
                advance(len(chunk.runs))
            if request is None:
                advance(len(runs))
        yield job, rows


def compute_through(
    executor: Any, seed: int, jobs: Sequence[Job], advance: Callable[[int], None]
) -> Iterator[tuple[Job, Rows]]:
    """Each job's rows, as they finish. Only the caller writes, so no shared disk is needed."""
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    waiting = iter(jobs)
    running: dict[Any, Job] = {}
    try:
        while True:
            for job in itertools.islice(waiting, IN_FLIGHT - len(running)):
                # Bound into the function, where Dask will not search it for tasks.
                running[pool.submit(functools.partial(_compute_job, seed, job))] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job = running.pop(future)
                advance(len(job.span))
                yield job, future.result()
    finally:
        for future in running:
            future.cancel()


def _compute_job(seed: int, job: Job) -> Rows:
    [(_, rows)] = compute_here(seed, [job], lambda done: None)
    return rows
