"""Playing a run whose joint period is long, or that has none, a wide window at a time.

Each iteration works out the choices of the next window. If the joint period fits in it, the window
is repeated as often as no cell fills. Otherwise the period is walked window by window. A lap is one
such walk over the whole period, and once one has passed with no cell filling, leaping repeats its
totals in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.backends.tally import tally
from pmab_jax.core.arrays import NEVER, floats, in_any_run, ints, iota, one_hot, take
from pmab_jax.core.normal import to_normal
from pmab_jax.core.types import Step
from pmab_jax.engine.schedules.context import WIDE, Lap, Progress, RunContext, Totals
from pmab_jax.protocols.bandit import sigma_of
from pmab_jax.protocols.rewards import allowed_means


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


def play_long_cycles(context: RunContext, first: Progress, end: Step) -> Progress:
    def advance(now: Progress) -> Progress:
        now = _repeat_lap(context, now, end) if context.leaps else now
        return context.measured(_advance(context, now, end), now.schedule)

    return context.repeat(advance, first, end)


def _advance(context: RunContext, now: Progress, end: Step) -> Progress:
    window = _plan_window(context, now, context.steps_allowed(end - now.t))
    cells, pulls = len(now.schedule.pulls_left), floats(window.pulls)
    noise = context.slot_noise(
        now.t + iota(WIDE), window.span, window.pulls, window.arm, window.mean
    )
    # Slots past the horizon may hold any mean, even NaN.
    gaps, means, offsets = (
        jnp.where(window.pulls > 0, pulls * each, 0)
        for each in (window.gap, window.mean, window.mean - take(now.schedule.anchors, window.cell))
    )
    cell_pulls = tally(window.cell, window.pulls, cells)
    by_arm = jnp.where(one_hot(window.arm, context.plan.arms), window.pulls[None], 0)
    arm_pulls = by_arm.sum(axis=1, dtype=jnp.int32)

    lap = now.lap
    if lap is not None:
        variances = lap.cell_variances
        if variances is not None:
            sigmas = sigma_of(context.bandit, window.arm)
            variances += tally(window.cell, pulls * sigmas**2, cells)
        grown = Lap(
            lap.length + window.length,
            lap.cell_pulls + cell_pulls,
            lap.cell_sums.add(tally(window.cell, offsets, cells)),
            variances,
            lap.arm_pulls + arm_pulls,
            lap.sums.add(jnp.stack([gaps, means]).sum(axis=1)),
        )
        lap = _either(lap.length < context.start.joint_period, grown, lap)
        is_void = (cell_pulls == now.schedule.pulls_left).any() | (
            context.start.joint_period <= WIDE
        )
        lap = _either(is_void, jax.tree.map(jnp.zeros_like, lap), lap)
    totals = Totals(
        now.totals.sums.add(jnp.stack([gaps, means + noise]).sum(axis=1)),
        now.totals.pulls + arm_pulls,
        _extend_curve(context, now, window),
        now.totals.valid & (window.is_allowed | (window.pulls == 0)).all(),
    )
    # Later windows write over whatever runs past this one's end.
    record = (
        None if now.record is None else lax.dynamic_update_slice(now.record, window.arm, (now.t,))
    )
    schedule = now.schedule.absorb(cell_pulls, tally(window.cell, offsets + noise, cells))
    return now._replace(
        t=now.t + window.length, schedule=schedule, totals=totals, record=record, lap=lap
    )


def _plan_window(context: RunContext, now: Progress, left: Array) -> _Window:
    slots, joint = iota(WIDE), context.start.joint_period
    arm, cell = now.schedule.choose(now.t + slots)
    means = floats(context.bandit.means_at(now.t + slots))
    mean = jnp.where(one_hot(arm, len(means)), means, -jnp.inf).max(axis=0)

    is_repeating = joint <= WIDE
    span = jnp.where(is_repeating, lax.div(ints(WIDE), joint) * joint, WIDE)
    if now.lap is not None:
        lap_left = joint - now.lap.length
        span = jnp.where(is_repeating | (lap_left == 0), span, jnp.minimum(span, lap_left))
    inside = slots < span

    unfilled, share = (
        now.schedule.pulls_left,
        tally(cell, ints(inside), len(now.schedule.pulls_left)),
    )
    repeats = jnp.where(
        share > 0, lax.div(jnp.maximum(unfilled - 1, 0), jnp.maximum(share, 1)), NEVER
    ).min()
    repeats = jnp.minimum(repeats, lax.div(left, jnp.maximum(span, 1)))
    repeats = jnp.where(is_repeating, jnp.minimum(repeats, context.most_repeats), 0)
    need = unfilled - repeats * share
    last = _steps_to_first_fill(cell, need, span, (share >= need).any())
    last = jnp.minimum(last, left - repeats * span)
    pulls = repeats * ints(inside) + ints(slots < last)
    gap, is_allowed = means.max(axis=0) - mean, allowed_means(context.bandit, means).all(axis=0)
    return _Window(arm, cell, mean, gap, is_allowed, pulls, span, repeats * span + last)


def _steps_to_first_fill(cell: Array, need: Array, span: Array, any_fills: Array) -> Array:
    """By bisection, which costs nothing in the many windows where no cell fills."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) >> 1
        fills = (tally(cell, ints(iota(len(cell)) < middle), len(need)) >= need).any()
        return jnp.where(fills, bounds[0], middle), jnp.where(fills, middle, bounds[1])

    bounds = (jnp.where(any_fills, 0, span), span)
    return lax.while_loop(lambda bounds: in_any_run(bounds[1] - bounds[0] > 1), halve, bounds)[1]


def _extend_curve(context: RunContext, now: Progress, window: _Window) -> Array:
    ahead = context.epochs - now.t
    is_passed = (ahead > 0) & (ahead <= window.length)

    def extend() -> Array:
        running = jnp.cumsum(jnp.where(window.pulls > 0, window.gap, 0))
        span, before = jnp.maximum(window.span, 1), jnp.maximum(ahead - 1, 0)
        repeats = lax.div(before, span)
        gained = floats(repeats) * take(running, span - 1) + take(running, before - repeats * span)
        return jnp.where(is_passed, now.totals.sums.value[0] + gained, now.totals.curve)

    return lax.cond(in_any_run(is_passed.any()), extend, lambda: now.totals.curve)


def _repeat_lap(context: RunContext, now: Progress, end: Step) -> Progress:
    """Leap whole laps, stopping short of the next filling and the next checkpoint."""
    lap, schedule, joint = now.lap, now.schedule, context.start.joint_period
    assert lap is not None
    is_whole = (lap.length == joint) & (now.t < end)

    def leap() -> Progress:
        free = jnp.where(context.epochs > now.t, context.epochs - now.t - 1, NEVER).min() // joint
        fitting = (schedule.pulls_left - 1) // jnp.maximum(lap.cell_pulls, 1)
        fitting = jnp.where(lap.cell_pulls > 0, fitting, NEVER).min()
        laps = jnp.where(is_whole, jnp.minimum(free, fitting), 0)
        pulls = laps * lap.cell_pulls
        draws = to_normal(context.start.noise.uniform(now.t, tag=1 + context.start.cell_numbers))
        if lap.cell_variances is None:
            noise = jnp.sqrt(floats(pulls)) * (floats(context.bandit.sigma) * draws)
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

    return lax.cond(in_any_run(is_whole), leap, lambda: now)


def _either(condition: Array, first: Lap, second: Lap) -> Lap:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
