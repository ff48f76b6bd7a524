"""Playing a run whose joint period fits a narrow window.

The window stays in place, so its means are found once. Its span is the most whole joint periods
that it holds, and slot i stands for all the steps that are i more than a multiple of that. Each
iteration makes the slots' choices, finds the step at which a cell first fills, and adds up all the
pulls until then. Regret is totalled every few iterations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.backends.hints import barrier, either
from pmab_jax.backends.tally import tally
from pmab_jax.core.arrays import (
    floats,
    ints,
    iota,
    one_hot,
    remainder,
    running_sum,
    take,
)
from pmab_jax.core.types import Step
from pmab_jax.engine.schedules.context import NARROW, WIDE, Progress, RunContext, Totals
from pmab_jax.protocols.rewards import allowed_means

ITERATIONS = 8  # between totals


class _Iteration(NamedTuple):
    """The step at which an iteration began, and the gap of each slot's arm."""

    t: Step
    gaps: Float[Array, " slots"]


def play_short_cycles(context: RunContext, first: Progress, end: Step) -> Progress:
    origin, joint, slots = context.first_step, context.start.joint_period, iota(NARROW)
    span = jnp.where(joint <= NARROW, lax.div(ints(NARROW), joint) * joint, NARROW)
    inside = slots < span
    # Slots past the span repeat earlier ones, so that no step beyond it is ever asked about.
    steps = origin + jnp.where(inside, slots, 0)
    means = floats(context.bandit.means_at(steps))

    best = means.max(axis=0)

    def iterate(now: Progress, _: None) -> tuple[Progress, _Iteration]:
        t, schedule, record = now.t, now.schedule, now.record
        arm, cell = barrier(schedule.choose(steps))
        is_chosen = one_hot(arm, len(means))
        mean = jnp.where(is_chosen, means, -jnp.inf).max(axis=0)
        place = lax.rem(t - origin, span)
        wait = jnp.where(inside, jnp.where(slots < place, slots + span, slots) - place, NARROW)
        left = context.steps_allowed(end - t)
        repeats, last, fed = _until_first_fill(context, cell, wait, schedule.pulls_left, span, left)
        pulls = jnp.where(inside, repeats + ints(wait < last), 0)
        noise = lax.optimization_barrier(context.slot_noise(t + wait, span, pulls, arm, mean))
        noise = barrier(noise)
        offsets = floats(pulls) * (mean - take(schedule.anchors, cell)) + noise
        if record is not None:
            ahead = take(arm, remainder(place + iota(WIDE), span))
            record = lax.dynamic_update_slice(record, ahead, (t,))
        following = now._replace(
            t=t + repeats * span + last,
            schedule=schedule.absorb(fed, tally(cell, offsets, len(fed))),
            record=record,
            slot_pulls=now.slot_pulls + jnp.where(is_chosen, pulls[None], 0),
            slot_rewards=now.slot_rewards.add(floats(pulls) * mean + noise),
        )
        return context.measured(following, schedule), _Iteration(t, best - mean)

    def iterate_and_total(now: Progress) -> Progress:
        now, iterations = lax.scan(iterate, now, length=ITERATIONS)
        return now._replace(totals=_add_regret(context, now.totals, iterations, span, now.t))

    valid = first.totals.valid & allowed_means(context.bandit, means).all()
    return context.repeat(
        iterate_and_total, first._replace(totals=first.totals._replace(valid=valid)), end
    )


def _until_first_fill(
    context: RunContext, cell: Array, wait: Array, remaining: Array, span: Array, left: Array
) -> tuple[Array, Array, Int[Array, " cells"]]:
    """The whole spans, and then the steps, until a cell fills or none is left; and the pulls.

    Each cell gets a mask of 64 bits, in two words, whose bit w says that it is fed after w steps.
    """
    bit = jnp.where(wait < span, ints(1) << (wait & 31), 0)
    masks = tally(cell + len(remaining) * ints(wait >= 32), bit, 2 * len(remaining))
    early, late = masks[: len(remaining)], masks[len(remaining) :]

    def fed(steps: Array) -> Array:
        """Each cell's pulls in so many steps. A shift by 32 or more gives 0."""
        below = [~lax.shift_left(ints(-1), x) for x in (steps, jnp.maximum(steps - 32, 0))]
        return lax.population_count(early & below[0]) + lax.population_count(late & below[1])

    share = lax.population_count(early) + lax.population_count(late)
    fitting = jnp.where(
        share > 0,
        lax.div(jnp.maximum(remaining - 1, 0), jnp.maximum(share, 1)),
        context.most_repeats,
    )
    repeats = jnp.minimum(fitting.min(), jnp.minimum(lax.div(left, span), context.most_repeats))
    need, unfilled = remaining - repeats * share, jnp.zeros_like(remaining)
    for stride in (32, 16, 8, 4, 2, 1):  # bisect for the most steps that leave each cell short
        unfilled += jnp.where(fed(unfilled + stride) < need, stride, 0)
    last = jnp.minimum(unfilled.min() + 1, jnp.minimum(span, left - repeats * span))
    return repeats, last, repeats * share + fed(last)


def _add_regret(
    context: RunContext, totals: Totals, iterations: _Iteration, span: Array, end: Step
) -> Totals:
    running = _sums_before(iterations.gaps.T).ravel()
    places = barrier(lax.rem(iterations.t - context.first_step, span))

    def regret(iteration: Array, until: Array) -> Array:
        """From an iteration's first step to the step `until`, had its choices lasted so long."""
        steps = jnp.maximum(until - take(iterations.t, iteration), 0)
        start, repeats = take(places, iteration), lax.div(steps, span)
        stop = start + (steps - repeats * span)
        wraps = stop >= span
        marks = (start, jnp.where(wraps, stop - span, stop), span)
        before, after, whole = (take(running, mark * ITERATIONS + iteration) for mark in marks)
        return floats(repeats) * whole + jnp.where(wraps, (whole - before) + after, after - before)

    # Each checkpoint belongs to the last iteration that began before it.
    owner = jnp.maximum(
        (iterations.t[:, None] < context.epochs[None]).sum(axis=0, dtype=jnp.int32) - 1, 0
    )
    both = regret(
        jnp.append(iota(ITERATIONS), owner),
        jnp.concatenate([iterations.t[1:], end[None], context.epochs]),
    )
    both = barrier(both)
    so_far = _sums_before(both[:ITERATIONS])
    reached = totals.sums.value[0] + (take(so_far, owner) + both[ITERATIONS:])
    return totals._replace(
        sums=totals.sums.add(jnp.stack([so_far[-1], floats(0)])),
        curve=jnp.where(context.epochs > iterations.t[0], reached, totals.curve),
    )


def _sums_before(values: Array) -> Array:
    """The sums of none, one, and so on to all of a few rows."""
    zeros = jnp.zeros_like(values[:1])

    def in_a_loop(values: Array) -> Array:  # which is far less to compile
        total, before = lax.scan(lambda total, row: (total + row, total), zeros[0], values)
        return jnp.concatenate([before, total[None]])

    return either(in_a_loop, lambda x: jnp.concatenate([zeros, running_sum(x)]), values)
