"""The compiled programs that start a batch's schedules, and play them by one of two loops."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.devices import DeviceProfile
from pmab_jax.backends.kernels import fused
from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import floats, ints, iota, rows_of
from pmab_jax.core.checks import is_traced
from pmab_jax.core.types import Number, Values
from pmab_jax.engine.inputs import RunInputs, in_groups
from pmab_jax.engine.opening import Opening
from pmab_jax.engine.pacing import Pace
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.schedules.context import NARROW, WIDE, Progress, RunContext, Start
from pmab_jax.engine.schedules.long_cycles import play_long_cycles
from pmab_jax.engine.schedules.short_cycles import play_short_cycles
from pmab_jax.protocols.rewards import repeats_with
from pmab_jax.protocols.schedule import OwnSchedule
from pmab_jax.protocols.stages import Decision

# Plays one run on, until the given step or until its budget of work is spent.
Loop = Callable[[RunContext, Progress, Array], Progress]
LOOPS: tuple[Loop, ...] = (play_short_cycles, play_long_cycles)
FIRST_BUDGET = 2**26  # for a batch, in the units of `ADVANCE_COST`: a fraction of a second


class Opened(NamedTuple):
    """Entry i goes on from opening `indices[i]`, by `decisions[i]`."""

    openings: Opening
    indices: Values
    decisions: Decision
    n: Number
    longest: Number  # the policy's own bound on the periods, before any padding


def play_schedules(
    profile: DeviceProfile,
    plan: Plan,
    inputs: RunInputs,
    opened: Opened,
    phases: int,
    needed: int,
    loops: Sequence[Loop],
) -> Outcome:
    """Play the first `needed` entries. A loop that none of them needs is not even compiled."""
    epochs, horizon = plan.epochs, plan.horizon
    # With nothing that would keep other policies and horizons from sharing the programs.
    plan = Plan(
        plan.arms, horizon * plan.record, plan.engine, plan.loop, plan.record, metrics=plan.metrics
    )
    with jax.debug_infs(False):  # a schedule may mark what is not yet known by infinity
        starts, now = _start(profile, plan, phases, inputs, opened, needed)
    if is_traced(starts):
        for loop in loops:
            now, outcome, _ = _play(profile, plan, loop, inputs, starts, now, epochs, needed, None)
        return outcome
    is_short = np.asarray(starts.joint_period)[:needed] <= NARROW
    for loop, count in zip(LOOPS, (is_short.sum(), (~is_short).sum()), strict=True):
        pace = Pace(FIRST_BUDGET / max(count, 1), int(count), horizon)
        while pace.steps_left:
            given = (inputs, starts, now, epochs, needed, np.float32(pace.amount))
            now, outcome, steps_left = _play(profile, plan, loop, *given)
            pace.note(float(steps_left))
    return outcome


@program(static=3)
def _start(
    profile: DeviceProfile,
    plan: Plan,
    phases: int,
    inputs: RunInputs,
    opened: Opened,
    needed: Array,
) -> tuple[Start, Progress]:
    def start_run(index: Array) -> tuple[Start, Progress]:
        (periods, stage), bandit = rows_of(opened.decisions, index), inputs.at(index)[0]
        assert stage is not None  # a stepped player has no schedule to start
        opening, n = rows_of(opened.openings, ints(opened.indices)[index]), ints(opened.n)
        samples, bounded = lax.stop_gradient(opening.samples), jnp.maximum(periods, 1)
        schedule = jax.tree.map(jnp.asarray, stage.start(samples, n, bounded, phases))
        if isinstance(stage, OwnSchedule):
            periods = ints(stage.reported_periods(schedule))
        cells = iota(len(schedule.pulls_left))
        if hasattr(schedule, "cell_numbers"):  # numbered as they would be with no padding
            cells = schedule.cell_numbers(ints(opened.longest))
        start = Start(
            n, opening.noise, ints(periods), repeats_with(bandit, ints(schedule.periods)), cells
        )
        valid = opening.valid & (periods > 0).all()
        return start, Progress.first(plan, bandit, n, schedule, opening._replace(valid=valid))

    return fused(lambda: in_groups(start_run, inputs.width, needed, _group(profile, inputs)))


@program(static=3)
def _play(
    profile: DeviceProfile,
    plan: Plan,
    loop: Loop,
    inputs: RunInputs,
    starts: Start,
    progress: Progress,
    epochs: Array,
    needed: Array,
    budget: Array | None,
) -> tuple[Progress, Outcome, Array]:
    """With the number of steps that this loop has yet to play, in all its runs."""
    draws = WIDE if profile.together else 4 * NARROW

    def play_run(index: Array) -> tuple[Progress, Outcome, Array]:
        start, now = rows_of((starts, progress), jnp.minimum(index, needed - 1))
        context = RunContext(plan, inputs.at(index)[0], epochs, start, draws, budget)
        is_meant = (start.joint_period <= NARROW) == (loop is play_short_cycles)
        end = jnp.where(is_meant & (index < needed) & now.totals.valid, epochs[-1], now.t)
        later = loop(context, context.measured(now, now.schedule), end)
        if profile.together:  # beside other runs, one that stands still is rounded anew
            later = jax.tree.map(functools.partial(jnp.where, is_meant), later, now)
        return later, context.outcome(later), floats(end - later.t)

    progress, outcome, left = fused(
        lambda: in_groups(play_run, inputs.width, needed, _group(profile, inputs))
    )
    valid = progress.totals.valid | (iota(inputs.width) >= needed)
    return progress, outcome.nan_unless(valid), left.sum()


def _group(profile: DeviceProfile, inputs: RunInputs) -> int:
    return inputs.width if profile.together else 1
