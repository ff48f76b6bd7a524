"""The pipeline for every `QuotaPolicy`: open, estimate, merge equal estimates, play.

Each run's opening is played once, however many grid points there are, and each point estimates the
periods from it. The second stage is then played once for each distinct estimate. Under `jit` the
estimates are not known, so nothing is merged.

A map over 64 values of H and 16 of g is 20 times as fast as with an opening for each point.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from pmab_jax.backends.devices import DeviceProfile
from pmab_jax.backends.kernels import fused
from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import distinct_rows, ints, rows_of
from pmab_jax.core.checks import array_module, is_traced, known
from pmab_jax.core.pytree import with_fields
from pmab_jax.core.streams import NOISE, Stream, run_stream
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.batches import pieces, usual_width
from pmab_jax.engine.inputs import NO_POLICY, RunInputs, in_groups, own_leaves, padded_indices
from pmab_jax.engine.opening import Opening, play_opening
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.players import step_players
from pmab_jax.engine.request import Request, is_small
from pmab_jax.engine.result import Distinct, Outcome
from pmab_jax.engine.schedules.playing import LOOPS, Loop, Opened, play_schedules
from pmab_jax.protocols import QuotaPolicy, SharedOpeningPolicy
from pmab_jax.protocols.shared_opening import stages_of
from pmab_jax.protocols.stages import Decision, Stages

Answer = TypeVar("Answer")

# Arrays are padded to one of a few sizes, so that few programs are compiled.
PADDED_SAMPLES = (0, 160, 640, 2560, *(5 << power for power in range(10, 29)))
PADDED_POINTS = (1, 4, 16, 64, 256, 1024)  # that ask of one opening in one call
PADDED_PHASES = np.array([8, 32, 256, 2048, 32_768])
OPENED_TOGETHER = 8  # runs that are taken side by side on any device, and share their means


def decide(stages: Stages, samples: Array) -> Decision:
    return stages.decide(samples)


class Pipeline:
    """The openings of some runs, on each of the bandits that some grid points have.

    A row is a (grid point, run) pair. The rows of the first point come first.
    """

    def __init__(
        self, profile: DeviceProfile, key: Key, requests: Sequence[Request], runs: range, width: int
    ) -> None:
        self.profile, self.key, self.requests, self.runs = profile, key, requests, runs
        self.plan, self.policy = requests[0].plan, cast(QuotaPolicy, requests[0].policy)
        distinct = {id(request.bandit): request for request in requests}
        bare = [x.with_policy(NO_POLICY) for x in distinct.values()]
        places = {identity: place for place, identity in enumerate(distinct)}
        self.bandit_of_point = np.array([places[id(request.bandit)] for request in requests])
        firsts = self.bandit_of_point[:, None] * len(runs)
        self.opening_of_row = (firsts + np.arange(len(runs))).ravel()

        self.needed = len(bare) * len(runs)
        self.bandit_of_opening, run = np.divmod(padded_indices(self.needed, width), len(runs))
        numbers = (runs.start + run).astype(np.int32)
        self.inputs = RunInputs.of_points(bare, self.bandit_of_opening, numbers, own_leaves(bare))
        self.n = self.policy.opening_pulls(self.plan.sizes_only)
        padded = next(size for size in PADDED_SAMPLES if size >= self.n)
        sizes = Plan(self.plan.arms, 0, max_period=self.plan.max_period)
        self.openings, self.told = _open(
            *(profile, sizes, padded, run_stream(key, numbers, NOISE), self.inputs),
            *(self.needed, self.n, self.plan.epochs),
        )

    def play(self, loops: Sequence[Loop] = LOOPS) -> Distinct:
        """Every row's outcome. Under `jit`, `loops` lists those that a run may need."""
        rows, decisions = np.arange(len(self.opening_of_row)), self.estimate(decide)
        if not is_traced(decisions):
            played = self.play_merged(rows, decisions)
        elif self.plan.loop == "player":
            played = Distinct(self._step(rows * 0, rows, decisions.periods, len(rows)), rows)
        else:
            phases = self.policy.longest_period(self.plan.sizes_only)
            played = Distinct(
                self._follow(self.inputs, rows, decisions, phases, len(rows), loops), rows
            )
        return (
            played._replace(outcomes=self._reported(played.outcomes))
            if self.plan.report
            else played
        )

    def estimate(self, question: Callable[[Stages, Array], Answer]) -> Answer:
        """`question(stages, samples)` for every row."""
        counts, order = (
            np.bincount(self.bandit_of_point),
            np.argsort(self.bandit_of_point, stable=True),
        )
        firsts = counts.cumsum() - counts
        size = next((x for x in PADDED_POINTS if x >= counts.max()), PADDED_POINTS[-1])
        parts = []
        for done in range(0, counts.max(), size):
            points = order[
                firsts[:, None] + np.minimum(done + np.arange(size), counts[:, None] - 1)
            ]
            stages, is_stacked = self._stages(
                points[self.bandit_of_opening] if len(points) > 1 else points
            )
            samples = self.openings.samples
            answers = _estimate(
                self.profile, question, is_stacked, size, stages, samples, self.needed
            )
            parts.append(jax.tree.map(lambda x: known(x)[: self.needed], answers))
        place = np.repeat(np.argsort(order) - firsts[self.bandit_of_point], len(self.runs))
        place += self.opening_of_row * size * len(parts)

        def by_row(*tables: Values) -> Values:
            joined = array_module(tables).concatenate(tables, axis=1)
            return joined.reshape(-1, *joined.shape[2:]).take(place, 0)

        return jax.tree.map(by_row, *parts)

    def play_merged(self, rows: np.ndarray, decisions: Decision) -> Distinct:
        """The outcome of each decision in its row, in NumPy. Equal ones are played once."""
        point, run = np.divmod(rows, len(self.runs))
        openings, is_stepped = self.opening_of_row[rows], self.plan.loop == "player"
        players = [self._player_of_point()[point]] if is_stepped else []
        first, which = distinct_rows([openings, *players, *jax.tree.leaves(decisions)])
        longest = decisions.periods[first].max(axis=1) * (not is_stepped)
        phases = PADDED_PHASES[np.searchsorted(PADDED_PHASES, longest)]
        parts = []
        for size, kept, needed in self._cut(first, phases):
            own = jax.tree.map(lambda column, kept=kept: column[kept], decisions)
            if is_stepped:
                outcome = self._step(point[kept], run[kept], own.periods, needed)
            else:
                inputs = self.inputs.chosen(openings[kept])
                outcome = self._follow(inputs, openings[kept], own, size, needed)
            parts.append(jax.tree.map(lambda x, needed=needed: np.asarray(x)[:needed], outcome))
        place = np.argsort(np.argsort(phases, stable=True))[which]
        return Distinct(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), place)

    def _cut(self, rows: np.ndarray, phases: np.ndarray) -> Iterator[tuple[int, np.ndarray, int]]:
        """Batches of rows with equal bounds on their periods, padded, and each one's true size."""
        most = self.inputs.width
        for size in np.unique(phases).tolist():
            alike = rows[phases == size]
            # Large tensors get fewer runs, to stay within the memory that the batch was given.
            width = max(min(8, most), most // max(1, size // 64))
            if self.plan.loop == "player":  # padding is stepped too
                width = usual_width(math.ceil(len(alike) / math.ceil(len(alike) / most)), most)
            for some in pieces(range(len(alike)), width):
                yield size, alike[some.start + padded_indices(len(some), width)], len(some)

    def _stages(self, points: np.ndarray) -> tuple[Stages, tuple[bool, ...]]:
        """Those of [W, P] points, and which of their leaves have those two axes first."""
        first, skipped = self.requests[0], len(jax.tree.leaves(self.requests[0].bandit))
        columns = zip(*(request.flat[0][skipped:] for request in self.requests), strict=True)
        leaves, shared = [], set()
        for values, by_run in zip(columns, first.by_run[skipped:], strict=True):
            if by_run or is_small(values[0]):
                table = array_module(values[0]).array(values)
                runs = [self.inputs.numbers[:, None] % table.shape[1]] if by_run else []
                leaves.append(table[(points, *runs)])
            else:  # points that differ in a large array are never in one batch
                leaves.append(values[0])
                shared.add(id(values[0]))
        policy = jax.tree.unflatten(jax.tree.structure(first.policy), leaves)
        sigma, periods = jax.tree.map(lambda x: known(x)[:, None], self.told)
        problem = with_fields(self.plan.sizes_only, sigma=sigma, periods=periods)
        stages = cast(Stages, stages_of(policy, problem))
        return stages, tuple(
            np.ndim(x) > 1 and id(x) not in shared for x in jax.tree.leaves(stages)
        )

    def _follow(
        self,
        inputs: RunInputs,
        openings: np.ndarray,
        decisions: Decision,
        phases: int,
        needed: int,
        loops: Sequence[Loop] = LOOPS,
    ) -> Outcome:
        longest = self.policy.longest_period(self.plan.sizes_only)
        opened = Opened(self.openings, openings.astype(np.int32), decisions, self.n, longest)
        return play_schedules(self.profile, self.plan, inputs, opened, phases, needed, loops)

    def _step(self, points: np.ndarray, runs: np.ndarray, periods: Values, needed: int) -> Outcome:
        used, points = np.unique(points, return_inverse=True)
        requests, numbers = [self.requests[i] for i in used], np.int32(self.runs.start + runs)
        inputs = RunInputs.of_points(requests, points, numbers, own_leaves(self.requests))  # type: ignore[arg-type]
        bound = stages_of(self.policy, self.plan.sizes_only).bound
        return step_players(self.profile, self.plan, self.key, inputs, periods, bound, needed)

    def _player_of_point(self) -> np.ndarray:
        policies = (cast(SharedOpeningPolicy, request.policy) for request in self.requests)
        players = (jax.tree.leaves(policy.stepped_player()) for policy in policies)
        columns = [x for x in zip(*players, strict=True) if any(y is not x[0] for y in x)]
        return distinct_rows([self.bandit_of_point, *map(np.array, columns)])[1]

    def _reported(self, outcome: Outcome) -> Outcome:
        """A schedule's periods change only when its opening ends."""
        is_estimated = self.n and not self.plan.max_period
        at_first = (
            known(_first_periods(self.plan, self.policy))[None] if is_estimated else outcome.periods
        )
        is_over = self.plan.epochs >= self.plan.arms * self.n
        xp = array_module(outcome, at_first)
        periods = xp.where(is_over[None, :, None], outcome.periods[:, None], at_first[:, None])
        return outcome._replace(reports={"periods": periods})


@program(static=3)
def _open(
    profile: DeviceProfile,
    plan: Plan,
    padded: int,
    noises: Stream,
    inputs: RunInputs,
    needed: Array,
    n: Array,
    epochs: Array,
) -> tuple[Opening, PyTree]:
    """With the sigma and any periods that each run's policy is told."""

    def open_run(index: Array) -> tuple[Opening, PyTree]:
        bandit, noise = inputs.at(index)[0], rows_of(noises, index)
        opening = play_opening(bandit, noise, plan.arms, ints(n), padded, epochs)
        problem = plan.problem(bandit)
        return opening, (problem.sigma, problem.periods)

    group = inputs.width if profile.together else OPENED_TOGETHER
    return in_groups(open_run, inputs.width, needed, group)


@program(static=4)
def _estimate(
    profile: DeviceProfile,
    question: Callable[[Stages, Array], Answer],
    is_stacked: tuple[bool, ...],
    points: int,
    stages: Stages,
    samples: Array,
    needed: Array,
) -> Answer:
    """[W, points] answers. A stacked leaf has those two axes, either of which may have length 1."""
    leaves, structure = jax.tree.flatten(stages)
    axes = [
        0 if mark and x.shape[1] > 1 else None for x, mark in zip(leaves, is_stacked, strict=True)
    ]

    def ask_run(index: Array) -> Answer:
        def ask_point(own: list[PyTree]) -> Answer:
            return question(jax.tree.unflatten(structure, own), rewards)

        rewards = lax.stop_gradient(rows_of(samples, index))
        own = [
            (
                rows_of(x, index if len(x) > 1 else 0 * index)[0 if axis is None else slice(None)]
                if mark
                else x
            )
            for x, mark, axis in zip(leaves, is_stacked, axes, strict=True)
        ]
        if points == 1:  # batching would take as long as tracing
            return jax.tree.map(lambda x: jnp.asarray(x)[None], ask_point(own))
        return jax.vmap(ask_point, (axes,), axis_size=points)(own)

    return fused(
        lambda: in_groups(ask_run, len(samples), needed, len(samples) if profile.together else 1)
    )


@program(static=1)
def _first_periods(plan: Plan, policy: QuotaPolicy) -> Array:
    return ints(policy.estimated_periods(policy.init(plan.sizes_only)))
