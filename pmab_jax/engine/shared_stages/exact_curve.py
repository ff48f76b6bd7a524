"""`TwoStage`'s regret at every H at once.

In one run, H matters only where the threshold passes a peak that changes an estimate. So regret is
a step function of H, and the whole of it costs one tournament for each of its few steps.
"""

from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import NON_NEGATIVE, POSITIVE
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Data, Key
from pmab_jax.engine.cutting import Chunk, Room, cut
from pmab_jax.engine.plan import Request, prepare
from pmab_jax.engine.shared_stages.openings import Searches
from pmab_jax.engine.shared_stages.points import rows_of
from pmab_jax.engine.shared_stages.tournaments import Entries, play_entries
from pmab_jax.engine.workers import in_threads
from pmab_jax.periods.ladder import threshold_parts
from pmab_jax.policies.paper.two_stage import TwoStage


class RegretOverH(NamedTuple):
    """Run r has the regret `regrets[r, i]` for H from `starts[r, i]` up to the next start.

    Each row of `starts` rises from the lowest H that was asked for, and is padded with infinity.
    """

    starts: np.ndarray
    regrets: np.ndarray
    instances: int | None

    def at(self, H: Data) -> np.ndarray:
        """[runs, *H.shape] regrets: what `simulate` gives at each H."""
        POSITIVE.check("H", H)
        if np.min(H) < self.starts[0, 0]:
            raise ValueError(
                f"The curve starts at H = {self.starts[0, 0]:g}: pass a lower lowest=."
            )
        steps = [np.searchsorted(row, H, side="right") - 1 for row in self.starts]
        return np.stack([row[step] for row, step in zip(self.regrets, steps, strict=True)])

    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """The H at which each step of the mean over runs starts, and the mean there."""
        is_step = np.isfinite(self.starts)
        starts, which = np.unique(self.starts[is_step], return_inverse=True)
        jumps = np.diff(self.regrets.astype(np.float64), axis=1, prepend=0)[is_step]
        return starts, np.bincount(which, jumps).cumsum() / len(self.starts)


def regret_over_H(
    key: Key,
    bandit: Bandit,
    policy: TwoStage,
    horizon: int,
    runs: int,
    *,
    engine: str = "auto",
    lowest: float = 0.0,
) -> RegretOverH:
    """The regret of each run as an exact function of H. The policy's own H plays no part.

    A very low H finds spurious periods, whose long joint period makes long horizons slow to play.
    `lowest` leaves out the H below it.
    """
    NON_NEGATIVE.check("lowest", lowest)
    if type(policy) is not TwoStage or policy.periods is not None:
        raise ValueError(
            "regret_over_H takes a TwoStage that estimates its periods: pass TwoStage()."
        )
    request = prepare(bandit, policy, horizon, runs, engine)
    return curves_over_H(as_key(key), [request], range(request.runs), float(lowest))[0]


def curves_over_H(
    key: Key, requests: list[Request], runs: range, lowest: float
) -> list[RegretOverH]:
    """One for each request. They share their stage one, and any tournaments that they can."""

    def play(chunk: Chunk, device: jax.Device) -> tuple[Chunk, np.ndarray, np.ndarray]:
        return chunk, *_steps(key, chunk, device, lowest)

    parts = list(in_threads(play, cut(dict(enumerate(requests)), runs, Room.here())))
    shape = (len(requests) * len(runs), max(starts.shape[1] for _, starts, _ in parts))
    starts, regrets = np.full(shape, np.inf), np.zeros(shape, np.float32)
    for chunk, some_starts, some_regrets in parts:
        place = chunk.rows(len(runs)) - runs.start, slice(some_starts.shape[1])
        starts[place], regrets[place] = some_starts, some_regrets
    tables = zip(requests, *(np.split(x, len(requests)) for x in (starts, regrets)), strict=True)
    return [RegretOverH(a, b, request.bandit.instances) for request, a, b in tables]


def _steps(
    key: Key, chunk: Chunk, device: jax.Device, lowest: float
) -> tuple[np.ndarray, np.ndarray]:
    openings, lanes, given = rows_of(device, key, chunk.requests, chunk.runs, chunk.width)
    unit, gain = threshold_parts(openings.n, given.g, 1.0, given.sigma)
    order = np.argsort(lanes, kind="stable")
    searches = Searches(
        *(x[order] for x in (lanes, given.g, given.max_period, lowest * unit, gain))
    )
    top, heights, periods = (x[np.argsort(order)] for x in openings.ladders(searches))

    # A rung counts while its height is above H * unit * (1 + gain) + gain * top.
    lead = heights - (gain[:, None] * top).astype(np.float64)[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):  # with no noise, H changes nothing
        ends = np.where(lead > 0, lead / (unit * (1 + gain))[:, None, None], 0)
    starts = np.sort(np.where(ends > lowest, ends, np.inf).reshape(len(lanes), -1), axis=1)
    starts = np.pad(
        starts[:, : np.isfinite(starts).sum(axis=1).max()], ((0, 0), (1, 0)), constant_values=lowest
    )

    row, step = np.nonzero(np.isfinite(starts))
    counts = ends[row] > starts[row, step][:, None, None]
    estimates = np.where(counts, periods[row], 1).max(axis=2).astype(np.int32)
    entries = Entries(lanes[row], estimates, given.sigma[row], given.delta[row], given.phases[row])
    outcomes, which = play_entries(openings, chunk.requests[0].plan, entries)
    regrets = np.zeros(starts.shape, np.float32)
    regrets[row, step] = outcomes.curve[which, -1]
    return starts, regrets
