"""Playing a run whose joint period is long, or that has none, a wide window at a time.

Each turn works out the choices of the next window. If the joint period fits in it, the window is
repeated as often as no cell fills. Otherwise the period is walked window by window, and once a
whole lap has passed with no cell filling, leaping repeats that lap's totals in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import NEVER, Sum, floats, ints, iota, one_hot, take
from pmab_jax.core.streams import to_normal
from pmab_jax.core.tally import tally
from pmab_jax.core.types import Step, Tree
from pmab_jax.engine.quota.course import NARROW, WIDE, Course, Totals
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.rewards import allowed_means


class _Lap(NamedTuple):
    """The noiseless totals of the steps since a cell last filled, up to one joint period."""

    length: Int[Array, ""]
    cell_pulls: Int[Array, " cells"]
    cell_sums: Sum
    cell_variances: Float[Array, " cells"] | None  # when sigma differs by arm
    arm_pulls: Int[Array, " K"]
    sums: Sum  # regret and reward


class _Progress(NamedTuple):
    t: Step
    schedule: Tree
    totals: Totals
    record: Int[Array, " T"] | None
    lap: _Lap | None


class _Window(NamedTuple):
    """The choices from step t on. Slot i is pulled `pulls[i]` times, `span` steps apart."""

    arm: Int[Array, " slots"]
    cell: Int[Array, " slots"]
    mean: Float[Array, " slots"]
    gap: Float[Array, " slots"]
    is_allowed: Bool[Array, " slots"]
    pulls: Int[Array, " slots"]
    span: Int[Array, ""]
    length: Int[Array, ""]  # steps covered, repeats included


def play_long_cycles(course: Course) -> tuple[Outcome, Array]:
    """The run's outcome and validity. A run with a short joint period is left unplayed."""
    end = jnp.where(course.start.joint_period > NARROW, course.epochs[-1], course.first_step)
    lap = _empty_lap(course) if course.leaps else None
    start = _Progress(
        course.first_step, course.start.schedule, course.first_totals(), course.first_record(), lap
    )
    last = lax.while_loop(
        lambda now: course.anyone(now.t < end),
        lambda now: _advance(course, _repeat_lap(course, now, end) if course.leaps else now, end),
        start,
    )
    return course.outcome(last.totals, last.record)


def _advance(course: Course, now: _Progress, end: Step) -> _Progress:
    window = _plan_window(course, now, course.steps_allowed(end - now.t))
    cells, pulls = len(now.schedule.room), floats(window.pulls)
    noise = course.slot_noise(
        now.t + iota(WIDE), window.span, window.pulls, window.arm, window.mean
    )
    # Slots past the horizon may hold any mean, even NaN.
    gaps, means, offsets = (
        jnp.where(window.pulls > 0, pulls * each, 0)
        for each in (window.gap, window.mean, window.mean - take(now.schedule.anchors, window.cell))
    )
    cell_pulls = tally(window.cell, window.pulls, cells)
    by_arm = jnp.where(one_hot(window.arm, course.plan.arms), window.pulls[None], 0)
    arm_pulls = by_arm.sum(axis=1, dtype=jnp.int32)

    lap = now.lap
    if lap is not None:
        variances = lap.cell_variances
        if variances is not None:
            sigmas = course.bandit.for_arm(window.arm).sigma
            variances += tally(window.cell, pulls * sigmas**2, cells)
        grown = _Lap(
            lap.length + window.length,
            lap.cell_pulls + cell_pulls,
            lap.cell_sums.add(tally(window.cell, offsets, cells)),
            variances,
            lap.arm_pulls + arm_pulls,
            lap.sums.add(jnp.stack([gaps, means]).sum(axis=1)),
        )
        lap = _either(lap.length < course.start.joint_period, grown, lap)
        is_void = (cell_pulls == now.schedule.room).any() | (course.start.joint_period <= WIDE)
        lap = _either(is_void, _empty_lap(course), lap)
    totals = Totals(
        now.totals.sums.add(jnp.stack([gaps, means + noise]).sum(axis=1)),
        now.totals.pulls + arm_pulls,
        _extend_curve(course, now, window),
        now.totals.valid & (window.is_allowed | (window.pulls == 0)).all(),
    )
    # Later windows write over whatever runs past this one's end.
    record = (
        None if now.record is None else lax.dynamic_update_slice(now.record, window.arm, (now.t,))
    )
    schedule = now.schedule.absorb(cell_pulls, tally(window.cell, offsets + noise, cells))
    return _Progress(now.t + window.length, schedule, totals, record, lap)


