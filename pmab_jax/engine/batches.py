"""Cutting simulations into batches. Grid points that differ only in numbers share a batch."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from pmab_jax.backends.devices import DeviceProfile, profile_for, usable_devices
from pmab_jax.backends.workers import IN_FLIGHT, free_memory
from pmab_jax.core.machine import cores
from pmab_jax.engine.inputs import own_leaves
from pmab_jax.engine.request import Request

Items = TypeVar("Items", range, list)

# A CPU's batch has at least this many runs if it can, and more only while they fit in its cache.
WIDE_ENOUGH, CACHE_BYTES = 256, 2**22
FEW_LARGE = 8  # the same for large states, which gain little from being side by side
# A CPU plays schedules a run at a time and skips the padding, so one width serves for all. They
# differ in cost from run to run, so each worker gets several batches.
SCHEDULE_WIDTH = 128
WIDTHS = (2, 4, 8, *(size << power for power in range(3, 30) for size in (2, 3)))
MOST_ROWS = 2**16  # (grid point, run) pairs, that a CPU's batch with shared openings aims at


class Capacity(NamedTuple):
    """What batches are cut to fit: how many run at once, on what, and in how much memory each."""

    workers: int
    profile: DeviceProfile
    bytes: int

    @classmethod
    def here(cls) -> "Capacity":
        devices = usable_devices()
        profile = profile_for(devices[0])
        if not profile.together:
            return cls(max(len(devices), cores()), profile, profile.batch_bytes)
        # The rest is for XLA's own buffers, and for the workspace of FFTs, which it does not count.
        memory = free_memory(devices[0]) or 3 * IN_FLIGHT * profile.batch_bytes
        return cls(len(devices), profile, memory // (3 * IN_FLIGHT))

    def runs_that_fit(self, bytes_a_run: int) -> int:
        return int(np.clip(self.bytes // bytes_a_run, 1, self.profile.most_runs))


class Batch(NamedTuple):
    """The same runs of some grid points, for programs that are compiled for `width` runs.

    `own` marks the leaves of (bandit, policy) that get an axis of runs.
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

    def halves(self) -> list["Batch"]:
        """The same work in batches of at most half the width."""
        width = self.width // 2
        spans = pieces(range(len(self.points)), max(width // len(self.runs), 1))
        return [
            self._replace(
                points=self.points[span.start : span.stop],
                requests=self.requests[span.start : span.stop],
                runs=runs,
                width=width,
            )
            for span, runs in itertools.product(spans, pieces(self.runs, width))
        ]


def cut(requests: Mapping[int, Request], runs: range, capacity: Capacity) -> list[Batch]:
    """The given runs of each numbered request. Programs alternate, so that they compile at once."""
    groups = defaultdict(list)
    for point, request in requests.items():
        groups[request.program].append(point)
    if len(groups) >= 4 * capacity.workers:  # every worker is busy with no group cut finer
        capacity = capacity._replace(workers=1)
    cuts = []
    for points in groups.values():
        members = [requests[point] for point in points]
        cutter = _cut_sharing_openings if members[0].plan.loop != "step" else _cut_side_by_side
        cuts.append(list(cutter(points, members, runs, capacity)))
    return [batch for some in itertools.zip_longest(*cuts) for batch in some if batch]


def _cut_side_by_side(
    points: list[int], requests: list[Request], runs: range, capacity: Capacity
) -> Iterator[Batch]:
    """Each (grid point, run) pair is an entry of a batch, and every worker gets an equal share."""
    first, workers = requests[0], capacity.workers
    own, leaves = own_leaves(requests), first.flat[0]
    copied = sum(
        np.size(x) // (len(x) if by_run else 1)
        for x, is_own, by_run in zip(leaves, own, first.by_run, strict=True)
        if is_own
    )
    bytes_a_run = first.bytes_a_run + 8 * copied
    fitting, total = capacity.runs_that_fit(bytes_a_run), len(points) * len(runs)
    if not capacity.profile.together:
        least = FEW_LARGE if first.plan.large_state and not first.plan.in_parts else WIDE_ENOUGH
        fitting = min(fitting, max(least, CACHE_BYTES // bytes_a_run))
    share = math.ceil(total / (workers * math.ceil(total / (fitting * workers))))
    if len(points) > 1 and 2 * len(runs) <= min(fitting, 2 * share - 1):
        count = workers * math.ceil(len(points) / (fitting // len(runs) * workers))
        together, share = math.ceil(len(points) / count), len(runs)
    else:
        together, share = 1, math.ceil(len(runs) / math.ceil(len(runs) / share))
    own = own if together > 1 else own_leaves([first])
    width = usual_width(together * share, fitting)
    for span, some in itertools.product(pieces(range(len(points)), together), pieces(runs, share)):
        kept = slice(span.start, span.stop)
        yield Batch(points[kept], requests[kept], some, width, own)


def _cut_sharing_openings(
    points: list[int], requests: list[Request], runs: range, capacity: Capacity
) -> Iterator[Batch]:
    """Each (bandit, run) pair is an entry. Grid points on one bandit share it, so stay together."""
    by_bandit = defaultdict(list)
    for number, request in enumerate(requests):
        by_bandit[id(request.bandit)].append(number)
    fitting, openings = capacity.runs_that_fit(requests[0].bytes_a_run), len(by_bandit) * len(runs)
    if (
        requests[0].plan.loop == "player"
    ):  # players are stepped side by side, a row for each estimate
        fitting = fitting if capacity.profile.together else min(fitting, 2 * WIDE_ENOUGH)
        rows = math.ceil(len(points) * len(runs) / capacity.workers)
        width = usual_width(min(fitting, rows), fitting)
        used = min(width, math.ceil(openings / capacity.workers))
    elif capacity.profile.together:
        width = used = usual_width(min(fitting, math.ceil(openings / capacity.workers)), fitting)
    else:
        width = min(SCHEDULE_WIDTH, 1 << fitting.bit_length() - 1)
        used = min(width, math.ceil(openings / (2 * capacity.workers)))
        used = min(used, max(8, MOST_ROWS // max(map(len, by_bandit.values()))))
    share = min(len(runs), used)
    for bandits in pieces(list(by_bandit.values()), used // share):
        numbers = [number for group in bandits for number in group]
        for part in pieces(numbers, max(1, 16 * MOST_ROWS // share)):
            for some in pieces(runs, share):
                yield Batch([points[i] for i in part], [requests[i] for i in part], some, width, ())


def usual_width(entries: int, fitting: int) -> int:
    """One of few widths, so that similar numbers of runs share a program.

    It is at least 2 where that fits, since XLA drops an axis of length 1 and then adds otherwise.
    """
    usual = next(width for width in WIDTHS if width >= entries)
    return usual if usual <= fitting else entries


def pieces(items: Items, size: int) -> list[Items]:
    return [items[start : start + size] for start in range(0, len(items), size)]
