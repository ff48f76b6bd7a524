"""The compiled programs for any quota policy: its opening, then one of two loops."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import ints, iota
from pmab_jax.core.checks import is_traced
from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.core.tactics import Tactics
from pmab_jax.core.types import Data, Key, Tree
from pmab_jax.engine.lanes import Anyone, Lanes, are_valid, in_groups, problem_for
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.quota.course import NARROW, Course, Start
from pmab_jax.engine.quota.long_cycles import play_long_cycles
from pmab_jax.engine.quota.opening import play_opening
from pmab_jax.engine.quota.short_cycles import play_short_cycles
from pmab_jax.engine.result import Outcome, padded_checkpoints

SHORT_GROUP = 16  # lanes that leap side by side on a CPU


def play_quota_lanes(
    tactics: Tactics,
    plan: Plan,
    key: Key,
    lanes: Lanes,
    needed: int,
    cycles: Sequence[str] = ("short", "long"),
) -> Outcome:
    """Play the first `needed` lanes. `cycles` lists the kinds of joint period that may occur."""
    # A schedule may mark what is not yet known by infinity.
    with jax.debug_infs(False):
        start, reports = _open(tactics, plan, key, lanes, needed)
    return finish(tactics, plan, key, lanes, start, needed, cycles)._replace(reports=reports)


def finish(
    tactics: Tactics,
    plan: Plan,
    key: Key,
    lanes: Lanes,
    start: Start,
    needed: int,
    cycles: Sequence[str] = ("short", "long"),
) -> Outcome:
    """Play from the end of the opening. A loop that no lane needs is not even compiled."""
    xp: Data = jnp if is_traced(start) else np
    is_short = xp.asarray(start.joint_period) <= NARROW
    if xp is np:
        cycles = sorted({"short" if flag else "long" for flag in is_short[:needed]}, reverse=True)
    shared = plan._replace(horizon=plan.horizon if plan.record else 0, report=False)
    inputs = (key, lanes.without_policies(), start, padded_checkpoints(plan.horizon), needed)
    outcomes = [_play_cycles(tactics, shared, kind, *inputs) for kind in cycles]
    if len(outcomes) == 1:
        return outcomes[0]
    return jax.tree.map(
        lambda short, long: xp.where(_by_lane(is_short, short), short, long), *outcomes
    )


def _by_lane(flags: Data, like: Data) -> Data:
    return flags.reshape((-1,) + (1,) * (like.ndim - 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _open(tactics: Tactics, plan: Plan, key: Key, lanes: Lanes, needed: Data) -> tuple[Start, Tree]:
    epochs = ints(padded_checkpoints(plan.horizon))

    def open_lane(lane: Array, _: Anyone) -> tuple[Start, Tree]:
        bandit, policy = lanes.at(lane)
        quota: Data = policy
        problem, noise = problem_for(bandit, plan), run_stream(key, lanes.runs[lane], NOISE)
        n = quota.opening_pulls(problem)
        opening = play_opening(bandit, noise, plan.arms, n, n, epochs)
        schedule = jax.tree.map(
            jnp.asarray, quota.schedule(problem, lax.stop_gradient(opening.samples))
        )
        periods, reports = ints(quota.reported_periods(schedule)), None
        if plan.report:
            at_first = ints(policy.estimated_periods(policy.init(problem)))
            is_over = (epochs >= plan.arms * n)[:, None]
            reports = {"periods": jnp.where(is_over, periods[None], at_first[None])}
        valid = opening.valid & are_valid(bandit, policy, plan)
        joint, cells = bandit.joint_period(ints(schedule.periods)), iota(len(schedule.room))
        start = Start(
            ints(n), schedule, opening.reward, opening.curve, valid, periods, joint, cells
        )
        return start, reports

    return in_groups(open_lane, lanes.width, needed, lanes.width if tactics.together else 1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _play_cycles(
    tactics: Tactics,
    plan: Plan,
    kind: str,
    key: Key,
    lanes: Lanes,
    starts: Start,
    epochs: Array,
    needed: Data,
) -> Outcome:
    def play_lane(lane: Array, anyone: Anyone) -> tuple[Outcome, Array]:
        start = jax.tree.map(lambda rows: rows[jnp.minimum(lane, needed - 1)], starts)
        # Lanes that only pad the chunk, and those that are invalid, have nothing to play.
        idle = NARROW + 1 if kind == "short" else 1
        start = start._replace(
            joint_period=jnp.where((lane < needed) & start.valid, start.joint_period, idle)
        )
        noise = run_stream(key, lanes.runs[lane], NOISE)
        course = Course(plan, lanes.at(lane)[0], noise, epochs, start, anyone)
        return (play_short_cycles if kind == "short" else play_long_cycles)(course)

    group = SHORT_GROUP if kind == "short" and plan.engine == "leap" else 1
    outcome, valid = in_groups(
        play_lane, lanes.width, needed, lanes.width if tactics.together else group
    )
    return outcome.voided(valid | (iota(lanes.width) >= needed))
