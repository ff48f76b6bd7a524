"""Playing chunks on every core and local device, and putting their outcomes together."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from pmab_jax.core.machine import memory_limit
from pmab_jax.core.tactics import tactics_for
from pmab_jax.core.types import Data, Key, Tree
from pmab_jax.engine.cutting import Chunk, Room, cut
from pmab_jax.engine.lanes import Lanes
from pmab_jax.engine.plan import Request
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.shared_stages.points import play_points, shares_stages
from pmab_jax.engine.traced import play_lanes
from pmab_jax.engine.workers import in_threads, moved_to, worker_count


def play_all(
    key: Key,
    requests: Sequence[Request],
    runs: range,
    progress: Callable[[int], None] | None = None,
    keep: Callable[[Outcome], Tree] = lambda outcome: outcome,
) -> Tree:
    """The given runs of each request in turn, along one axis. `keep` picks what is wanted."""
    whole = None
    for chunk, outcome in play_chunks(key, cut(dict(enumerate(requests)), runs, Room.here())):
        part, count = keep(outcome), len(requests) * len(runs)
        if whole is None:
            whole = jax.tree.map(lambda x, n=count: np.empty((n, *x.shape[1:]), x.dtype), part)
        rows: Data = chunk.rows(len(runs)) - runs.start
        rows = slice(rows[0], rows[-1] + 1) if len(chunk.points) == 1 else rows
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[rows] = source
        if progress is not None:
            progress(chunk.size)
    return whole


def regrets_of(key: Key, requests: Sequence[Request], runs: range) -> np.ndarray:
    """[requests, runs] final regrets, on shared noise."""
    regrets = play_all(key, requests, runs, keep=lambda outcome: outcome.curve[:, -1])
    return regrets.reshape(len(requests), len(runs))


def play_chunks(key: Key, chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Outcome]]:
    """Each chunk with its outcome as NumPy arrays: the runs of its first point, then the next's."""
    too_wide: dict[Tree, int] = {}

    def play(chunk: Chunk, device: jax.Device) -> Outcome:
        plan = chunk.requests[0].plan
        if chunk.width < too_wide.get(plan, chunk.width + 1):
            try:
                return _play_chunk(key, chunk, device)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                too_wide[plan] = chunk.width
        if chunk.width == 1:
            raise MemoryError(f"One run does not fit on {device}: use smaller policy sizes.")
        parts = [play(half, device) for half in chunk.halves()]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    largest = max((chunk.requests[0].bytes_a_run for chunk in chunks), default=1)
    workers = max(1, min(worker_count(), memory_limit() // (4 * largest)))
    return in_threads(lambda chunk, device: (chunk, play(chunk, device)), chunks, workers)


def _play_chunk(key: Key, chunk: Chunk, device: jax.Device) -> Outcome:
    if shares_stages(chunk.requests[0]):
        return play_points(device, key, chunk.requests, chunk.runs, chunk.width)
    # Spare lanes repeat the last one, which keeps to one compilation and meets nothing new.
    point, run = np.divmod(np.minimum(np.arange(chunk.width), chunk.size - 1), len(chunk.runs))
    runs = (chunk.runs.start + run).astype(np.int32)
    key, lanes = moved_to(device, (key, Lanes.of_points(chunk.requests, point, runs, chunk.own)))
    outcome = play_lanes(tactics_for(device), chunk.requests[0].plan, key, lanes, chunk.size)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: chunk.size], outcome)
