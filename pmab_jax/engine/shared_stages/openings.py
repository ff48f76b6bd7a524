"""Stage one for a chunk's lanes: the rewards, their periodograms, and the ladders of peaks."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.core.tactics import Tactics
from pmab_jax.core.types import Data, Key
from pmab_jax.engine.lanes import Anyone, Lanes, in_groups
from pmab_jax.engine.plan import STAGE_ONE_BYTES
from pmab_jax.engine.quota.opening import Opening, play_opening
from pmab_jax.engine.result import padded_checkpoints
from pmab_jax.periods.ladder import Ladder, climb
from pmab_jax.periods.spectrum import periodogram_rows

SMALL_ROOMS = (128, 512, 2048)  # further apart than the larger ones, since their waste is small
DEPTH = 32  # searches of one periodogram in a call


class Searches(NamedTuple):
    """Peak searches, one an entry. Each goes down to the threshold that `noise` and `gain` give."""

    lane: np.ndarray
    g: np.ndarray
    max_period: np.ndarray
    noise: np.ndarray
    gain: np.ndarray


class Openings:
    """The first n pulls of each arm, in the first `needed` lanes."""

    def __init__(
        self, tactics: Tactics, key: Key, lanes: Lanes, needed: int, arms: int, n: int, horizon: int
    ) -> None:
        self.tactics, self.key, self.lanes, self.needed, self.n = tactics, key, lanes, needed, n
        # Arrays are padded to a power of two, so that nearby n share their programs.
        self.room = next((room for room in SMALL_ROOMS if n <= room), power_of_two(n))
        epochs = padded_checkpoints(horizon)
        self.played: Opening = _open(tactics, arms, self.room, key, lanes, needed, n, epochs)

    def ladders(self, searches: Searches) -> Ladder:
        """Each search's ladder for every arm, in NumPy. The searches come in order of lane."""
        counts = np.bincount(searches.lane, minlength=self.lanes.width).astype(np.int32)
        starts = counts.cumsum() - counts
        place = np.arange(len(searches.lane)) - starts[searches.lane]
        capacity = max(64, power_of_two(int(searches.max_period.max())))
        depth = min(DEPTH, power_of_two(int(counts.max()))) if self.tactics.together else DEPTH
        parts, order = [], []
        for done in range(0, counts.max(), depth):
            at = starts[:, None] + np.minimum(done + np.arange(depth), counts[:, None] - 1)
            batch = jax.tree.map(lambda column, at=at: column[at], searches)
            left = np.clip(counts - done, 0, depth)
            found = _search(
                self.tactics, self.n, capacity, self.played.samples, batch, left, self.needed
            )
            order.append(np.flatnonzero(place // depth == done // depth))
            cells = searches.lane[order[-1]], place[order[-1]] - done
            parts.append(jax.tree.map(lambda x, cells=cells: np.asarray(x)[cells], found))
        return jax.tree.map(lambda *x: np.concatenate(x)[np.argsort(np.concatenate(order))], *parts)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def padded(start: int, needed: int, width: int) -> np.ndarray:
    """`needed` indices from `start` on, the last repeated to fill `width`."""
    return start + np.minimum(np.arange(width), needed - 1)


def joined(parts: list[tuple[Data, int]]) -> Data:
    """The rows that were needed of each padded batch, as one table in NumPy."""
    kept = [jax.tree.map(lambda x, n=needed: np.asarray(x)[:n], rows) for rows, needed in parts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *kept)


def _group(tactics: Tactics, width: int, on_cpu: int = 1) -> int:
    return width if tactics.together else on_cpu


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _open(
    tactics: Tactics,
    arms: int,
    room: int,
    key: Key,
    lanes: Lanes,
    needed: Data,
    n: Data,
    epochs: Array,
) -> Opening:
    def open_lane(lane: Array, _: Anyone) -> Opening:
        noise = run_stream(key, lanes.runs[lane], NOISE)
        return play_opening(lanes.at(lane)[0], noise, arms, n.astype(jnp.int32), room, epochs)

    return in_groups(open_lane, lanes.width, needed, _group(tactics, lanes.width, 8))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _search(
    tactics: Tactics,
    n: int,
    capacity: int,
    samples: Float[Array, "W K room"],
    searches: Searches,
    counts: Int[Array, " W"],
    needed: Data,
) -> Ladder:
    """[W, depth, K] ladders, for the first `counts[lane]` of each lane's searches."""
    width, arms, depth = *samples.shape[:2], searches.g.shape[1]

    def search_lane(lane: Array, _: Anyone) -> Ladder:
        heights = periodogram_rows(samples[lane, :, :n])
        tops = heights.max(axis=(1, 2))

        def search(number: Array, _: Anyone) -> Ladder:
            own, arm = jax.tree.map(lambda x: x[lane, number // arms], searches), number % arms
            limits = {"n": n, "g": own.g, "max_period": own.max_period, "capacity": capacity}
            return climb(heights[arm], tops[arm], own.noise, own.gain, **limits)

        return in_groups(search, depth * arms, counts[lane] * arms, _group(tactics, depth * arms))

    together = max(1, tactics.chunk_bytes // (STAGE_ONE_BYTES * n * depth * arms))
    found = in_groups(search_lane, width, needed, _group(tactics, together))
    return jax.tree.map(lambda x: x.reshape(width, depth, arms, *x.shape[2:]), found)
