"""Sending batches to every core and local device, and collecting what they give."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np

from pmab_jax.core.devices import profile_for
from pmab_jax.core.machine import memory_limit
from pmab_jax.core.streams import raw_numbers
from pmab_jax.core.types import Key
from pmab_jax.engine.batches import Batch, Capacity, cut
from pmab_jax.engine.inputs import RunInputs, padded_indices
from pmab_jax.engine.players import estimate_and_step
from pmab_jax.engine.request import Plan, Request
from pmab_jax.engine.result import Distinct, Outcome
from pmab_jax.engine.schedules.programs import play_schedules
from pmab_jax.engine.schedules.shared_openings import SharedOpenings
from pmab_jax.engine.stepping import step_runs
from pmab_jax.engine.workers import in_threads, moved_to, worker_count

Rows = TypeVar("Rows")
# Gives NumPy arrays, with a row for each run of the batch's first grid point, then of the next.
Job = Callable[[Key, Batch, jax.Device], Rows]


def play_batch(key: Key, batch: Batch, device: jax.Device) -> Outcome:
    """The usual job: to play every run to its horizon."""
    return play_distinct(key, batch, device).by_row()


def play_distinct(key: Key, batch: Batch, device: jax.Device) -> Distinct:
    request, profile = batch.requests[0], profile_for(device)
    if request.shares_opening:
        return SharedOpenings(key, batch.requests, batch.runs, batch.width, device).play()
    point, run = np.divmod(padded_indices(batch.size, batch.width), len(batch.runs))
    numbers = (batch.runs.start + run).astype(np.int32)
    inputs = moved_to(device, RunInputs.of_points(batch.requests, point, numbers, batch.own))
    play = play_schedules if request.plan.by_schedule else step_runs
    play = estimate_and_step if request.plan.by_player else play
    outcome = play(profile, request.plan, key, inputs, batch.size)
    outcome = jax.tree.map(lambda leaf: np.asarray(leaf)[: batch.size], outcome)
    return Distinct(outcome, np.arange(batch.size))


def dispatch(key: Key, batches: Sequence[Batch], job: Job[Rows]) -> Iterator[tuple[Batch, Rows]]:
    """Each batch with its rows, within the memory bound. One that runs out comes back in halves."""
    too_wide: dict[Plan, int] = {}
    words = cast(Key, raw_numbers(key))  # JAX takes a millisecond to hand a typed key to a batch

    def attempt(batch: Batch, device: jax.Device) -> list[tuple[Batch, Rows]]:
        plan = batch.requests[0].plan
        if batch.width < too_wide.get(plan, batch.width + 1):
            try:
                with plan.code.in_use():
                    return [(batch, job(words, batch, device))]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                too_wide[plan] = batch.width
        if batch.width == 1:
            raise MemoryError(f"One run does not fit on {device}: use smaller policy sizes.")
        return [part for half in batch.halves() for part in attempt(half, device)]

    largest = max((batch.requests[0].bytes_a_run for batch in batches), default=1)
    workers = max(1, min(worker_count(), memory_limit() // (4 * largest)))
    for parts in in_threads(attempt, batches, workers):
        yield from parts


def collect(
    key: Key,
    requests: Sequence[Request],
    runs: range,
    job: Job[Rows],
    progress: Callable[[int], None] | None = None,
) -> Rows:
    """The job's rows for the given runs of the first request, then of the next, along one axis."""
    tables: list[np.ndarray] = []
    for batch, part in dispatch(key, cut(dict(enumerate(requests)), runs, Capacity.here()), job):
        leaves, structure = jax.tree.flatten(part)
        tables = tables or [
            np.empty((len(requests) * len(runs), *x.shape[1:]), x.dtype) for x in leaves
        ]
        rows = batch.rows(len(runs)) - runs.start
        for table, leaf in zip(tables, leaves, strict=True):
            table[slice(rows[0], rows[-1] + 1) if len(batch.points) == 1 else rows] = leaf
        if progress is not None:
            progress(batch.size)
    return jax.tree.unflatten(structure, tables)


def totals_of(key: Key, requests: Sequence[Request], runs: range) -> np.ndarray:
    """[requests, 3, runs]: each run's regret, reward, and regret at the first checkpoint."""

    def totals(key: Key, batch: Batch, device: jax.Device) -> np.ndarray:
        (reward, curve, *_), which = play_distinct(key, batch, device)
        return np.stack([curve[:, -1], reward, curve[:, 0]], axis=1)[which]

    return collect(key, requests, runs, totals).reshape(len(requests), len(runs), 3).swapaxes(1, 2)


def regrets_of(key: Key, requests: Sequence[Request], runs: range) -> np.ndarray:
    """[requests, runs] regrets, on shared noise."""
    return totals_of(key, requests, runs)[:, 0]
