"""The compiled programs for any `QuotaPolicy`: its opening, then one of two loops."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import ints, iota, rows_of
from pmab_jax.core.checks import array_module
from pmab_jax.core.devices import DeviceProfile
from pmab_jax.core.programs import program
from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.core.types import Key, Values
from pmab_jax.engine import whole_loops
from pmab_jax.engine.inputs import NO_POLICY, InAnyRun, RunInputs, in_groups
from pmab_jax.engine.request import Plan, are_valid, problem_for, sizes_only
from pmab_jax.engine.result import Outcome, Reports, padded_checkpoints
from pmab_jax.engine.schedules.context import NARROW, WIDE, RunContext, Start
from pmab_jax.engine.schedules.long_cycles import play_long_cycles
from pmab_jax.engine.schedules.opening import play_opening
from pmab_jax.engine.schedules.short_cycles import play_short_cycles
from pmab_jax.engine.whole_loops import WholeLoop
from pmab_jax.protocols import SharedOpeningPolicy
from pmab_jax.protocols.schedule import QuotaPolicy, pulls_left

# Plays one run from its opening's end, and says whether it was valid.
Loop = Callable[[RunContext], tuple[Outcome, Array]]
LOOPS: tuple[Loop, ...] = (play_short_cycles, play_long_cycles)
LEAPING_TOGETHER = 16  # runs that leap over short cycles side by side, where no one kernel can


def play_schedules(
    profile: DeviceProfile,
    plan: Plan,
    key: Key,
    inputs: RunInputs,
    needed: int,
    loops: Sequence[Loop] = LOOPS,
) -> Outcome:
    """Play the first `needed` runs. When traced, `loops` lists those that they may need."""
    told, opened = plan, inputs
    if stand_in := cast(QuotaPolicy, inputs.policy).for_any_horizon(sizes_only(plan)):
        told, opened = plan._replace(horizon=0), inputs.with_policy(stand_in)
    # A schedule may mark what is not yet known by infinity.
    with jax.debug_infs(False):
        start, reports = _open(profile, told, key, opened, padded_checkpoints(plan.horizon), needed)
    return finish(profile, plan, inputs, start, needed, loops)._replace(reports=reports)


def finish(
    profile: DeviceProfile,
    plan: Plan,
    inputs: RunInputs,
    start: Start,
    needed: int,
    loops: Sequence[Loop] = LOOPS,
) -> Outcome:
    """Play from the end of the opening. A loop that no run needs is not even compiled."""
    xp = array_module(start)
    is_short = xp.asarray(start.joint_period) <= NARROW
    if xp is np:
        is_needed = is_short[:needed].any(), not is_short[:needed].all()
        loops = [loop for loop, flag in zip(LOOPS, is_needed, strict=True) if flag]
    outcomes = [_play_cycles(*_call(profile, plan, x, inputs, start, needed)) for x in loops]

    def either(short: Values, long: Values) -> Values:
        return xp.where(is_short.reshape((-1,) + (1,) * (short.ndim - 1)), short, long)

    return outcomes[0] if len(outcomes) == 1 else jax.tree.map(either, *outcomes)


def _call(
    profile: DeviceProfile,
    plan: Plan,
    loop: Loop,
    inputs: RunInputs,
    start: Start,
    needed: int,
) -> tuple[object, ...]:
    """The arguments of `_play_cycles`, without what would keep others from sharing it."""
    shared = plan._replace(horizon=plan.horizon if plan.record else 0, report=False)
    in_kernel = loop is play_short_cycles and whole_loops.are_allowed(profile, start)
    given = (inputs.with_policy(NO_POLICY), start, padded_checkpoints(plan.horizon), needed)
    return profile, shared, loop, in_kernel, *given


@program(static=2)
def _open(
    profile: DeviceProfile, plan: Plan, key: Key, inputs: RunInputs, epochs: Array, needed: Array
) -> tuple[Start, Reports | None]:
    def open_run(index: Array, _: InAnyRun) -> tuple[Start, Reports | None]:
        bandit, any_policy = inputs.at(index)
        policy, problem = cast(QuotaPolicy, any_policy), problem_for(bandit, plan)
        n, noise = (
            policy.opening_pulls(problem),
            run_stream(key, ints(inputs.numbers)[index], NOISE),
        )
        opening = play_opening(bandit, noise, plan.arms, n, n, epochs)
        schedule = policy.schedule(problem, lax.stop_gradient(opening.samples))
        schedule = jax.tree.map(jnp.asarray, schedule)
        periods, reports = ints(policy.reported_periods(schedule)), None
        if plan.report:
            at_first = ints(policy.estimated_periods(policy.init(problem)))
            is_over = (epochs >= plan.arms * n)[:, None]
            reports = {"periods": jnp.where(is_over, periods[None], at_first[None])}
        valid = opening.valid & are_valid(bandit, policy, plan)
        if isinstance(policy, SharedOpeningPolicy):
            valid &= (periods > 0).all()
        joint, cells = bandit.joint_period(ints(schedule.periods)), iota(len(pulls_left(schedule)))
        so_far = opening.reward, opening.curve, valid
        return Start(ints(n), noise, schedule, *so_far, periods, joint, cells), reports

    return in_groups(open_run, inputs.width, needed, inputs.width if profile.together else 1)


@program(static=4)
def _play_cycles(
    profile: DeviceProfile,
    plan: Plan,
    loop: Loop,
    in_kernel: bool,
    inputs: RunInputs,
    starts: Start,
    epochs: Array,
    needed: Array,
) -> Outcome:
    is_short = loop is play_short_cycles

    def play_run(draws: int, index: Array, in_any_run: InAnyRun) -> tuple[Outcome, Array]:
        start = rows_of(starts, jnp.minimum(index, needed - 1))
        # Spare and invalid entries get a joint period that this loop leaves to the other one.
        idle = NARROW + 1 if is_short else 1
        start = start._replace(
            joint_period=jnp.where((index < needed) & start.valid, start.joint_period, idle)
        )
        return loop(RunContext(plan, inputs.at(index)[0], epochs, start, in_any_run, draws))

    def play_all(group: int, draws: int) -> Outcome:
        outcome, valid = in_groups(functools.partial(play_run, draws), inputs.width, needed, group)
        return outcome.voided(valid | (iota(inputs.width) >= needed))

    if in_kernel and (whole := WholeLoop(lambda: play_all(1, 4 * NARROW))).fits:
        return whole()
    group = LEAPING_TOGETHER if is_short and plan.engine == "leap" else 1
    return play_all(inputs.width if profile.together else group, WIDE)
