"""Sending batches to every core and local device, and collecting what they give."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np

from pmab_jax.backends.devices import profile_for
from pmab_jax.backends.workers import claim_room, in_threads, is_out_of_memory, worker_count
from pmab_jax.core.machine import memory_limit
from pmab_jax.core.progress import Progress
from pmab_jax.core.streams import raw_numbers
from pmab_jax.core.types import Key
from pmab_jax.engine.batches import Batch, Capacity, cut
from pmab_jax.engine.inputs import RunInputs, padded_indices
from pmab_jax.engine.pacing import Watch, watch
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.request import Request
from pmab_jax.engine.result import Distinct, Outcome
from pmab_jax.engine.staged import Pipeline
from pmab_jax.engine.stepping import step_runs

Rows = TypeVar("Rows")
PARTS = 2**16  # of a run, in which progress is told
# Gives NumPy arrays, with a row for each run of the batch's first grid point, then of the next.
Job = Callable[[Key, Batch, jax.Device], Rows]


def play_batch(key: Key, batch: Batch, device: jax.Device) -> Outcome:
    """The usual job: to play every run to its horizon."""
    return play_distinct(key, batch, device).by_row()


def play_distinct(key: Key, batch: Batch, device: jax.Device) -> Distinct:
    request, profile = batch.requests[0], profile_for(device)
    if request.plan.loop != "step":
        return pipeline_for(key, batch, device).play()
    point, run = np.divmod(padded_indices(batch.size, batch.width), len(batch.runs))
    numbers = (batch.runs.start + run).astype(np.int32)
    inputs = RunInputs.of_points(batch.requests, point, numbers, batch.own)
    outcome = step_runs(profile, request.plan, key, inputs, batch.size)
    outcome = jax.tree.map(lambda leaf: np.asarray(leaf)[: batch.size], outcome)
    return Distinct(outcome, np.arange(batch.size))


def pipeline_for(key: Key, batch: Batch, device: jax.Device) -> Pipeline:
    return Pipeline(profile_for(device), key, batch.requests, batch.runs, batch.width)


def dispatch(
    key: Key, batches: Sequence[Batch], job: Job[Rows], progress: Progress | None = None
) -> Iterator[tuple[Batch, Rows]]:
    """Each batch with its rows, within the memory bound. One that runs out comes back in halves.

    An error or an interruption stops the batches that are under way.
    """
    too_wide: dict[Plan, int] = {}
    words = cast(Key, raw_numbers(key))  # JAX takes a millisecond to hand a typed key to a batch
    stop, told = threading.Event(), [0.0] * len(batches)
    watches = [Watch(stop) for _ in batches]

    def attempt(batch: Batch, device: jax.Device) -> list[tuple[Batch, Rows]]:
        plan = batch.requests[0].plan
        if batch.width < too_wide.get(plan, batch.width + 1):
            try:
                claim_room(device, batch.width * batch.requests[0].bytes_a_run)
                with plan.code.in_use():
                    return [(batch, job(words, batch, device))]
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                too_wide[plan] = batch.width
        if batch.width == 1:
            raise MemoryError(f"One run does not fit on {device}: use smaller policy sizes.")
        return [part for half in batch.halves() for part in attempt(half, device)]

    def watched(number: int, device: jax.Device) -> list[tuple[Batch, Rows]]:
        watch.set(watches[number])
        return attempt(batches[number], device)

    def tell(number: int, runs: float) -> None:
        if progress is not None and (gain := runs - told[number]) > 0:
            progress(int(gain) if gain == int(gain) else gain)
            told[number] = runs

    def tell_of_unfinished() -> None:
        for number in range(finished, min(finished + 4 * workers, len(batches))):
            # In whole parts, which add up exactly, and short of all until the batch has ended.
            tell(
                number,
                min(watches[number].runs_played * PARTS // 1, PARTS * batches[number].size - 1)
                / PARTS,
            )

    largest = max((batch.requests[0].bytes_a_run for batch in batches), default=1)
    workers, finished = max(1, min(worker_count(), memory_limit() // (4 * largest))), 0
    try:
        for parts in in_threads(watched, range(len(batches)), workers, tell_of_unfinished):
            yield from parts
            tell(finished, batches[finished].size)
            finished += 1
    finally:
        stop.set()


def collect(
    key: Key,
    requests: Sequence[Request],
    runs: range,
    job: Job[Rows],
    progress: Progress | None = None,
) -> Rows:
    """The job's rows for the given runs of the first request, then of the next, along one axis."""
    tables: list[np.ndarray] = []
    batches = cut(dict(enumerate(requests)), runs, Capacity.here())
    for batch, part in dispatch(key, batches, job, progress):
        leaves, structure = jax.tree.flatten(part)
        tables = tables or [
            np.empty((len(requests) * len(runs), *x.shape[1:]), x.dtype) for x in leaves
        ]
        rows = batch.rows(len(runs)) - runs.start
        for table, leaf in zip(tables, leaves, strict=True):
            table[slice(rows[0], rows[-1] + 1) if len(batch.points) == 1 else rows] = leaf
    return jax.tree.unflatten(structure, tables)


def totals_of(key: Key, requests: Sequence[Request], runs: range) -> np.ndarray:
    """[requests, 3, runs]: each run's regret, reward, and regret at the first checkpoint."""

    def totals(key: Key, batch: Batch, device: jax.Device) -> np.ndarray:
        (reward, curve, *_), which = play_distinct(key, batch, device)
        return np.stack([curve[:, -1], reward, curve[:, 0]], axis=1)[which]

    return collect(key, requests, runs, totals).reshape(len(requests), len(runs), 3).swapaxes(1, 2)
