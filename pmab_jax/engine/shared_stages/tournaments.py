"""Stage two, once for each distinct estimate of each run."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import ints, iota
from pmab_jax.core.tactics import Tactics
from pmab_jax.core.types import Data
from pmab_jax.engine.lanes import Anyone, Lanes, in_groups
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.quota.course import WIDE, Start
from pmab_jax.engine.quota.opening import Opening
from pmab_jax.engine.quota.programs import finish
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.shared_stages.openings import Openings, joined, padded
from pmab_jax.policies.paper.tournament import Tournament, reachable_rounds

# Tensors are padded to one of a few sizes, so that few programs are compiled.
PHASES = np.array([8, 32, 256, 2048, 32_768])
ROUNDS = np.array([7, 14])


class Entries(NamedTuple):
    """Tournaments to play, one a row."""

    lane: np.ndarray
    periods: np.ndarray  # [entries, K]
    sigma: np.ndarray
    delta: np.ndarray
    phases: np.ndarray  # the policy's own bound on a period, by which it numbers its cells


def play_entries(openings: Openings, plan: Plan, entries: Entries) -> tuple[Outcome, np.ndarray]:
    """The outcomes of the distinct entries, and which of them each entry has."""
    # Only laps depend on how cells are numbered, and only a long joint period has laps.
    entries = entries._replace(phases=_where_lapping(openings, entries))
    columns = (
        entries.lane,
        entries.sigma.view(np.int32),
        entries.delta.view(np.int32),
        entries.phases,
    )
    first, which = distinct_rows(np.column_stack([*columns, entries.periods]))
    entries = jax.tree.map(lambda column: column[first], entries)

    deltas, by_delta = np.unique(entries.delta, return_inverse=True)
    reached = [
        reachable_rounds(max(plan.horizon, 2), plan.arms, min(x, 1.0)) for x in deltas.tolist()
    ]
    rounds = ROUNDS[np.searchsorted(ROUNDS, reached)][by_delta]
    phases = PHASES[np.searchsorted(PHASES, entries.periods.max(axis=1))]
    parts, order = [], []
    for sizes in sorted(set(zip(phases.tolist(), rounds.tolist(), strict=True))):
        alike = np.flatnonzero((phases == sizes[0]) & (rounds == sizes[1]))
        order.append(alike)
        # Large tensors get fewer lanes, to stay within the memory that the chunk was given.
        width = max(min(8, openings.lanes.width), openings.lanes.width // max(1, sizes[0] // 64))
        for start in range(0, len(alike), width):
            needed = min(width, len(alike) - start)
            batch = Entries(*(column[alike[padded(start, needed, width)]] for column in entries))
            parts.append((_play(openings, plan, batch, needed, *sizes), needed))
    return joined(parts), np.argsort(np.concatenate(order))[which]


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of whole numbers first is, and which of them each row equals."""
    codes, span = np.zeros(len(table), np.int64), 1
    for column in table.T:
        low, size = int(column.min()), int(column.max()) - int(column.min()) + 1
        if span * size >= 2**62:
            codes, span = np.unique(codes, return_inverse=True)[1], len(table)
        codes, span = codes * size + (column.astype(np.int64) - low), span * size
    return np.unique(codes, return_index=True, return_inverse=True)[1:]


def _where_lapping(openings: Openings, entries: Entries) -> np.ndarray:
    if entries.phases.min() == entries.phases.max():
        return entries.phases
    joint = np.asarray(_own_joint_periods(openings.lanes), np.int64)[entries.lane]
    for column in entries.periods.T:
        joint = np.minimum(np.lcm(joint, column), 2**31)
    return np.where(joint > WIDE, entries.phases, 0).astype(np.int32)


@jax.jit
def _own_joint_periods(lanes: Lanes) -> Array:
    return lanes.each(lambda bandit, _: bandit.joint_period(ints([1])))


def _play(
    openings: Openings, plan: Plan, entries: Entries, needed: int, phases: int, rounds: int
) -> Outcome:
    tactics, lanes = openings.tactics, openings.lanes.chosen(entries.lane)
    with jax.debug_infs(False):  # an open cell's mean is infinite
        start = _start(tactics, phases, rounds, lanes, openings.played, entries, openings.n, needed)
    return finish(tactics, plan, openings.key, lanes, start, needed)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _start(
    tactics: Tactics,
    phases: int,
    rounds: int,
    lanes: Lanes,
    openings: Opening,
    entries: Entries,
    n: Data,
    needed: Data,
) -> Start:
    def start_lane(number: Array, _: Anyone) -> Start:
        own = jax.tree.map(lambda column: column[number], entries)
        samples, reward, curve, valid = jax.tree.map(lambda rows: rows[own.lane], openings)
        schedule = Tournament.start(
            samples, own.periods, own.sigma, own.delta, phases, rounds, ints(n)
        )
        joint = lanes.at(number)[0].joint_period(own.periods)
        arm, phase = jnp.divmod(iota(len(schedule.room)), phases)
        return Start(
            ints(n), schedule, reward, curve, valid, own.periods, joint, arm * own.phases + phase
        )

    return in_groups(start_lane, lanes.width, needed, lanes.width if tactics.together else 8)
