"""Playing a `SharedOpeningPolicy` at many grid points for the price of a few.

Each run's opening is played once, and every grid point estimates the periods from it. Then the
second stage is played once for each distinct estimate. These are separate programs. Nearby n and
horizons share them, the estimate too if the policy has a stand-in for it.

A map over 64 values of H and 16 of g is 20 times as fast as with an opening for each point.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import distinct_rows, ints, iota, rows_of
from pmab_jax.core.devices import DeviceProfile, profile_for
from pmab_jax.core.programs import program
from pmab_jax.core.streams import NOISE, Stream, run_stream
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.batches import pieces, usual_width
from pmab_jax.engine.inputs import (
    NO_POLICY,
    InAnyRun,
    RunInputs,
    in_groups,
    own_leaves,
    padded_indices,
)
from pmab_jax.engine.players import checked_periods, step_players
from pmab_jax.engine.request import Plan, Request, is_small, problem_for, sizes_only
from pmab_jax.engine.result import Distinct, Outcome, padded_checkpoints
from pmab_jax.engine.schedules.context import Start
from pmab_jax.engine.schedules.opening import Opening, play_opening
from pmab_jax.engine.schedules.programs import finish
from pmab_jax.engine.schedules.stacked_policies import StackedPolicies
from pmab_jax.engine.whole_loops import WholeLoop, are_allowed
from pmab_jax.engine.workers import moved_to
from pmab_jax.protocols import Problem, SecondStage, SharedOpeningPolicy
from pmab_jax.protocols.schedule import pulls_left
from pmab_jax.protocols.shared_opening import stand_in_for

Answer = TypeVar("Answer")
Asked = TypeVar("Asked", bound=SharedOpeningPolicy)

# Arrays are padded to one of a few sizes, so that few programs are compiled.
PADDED_SAMPLES = (160, 640, 2560, *(5 << power for power in range(10, 29)))
PADDED_POINTS = (1, 4, 16, 64, 256, 1024)  # that ask of one opening in one call
PADDED_PHASES = np.array([8, 32, 256, 2048, 32_768])
OPENED_TOGETHER = 8  # runs that a CPU takes side by side, which then share their means


class Estimate(NamedTuple):
    """All that decides how a run goes on after its opening."""

    periods: Values  # zeros, in a run that is invalid
    stage: SecondStage | None  # None where a player is stepped


def estimate(policy: SharedOpeningPolicy, problem: Problem, samples: Array) -> Estimate:
    return Estimate(checked_periods(policy, problem, samples), stage_of(policy, problem))


def stage_of(policy: SharedOpeningPolicy, problem: Problem) -> SecondStage | None:
    is_stepped = policy.stepped_player() is not None
    return None if is_stepped else policy.second_stage(problem).rounded_up()


class SharedOpenings:
    """The openings of some runs, on each of the bandits that a batch's grid points have.

    A row is a (grid point, run) pair. The rows of the first point come first.
    """

    def __init__(
        self, key: Key, requests: Sequence[Request], runs: range, width: int, device: jax.Device
    ) -> None:
        self.profile, self.plan, self.runs = profile_for(device), requests[0].plan, runs
        self.requests, self.device = requests, device
        self.policies = [cast(SharedOpeningPolicy, request.policy) for request in requests]
        distinct = {id(request.bandit): request for request in requests}
        bare = [x.with_policy(NO_POLICY) for x in distinct.values()]
        places = {identity: place for place, identity in enumerate(distinct)}
        self.bandit_of_point = np.array([places[id(request.bandit)] for request in requests])
        self.opening_of_row = (
            self.bandit_of_point[:, None] * len(runs) + np.arange(len(runs))
        ).ravel()

        self.needed = len(bare) * len(runs)
        self.bandit_of_opening, run = np.divmod(padded_indices(self.needed, width), len(runs))
        numbers = (runs.start + run).astype(np.int32)
        inputs = RunInputs.of_points(bare, self.bandit_of_opening, numbers, own_leaves(bare))
        self.key, self.inputs = key, moved_to(device, inputs)
        self.n = self.policies[0].opening_pulls(sizes_only(self.plan))
        padded = next(size for size in PADDED_SAMPLES if size >= self.n) if self.n else 0
        noises = run_stream(key, numbers, NOISE)
        given = (noises, self.inputs, self.needed, self.n, padded_checkpoints(self.plan.horizon))
        self.openings = _open(self.profile, self.plan.arms, padded, *given)

    def play(self) -> Distinct:
        """Every row's outcome, in NumPy."""
        return self.play_on(np.arange(len(self.opening_of_row)), self.ask(estimate))

    def _width_for(self, phases: int) -> int:
        """Large tensors get fewer runs, to stay within the memory that the batch was given."""
        return max(min(8, self.inputs.width), self.inputs.width // max(1, phases // 64))

    def ask(self, question: Callable[[Asked, Problem, Array], Answer]) -> Answer:
        """`question(policy, problem, samples)` for every row, in NumPy."""
        policies = StackedPolicies.of(self.requests)
        # Each bandit's points in a row, with those that agree in their first numbers side by side.
        scalars = [leaf for leaf in policies.stacked_leaves if leaf.ndim == 1]
        order = np.lexsort([*scalars[::-1], self.bandit_of_point])
        counts = np.bincount(self.bandit_of_point)
        firsts = counts.cumsum() - counts
        size = next((x for x in PADDED_POINTS if x >= counts.max()), PADDED_POINTS[-1])

        plan, n = self.plan._replace(engine="", record=False), self.n  # so that all share a program
        if stand_ins := policies.rounded_up(sizes_only(plan)):
            policies, plan = stand_ins, plan._replace(horizon=0)
            n = stand_ins.policy.opening_pulls(sizes_only(plan))
        parts = []
        for done in range(0, counts.max(), size):
            table = order[firsts[:, None] + np.minimum(done + np.arange(size), counts[:, None] - 1)]
            asked = policies.at(table[self.bandit_of_opening])
            given = (self.inputs, self.openings.samples, asked, self.needed)
            answers = _ask(self.profile, plan, n, size, question, *given)
            parts.append(jax.tree.map(lambda x: np.asarray(x)[: self.needed], answers))
        place = np.repeat(np.argsort(order) - firsts[self.bandit_of_point], len(self.runs))
        place += self.opening_of_row * size * len(parts)

        def by_row(*tables: np.ndarray) -> np.ndarray:
            return np.concatenate(tables, axis=1).reshape(-1, *tables[0].shape[2:]).take(place, 0)

        return jax.tree.map(by_row, *parts)

    def play_on(self, rows: np.ndarray, estimates: Estimate) -> Distinct:
        """The outcome of each of the estimates in its row. Equal ones are played once."""
        if self.plan.by_player:
            return self._step_players(rows, estimates.periods)
        openings = self.opening_of_row[rows]
        first, which = distinct_rows([openings, *jax.tree.leaves(estimates)])
        openings, estimates = jax.tree.map(lambda column: column[first], (openings, estimates))
        phases = _padded_phases(estimates.periods.max(axis=1))
        parts = []
        for size in np.unique(phases).tolist():
            alike = np.flatnonzero(phases == size)
            width = self._width_for(size)
            for start in range(0, len(alike), width):
                needed = min(width, len(alike) - start)
                kept = alike[start + padded_indices(needed, width)]
                some = jax.tree.map(lambda column, kept=kept: column[kept], estimates)
                outcome = self._finish(openings[kept], some, size, needed)
                parts.append(jax.tree.map(lambda x, needed=needed: np.asarray(x)[:needed], outcome))
        place = np.argsort(np.argsort(phases, kind="stable"))[which]
        return Distinct(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), place)

    def _step_players(self, rows: np.ndarray, periods: Values) -> Distinct:
        point, run = np.divmod(rows, len(self.runs))
        players = (jax.tree.leaves(policy.stepped_player()) for policy in self.policies)
        numbers = [np.array(x) for x in zip(*players, strict=True) if is_small(x[0])]
        player_of_point = distinct_rows([self.bandit_of_point, *numbers])[1]
        first, which = distinct_rows([run, player_of_point[point], np.asarray(periods)])
        used, point = np.unique(point[first], return_inverse=True)
        requests, parts = [self.requests[i] for i in used], []
        run, periods = (self.runs.start + run[first]).astype(np.int32), periods[first]
        own, most = own_leaves(requests), self.inputs.width
        width = usual_width(math.ceil(len(first) / math.ceil(len(first) / most)), most)
        policy, problem = self.policies[0], sizes_only(self.plan)
        longest = (stand_in_for(policy, problem) or policy).longest_period(problem)
        for some in pieces(range(len(first)), width):
            kept = some.start + padded_indices(len(some), width)
            inputs = moved_to(
                self.device, RunInputs.of_points(requests, point[kept], run[kept], own)
            )
            given = (self.key, inputs, periods[kept], longest, len(some))
            outcome = step_players(self.profile, self.plan, *given)
            parts.append(jax.tree.map(lambda x, some=some: np.asarray(x)[: len(some)], outcome))
        return Distinct(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), which)

    def _finish(
        self, openings: np.ndarray, estimates: Estimate, phases: int, needed: int
    ) -> Outcome:
        inputs = self.inputs.chosen(openings)
        longest = self.policies[0].longest_period(sizes_only(self.plan))
        given = (self.openings, openings.astype(np.int32), estimates, self.n, longest, needed)
        with jax.debug_infs(False):  # a schedule may mark what is not yet known by infinity
            in_kernel = are_allowed(self.profile, self.key)
            start = _start(self.profile, in_kernel, phases, inputs, *given)
        return finish(self.profile, self.plan, inputs, start, needed)


