"""Playing a run whose joint period fits a narrow window.

The window stays in place, so its means are found once. Its span is the most whole joint periods
that it holds, and slot i stands for all the steps that are i more than a multiple of that. Each
iteration makes the slots' choices, finds the step at which a cell first fills, and adds up all the
pulls until then. Regret is totalled every few iterations.

At a joint period of 60, this leaps about 7 times as fast as `long_cycles`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import (
    Sum,
    floats,
    ints,
    iota,
    largest,
    one_hot,
    remainder,
    sums_before,
    take,
)
from pmab_jax.core.kernels import materialised
from pmab_jax.core.tally import tally
from pmab_jax.core.types import Step
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.rewards import allowed_means
from pmab_jax.engine.schedules.context import NARROW, WIDE, RunContext, Totals
from pmab_jax.protocols.schedule import Schedule, pulls_left

ITERATIONS = 8  # between totals


class _Iteration(NamedTuple):
    """The step at which an iteration began, and the gap of each slot's arm."""

    t: Step
    gaps: Float[Array, " slots"]


class _Progress(NamedTuple):
    t: Step
    schedule: Schedule
    record: Int[Array, " T"] | None
    pulls: Int[Array, "K slots"]
    rewards: Sum  # by slot


def play_short_cycles(context: RunContext) -> tuple[Outcome, Array]:
    """The run's outcome and validity. A run with a long joint period is left unplayed."""
    origin, joint, slots = context.first_step, context.start.joint_period, iota(NARROW)
    end = jnp.where(joint <= NARROW, context.epochs[-1], origin)
    span = jnp.where(joint <= NARROW, lax.div(ints(NARROW), joint) * joint, NARROW)
    inside = slots < span
    # Slots past the span repeat earlier ones, so that no step beyond it is ever asked about.
    steps = origin + jnp.where(inside, slots, 0)
    means = floats(context.bandit.means_at(steps))

    best = means.max(axis=0)

    def iterate(now: _Progress, _: None) -> tuple[_Progress, _Iteration]:
        t, schedule, record = now[:3]
        arm, cell = schedule.choose(steps)
        is_chosen = one_hot(arm, len(means))
        mean = largest(jnp.where(is_chosen, means, -jnp.inf))
        place = lax.rem(t - origin, span)
        wait = jnp.where(inside, jnp.where(slots < place, slots + span, slots) - place, NARROW)
        left = context.steps_allowed(end - t)
        repeats, last, fed = _until_first_fill(
            context, cell, wait, pulls_left(schedule), span, left
        )
        pulls = jnp.where(inside, repeats + ints(wait < last), 0)
        noise = lax.optimization_barrier(context.slot_noise(t + wait, span, pulls, arm, mean))
        noise = materialised(noise)
        offsets = floats(pulls) * (mean - take(schedule.anchors, cell)) + noise
        if record is not None:
            ahead = take(arm, remainder(place + iota(WIDE), span))
            record = lax.dynamic_update_slice(record, ahead, (t,))
        following = _Progress(
            t + repeats * span + last,
            schedule.absorb(fed, tally(cell, offsets, len(fed))),
            record,
            now.pulls + jnp.where(is_chosen, pulls[None], 0),
            now.rewards.add(floats(pulls) * mean + noise),
        )
        return following, _Iteration(t, best - mean)

    def iterate_and_total(carry: tuple[_Progress, Totals]) -> tuple[_Progress, Totals]:
        now, iterations = lax.scan(iterate, carry[0], length=ITERATIONS)
        return now, _add_regret(context, carry[1], iterations, span, now.t)

    no_pulls = jnp.zeros(means.shape, jnp.int32)
    first = _Progress(
        origin, context.start.schedule, context.first_record(), no_pulls, Sum.zeros((NARROW,))
    )
    last, totals = lax.while_loop(
        lambda carry: context.in_any_run(carry[0].t < end),
        iterate_and_total,
        (first, context.first_totals()),
    )
    totals = Totals(
        totals.sums.add(jnp.stack([floats(0), last.rewards.value.sum()])),
        totals.pulls + last.pulls.sum(axis=1, dtype=jnp.int32),
        totals.curve,
        totals.valid & allowed_means(context.bandit, means).all(),
    )
    return context.outcome(totals, last.record)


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
    running = sums_before(iterations.gaps.T).ravel()
    places = materialised(lax.rem(iterations.t - context.first_step, span))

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
    both = materialised(both)
    so_far = sums_before(both[:ITERATIONS])
    reached = totals.sums.value[0] + (take(so_far, owner) + both[ITERATIONS:])
    return totals._replace(
        sums=totals.sums.add(jnp.stack([so_far[-1], floats(0)])),
        curve=jnp.where(context.epochs > iterations.t[0], reached, totals.curve),
    )
