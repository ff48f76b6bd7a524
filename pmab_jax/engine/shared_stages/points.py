"""From the settings of many `TwoStage` policies to their outcomes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.core.arrays import host_floats
from pmab_jax.core.tactics import tactics_for
from pmab_jax.core.types import Data, Key
from pmab_jax.engine.lanes import Lanes, own_leaves
from pmab_jax.engine.plan import Request
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.shared_stages.openings import Openings, Searches, padded
from pmab_jax.engine.shared_stages.tournaments import Entries, distinct_rows, play_entries
from pmab_jax.engine.workers import moved_to
from pmab_jax.periods import settings
from pmab_jax.periods.ladder import threshold_parts
from pmab_jax.policies.base import Problem
from pmab_jax.policies.paper.two_stage import TwoStage


class Settings(NamedTuple):
    """A `TwoStage`'s numbers with their defaults filled in; or columns of them."""

    g: Data
    H: Data
    delta: Data
    sigma: Data  # -1 for the bandit's
    max_period: Data
    phases: Data

    @classmethod
    def of(cls, policies: Sequence[Data], problem: Problem) -> "Settings":
        n, rows = policies[0].opening_pulls(problem), []
        for policy in policies:
            g = settings.default_g(n) if policy.g is None else int(policy.g)
            phases = policy.longest_period(problem)
            rows.append(
                (
                    min(g, max(n, 2)),
                    settings.default_H(n) if policy.H is None else policy.H,
                    8 / problem.horizon if policy.delta is None else policy.delta,
                    -1 if policy.sigma is None else policy.sigma,
                    policy.max_period or min(settings.longest_period(n, g), phases),
                    phases,
                )
            )
        kinds = (np.int32, np.float32, np.float32, np.float32, np.int32, np.int32)
        return cls(*map(np.array, zip(*rows, strict=True), kinds))


def shares_stages(request: Request) -> bool:
    """Only the class itself is known to work so; a subclass may have changed any part."""
    is_plain = (
        type(request.policy) is TwoStage and request.plan.by_quota and not request.plan.report
    )
    return is_plain and not any(request.by_run[len(jax.tree.leaves(request.bandit)) :])


def open_lanes(
    device: jax.Device,
    key: Key,
    requests: Sequence[Request],
    runs: range,
    width: int,
) -> Openings:
    """Stage one of the given runs on each request's bandit in turn."""
    first, needed = requests[0], len(requests) * len(runs)
    leaves = jax.tree.leaves(first.bandit)
    bare = [r._replace(policy=None, by_run=r.by_run[: len(leaves)]) for r in requests]  # type: ignore[arg-type]
    own = own_leaves(bare)
    point, run = np.divmod(padded(0, needed, width), len(runs))
    lanes = Lanes.of_points(bare, point, (runs.start + run).astype(np.int32), own)
    key, lanes = moved_to(device, (key, lanes))
    policy: Data = first.policy
    n = policy.opening_pulls(problem_of(first))
    return Openings(tactics_for(device), key, lanes, needed, first.plan.arms, n, first.plan.horizon)


def problem_of(request: Request) -> Problem:
    return Problem(request.plan.arms, request.plan.horizon, host_floats(0))


def told_sigmas(openings: Openings) -> np.ndarray:
    lanes = openings.lanes.chosen(np.arange(openings.lanes.width))
    return np.asarray(lanes.bandit.sigma).reshape(lanes.width, -1).max(axis=1)


def estimate_periods(openings: Openings, lanes: np.ndarray, given: Settings) -> np.ndarray:
    """[rows, K] estimates, where row i applies the settings `given[i]` to the lane `lanes[i]`."""
    noise, gain = threshold_parts(openings.n, given.g, given.H, given.sigma)
    first, which = distinct_rows(np.column_stack([lanes, given.g, given.max_period]))
    lowest = np.full(len(first), np.inf, np.float32)
    np.minimum.at(lowest, which, noise)
    searches = Searches(lanes[first], given.g[first], given.max_period[first], lowest, gain[first])
    ladders = openings.ladders(searches)
    used = max(1, int((ladders.heights > 0).sum(axis=-1).max()))
    by_row = type(ladders)(ladders.top[which], *(x[..., :used][which] for x in ladders[1:]))
    return by_row.estimates(noise[:, None], gain[:, None]).astype(np.int32)


def rows_of(
    device: jax.Device,
    key: Key,
    requests: Sequence[Request],
    runs: range,
    width: int,
) -> tuple[Openings, np.ndarray, Settings]:
    """Stage one, and the lane and the settings of every run of each request in turn."""
    distinct = {id(request.bandit): request for request in requests}
    numbers = {identity: number for number, identity in enumerate(distinct)}
    openings = open_lanes(device, key, list(distinct.values()), runs, width)
    starts = np.array([numbers[id(request.bandit)] for request in requests]) * len(runs)
    lanes = (starts[:, None] + np.arange(len(runs))).ravel().astype(np.int32)
    by_point = Settings.of([request.policy for request in requests], problem_of(requests[0]))
    given = Settings(*(np.repeat(column, len(runs)) for column in by_point))
    sigma = np.where(given.sigma < 0, told_sigmas(openings)[lanes], given.sigma)
    return openings, lanes, given._replace(sigma=sigma)


def play_points(
    device: jax.Device,
    key: Key,
    requests: Sequence[Request],
    runs: range,
    width: int,
) -> Outcome:
    """The given runs of each request in turn, as NumPy arrays."""
    openings, lanes, given = rows_of(device, key, requests, runs, width)
    policy: Data = requests[0].policy
    if policy.periods is None:
        periods = estimate_periods(openings, lanes, given)
    else:
        periods = np.tile(np.array(policy.periods, np.int32), (len(lanes), 1))
    entries = Entries(lanes, periods, given.sigma, given.delta, given.phases)
    outcomes, which = play_entries(openings, requests[0].plan, entries)
    return jax.tree.map(lambda rows: rows[which], outcomes)