def _padded_phases(longest: int | Values) -> np.ndarray:
    return PADDED_PHASES[np.searchsorted(PADDED_PHASES, np.asarray(longest))]


@program(static=3)
def _open(
    profile: DeviceProfile,
    arms: int,
    padded: int,
    noises: Stream,
    inputs: RunInputs,
    needed: Array,
    n: Array,
    epochs: Array,
) -> Opening:
    def open_run(index: Array, _: InAnyRun) -> Opening:
        bandit, noise = inputs.at(index)[0], rows_of(noises, index)
        return play_opening(bandit, noise, arms, ints(n), padded, epochs)

    group = inputs.width if profile.together else OPENED_TOGETHER
    return in_groups(open_run, inputs.width, needed, group)


@program(static=5)
def _ask(
    profile: DeviceProfile,
    plan: Plan,
    n: int,
    points: int,
    question: Callable[[SharedOpeningPolicy, Problem, Array], Answer],
    inputs: RunInputs,
    samples: Array,
    policies: StackedPolicies,
    needed: Array,
) -> Answer:
    """[W, points] answers. The policies' stacked leaves have those two axes first."""

    def ask_run(index: Array, _: InAnyRun) -> Answer:
        problem, own = problem_for(inputs.at(index)[0], plan), rows_of(samples, index)[:, :n]
        values = rows_of(policies.stacked_leaves, index)

        def ask_point(values: list[Values]) -> Answer:
            return question(policies.with_leaves(values).policy, problem, own)

        if points == 1:  # batching would take as long as tracing
            return jax.tree.map(lambda x: jnp.asarray(x)[None], ask_point([x[0] for x in values]))
        return jax.vmap(ask_point, axis_size=points)(values)

    return in_groups(ask_run, inputs.width, needed, inputs.width if profile.together else 1)


