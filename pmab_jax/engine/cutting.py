"""Cutting simulations into chunks. Points that differ only in numbers share a chunk's lanes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.core.machine import cores
from pmab_jax.core.tactics import Tactics, tactics_for
from pmab_jax.core.types import Data
from pmab_jax.engine.lanes import is_small, own_leaves
from pmab_jax.engine.plan import Request
from pmab_jax.engine.quota.programs import SHORT_GROUP
from pmab_jax.engine.shared_stages.points import shares_stages
from pmab_jax.engine.workers import usable_devices

CACHE_BYTES = 2**22  # on a CPU, a chunk of over 256 lanes widens only while it stays within this
IN_TURN_WIDTH = 64  # lanes that take turns need no width, so one serves any number
MOST_ROWS = 2**16  # of a chunk whose points share their work


class Room(NamedTuple):
    """What chunks are cut to fit: how many run at once, on what, and in how much memory each."""

    workers: int
    tactics: Tactics
    bytes: int

    @classmethod
    def here(cls) -> "Room":
        devices = usable_devices()
        tactics = tactics_for(devices[0])
        if not tactics.together:
            return cls(max(len(devices), cores()), tactics, tactics.chunk_bytes)
        # Two threads may feed one device, and XLA's own buffers need room too.
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", 4 * tactics.chunk_bytes)
        return cls(len(devices), tactics, memory // 4)


class Chunk(NamedTuple):
    """The same runs of some points, compiled for `width` lanes.

    `own` marks the leaves of (bandit, policy) that get an axis of lanes.
    """

    points: list[int]
    requests: list[Request]
    runs: range
    width: int
    own: tuple[bool, ...]

    @property
    def size(self) -> int:
        return len(self.points) * len(self.runs)

    def rows(self, runs_a_point: int) -> np.ndarray:
        """Where its outcomes belong in a table of all one point's runs, then the next's."""
        starts = np.array(self.points)[:, None] * runs_a_point
        return (starts + np.arange(self.runs.start, self.runs.stop)).ravel()

    def halves(self) -> list["Chunk"]:
        """Chunks of at most half the width, whose outcomes in turn are this one's."""
        width = self.width // 2
        if len(self.runs) <= width:
            spans = pieces(range(len(self.points)), width // len(self.runs))
            return [self._part(span, self.runs, width) for span in spans]
        pairs = itertools.product(range(len(self.points)), pieces(self.runs, width))
        return [self._part(range(i, i + 1), runs, width) for i, runs in pairs]

    def _part(self, span: range, runs: range, width: int) -> "Chunk":
        kept = slice(span.start, span.stop)
        return Chunk(self.points[kept], self.requests[kept], runs, width, self.own)


def cut(requests: Mapping[int, Request], runs: range, room: Room) -> list[Chunk]:
    """The given runs of each numbered request. Programs alternate, to compile at once."""
    groups = defaultdict(list)
    for point, request in requests.items():
        groups[program_of(request)].append(point)
    room = room._replace(workers=1) if len(groups) >= 4 * room.workers else room
    cuts = []
    for points in groups.values():
        members = [requests[point] for point in points]
        cutter = _cut_shared if shares_stages(members[0]) else _cut_lanes
        cuts.append(list(cutter(points, members, runs, room)))
    return [chunk for turn in itertools.zip_longest(*cuts) for chunk in turn if chunk]


def program_of(request: Request) -> Hashable:
    """Equal for requests whose lanes one compiled program can play together."""
    if shares_stages(request):
        policy: Data = request.policy
        leaves, structure = jax.tree.flatten(request.bandit)
        sizes = (policy.n, policy.periods)
    else:
        leaves, structure = jax.tree.flatten(request.nodes)
        sizes = None
    by_run = request.by_run[: len(leaves)]
    return request.plan, structure, sizes, by_run, tuple(map(_kind_of, leaves, by_run))


def _kind_of(leaf: Data, is_by_run: bool) -> Hashable:
    if isinstance(leaf, int | float | complex):
        return np.result_type(leaf)
    return (leaf.shape, leaf.dtype) if is_small(leaf, len(leaf) if is_by_run else 1) else id(leaf)


def _cut_lanes(
    points: list[int], requests: list[Request], runs: range, room: Room
) -> Iterator[Chunk]:
    first = requests[0]
    own, leaves = own_leaves(requests), jax.tree.leaves(first.nodes)
    copied = sum(
        np.size(x) // (len(x) if by_run else 1)
        for x, is_own, by_run in zip(leaves, own, first.by_run, strict=True)
        if is_own
    )
    bytes_a_run = first.bytes_a_run + 8 * copied
    fitting = int(np.clip(room.bytes // bytes_a_run, 1, room.tactics.most_lanes))
    total, width = len(points) * len(runs), 0
    if first.plan.by_quota and not room.tactics.together:
        # Runs take turns and differ in cost, so small shares even out the cores.
        width = min(fitting, IN_TURN_WIDTH)
        fitting = min(width, _small_share(first, total, room.workers, 4))
    elif not room.tactics.together:
        fitting = min(fitting, max(256, CACHE_BYTES // bytes_a_run))
    share = math.ceil(total / (room.workers * math.ceil(total / (fitting * room.workers))))
    if len(points) > 1 and 2 * len(runs) <= min(fitting, 2 * share - 1):
        count = room.workers * math.ceil(len(points) / (fitting // len(runs) * room.workers))
        together, share = math.ceil(len(points) / count), len(runs)
    else:
        together, share = 1, math.ceil(len(runs) / math.ceil(len(runs) / share))
    own = own if together > 1 else own_leaves([first])
    width = width or _rounded(together * share, fitting)
    for span, some in itertools.product(pieces(range(len(points)), together), pieces(runs, share)):
        kept = slice(span.start, span.stop)
        yield Chunk(points[kept], requests[kept], some, width, own)


def _cut_shared(
    points: list[int], requests: list[Request], runs: range, room: Room
) -> Iterator[Chunk]:
    """Points on one bandit share a run's stage one, so they stay together and the runs are cut."""
    by_bandit = defaultdict(list)
    for number, request in enumerate(requests):
        by_bandit[id(request.bandit)].append(number)
    bytes_a_run = min(request.bytes_a_run for request in requests)
    fitting = int(np.clip(room.bytes // bytes_a_run, 1, room.tactics.most_lanes))
    openings = len(by_bandit) * len(runs)
    if room.tactics.together:
        width = lanes = _rounded(min(fitting, math.ceil(openings / room.workers)), fitting)
    else:
        width = min(IN_TURN_WIDTH, 1 << fitting.bit_length() - 1)
        lanes = min(width, _small_share(requests[0], openings, room.workers, 2))
        lanes = min(lanes, max(8, MOST_ROWS // max(map(len, by_bandit.values()))))
    share = min(len(runs), lanes)
    for bandits in pieces(list(by_bandit.values()), lanes // share):
        numbers = [number for group in bandits for number in group]
        for part in pieces(numbers, max(1, 16 * MOST_ROWS // share)):
            for some in pieces(runs, share):
                yield Chunk([points[i] for i in part], [requests[i] for i in part], some, width, ())


def _small_share(request: Request, lanes: int, workers: int, turns: int) -> int:
    """A few chunks for each worker, but a part of a group of leaping lanes costs a whole one."""
    least = min(SHORT_GROUP, math.ceil(lanes / workers)) if request.plan.engine == "leap" else 1
    return max(least, math.ceil(lanes / (turns * workers)))


def _rounded(lanes: int, fitting: int) -> int:
    """A width that few batch sizes need to compile. A lone lane would round its sums otherwise."""
    if fitting < 8 and lanes <= fitting:
        return lanes
    return next((width for width in (2, 4) if lanes <= width), 8 * math.ceil(lanes / 8))


def pieces(items: Data, size: int) -> list[Data]:
    return [items[start : start + size] for start in range(0, len(items), size)]