def _plan_window(course: Course, now: _Progress, left: Array) -> _Window:
    slots, joint = iota(WIDE), course.start.joint_period
    arm, cell = now.schedule.choose(now.t + slots)
    means = floats(course.bandit.means_at(now.t + slots))
    mean = jnp.where(one_hot(arm, len(means)), means, -jnp.inf).max(axis=0)

    is_repeating = joint <= WIDE
    span = jnp.where(is_repeating, lax.div(ints(WIDE), joint) * joint, WIDE)
    if now.lap is not None:
        lap_left = joint - now.lap.length
        span = jnp.where(is_repeating | (lap_left == 0), span, jnp.minimum(span, lap_left))
    inside = slots < span

    room, share = now.schedule.room, tally(cell, ints(inside), len(now.schedule.room))
    repeats = jnp.where(
        share > 0, lax.div(jnp.maximum(room - 1, 0), jnp.maximum(share, 1)), NEVER
    ).min()
    repeats = jnp.minimum(repeats, lax.div(left, jnp.maximum(span, 1)))
    repeats = jnp.where(is_repeating, jnp.minimum(repeats, course.most_repeats), 0)
    need = room - repeats * share
    last = _steps_to_first_fill(course, cell, need, span, (share >= need).any())
    last = jnp.minimum(last, left - repeats * span)
    pulls = repeats * ints(inside) + ints(slots < last)
    gap, is_allowed = means.max(axis=0) - mean, allowed_means(course.bandit, means).all(axis=0)
    return _Window(arm, cell, mean, gap, is_allowed, pulls, span, repeats * span + last)


def _steps_to_first_fill(
    course: Course, cell: Array, need: Array, span: Array, any_fills: Array
) -> Array:
    """By bisection, which costs nothing in the many windows where no cell fills."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) >> 1
        fills = (tally(cell, ints(iota(len(cell)) < middle), len(need)) >= need).any()
        return jnp.where(fills, bounds[0], middle), jnp.where(fills, middle, bounds[1])

    bounds = (jnp.where(any_fills, 0, span), span)
    return lax.while_loop(lambda bounds: course.anyone(bounds[1] - bounds[0] > 1), halve, bounds)[1]


def _extend_curve(course: Course, now: _Progress, window: _Window) -> Array:
    ahead = course.epochs - now.t
    is_passed = (ahead > 0) & (ahead <= window.length)

    def extend() -> Array:
        running = jnp.cumsum(jnp.where(window.pulls > 0, window.gap, 0))
        span, before = jnp.maximum(window.span, 1), jnp.maximum(ahead - 1, 0)
        repeats = lax.div(before, span)
        gained = floats(repeats) * take(running, span - 1) + take(running, before - repeats * span)
        return jnp.where(is_passed, now.totals.sums.value[0] + gained, now.totals.curve)

    return lax.cond(course.anyone(is_passed.any()), extend, lambda: now.totals.curve)


def _repeat_lap(course: Course, now: _Progress, end: Step) -> _Progress:
    """Leap whole laps, stopping short of the next filling and the next checkpoint."""
    lap, schedule, joint = now.lap, now.schedule, course.start.joint_period
    assert lap is not None
    is_whole = (lap.length == joint) & (now.t < end)

    def leap() -> _Progress:
        free = jnp.where(course.epochs > now.t, course.epochs - now.t - 1, NEVER).min() // joint
        fitting = (schedule.room - 1) // jnp.maximum(lap.cell_pulls, 1)
        fitting = jnp.where(lap.cell_pulls > 0, fitting, NEVER).min()
        laps = jnp.where(is_whole, jnp.minimum(free, fitting), 0)
        pulls = laps * lap.cell_pulls
        draws = to_normal(course.noise.uniform(now.t, tag=1 + course.start.cell_numbers))
        if lap.cell_variances is None:
            noise = jnp.sqrt(floats(pulls)) * (floats(course.bandit.sigma) * draws)
        else:
            noise = jnp.sqrt(floats(laps) * lap.cell_variances) * draws
        sums = lax.stop_gradient(floats(laps) * lap.cell_sums.value + noise)
        totals = now.totals._replace(
            sums=now.totals.sums.add((floats(laps) * lap.sums.value).at[1].add(noise.sum())),
            pulls=now.totals.pulls + laps * lap.arm_pulls,
        )
        return now._replace(
            t=now.t + laps * joint, schedule=schedule.absorb(pulls, sums), totals=totals
        )

    return lax.cond(course.anyone(is_whole), leap, lambda: now)


def _empty_lap(course: Course) -> _Lap:
    counts = jnp.zeros_like(course.start.cell_numbers)
    variances = floats(counts) if course.bandit.has_sigma_by_arm() else None
    arm_pulls = jnp.zeros(course.plan.arms, jnp.int32)
    return _Lap(ints(0), counts, Sum.zeros(counts.shape), variances, arm_pulls, Sum.zeros((2,)))


def _either(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