@program(static=3)
def _start(
    profile: DeviceProfile,
    in_kernel: bool,
    phases: int,
    inputs: RunInputs,
    openings: Opening,
    indices: Array,
    estimates: Estimate,
    n: Array,
    longest: Array,
    needed: Array,
) -> Start:
    def start_run(index: Array, _: InAnyRun) -> Start:
        periods, stage = rows_of(estimates, index)
        assert stage is not None  # a stepped player has no schedule to start
        valid, periods = (periods > 0).all(), jnp.maximum(periods, 1)
        opening = rows_of(openings, rows_of(indices, index))
        schedule = jax.tree.map(jnp.asarray, stage.start(opening.samples, ints(n), periods, phases))
        joint = inputs.at(index)[0].joint_period(ints(schedule.periods))
        cells = iota(len(pulls_left(schedule)))
        if hasattr(schedule, "cell_numbers"):  # numbered as they would be with no padding
            cells = schedule.cell_numbers(ints(longest))
        valid &= opening.valid
        so_far = opening.reward, opening.curve, valid
        return Start(ints(n), opening.noise, schedule, *so_far, periods, joint, cells)

    def start_all() -> Start:
        return in_groups(start_run, inputs.width, needed, inputs.width if profile.together else 1)

    return WholeLoop(start_all)() if in_kernel else start_all()
