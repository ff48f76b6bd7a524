"""Stepping and leaping for quota policies: one run at a time, a window of steps at once.

Until a cell fills, choices and means repeat with the joint period. Each turn of the loop works out
one window's choices, repeats it as often as no cell fills, and plays it once more up to the step
at which one does. The engines differ only in the noise of the m pulls that a slot of the window
gets: stepping draws all m, and leaping draws one normal of variance m sigma^2.

A joint period longer than the window is walked window by window. Once a whole lap of it has passed
with no cell filling, leaping repeats the lap's totals in the same way.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.bandits import Bandit, PeriodicBandit
from pmab_jax.core.arrays import NEVER, Sum, floats, ints, iota, one_hot, take, tally
from pmab_jax.core.streams import Stream
from pmab_jax.engine.opening import opening_rewards
from pmab_jax.engine.result import Outcome, checkpoints
from pmab_jax.policies.base import Problem
from pmab_jax.policies.quota import QuotaPolicy

NARROW, WIDE = 64, 1024  # window sizes: short joint periods need no more than the narrow one
MOST_STEPPED_REPEATS = 4096  # keeps a slot's plain float32 sum of noise accurate


class _Lap(NamedTuple):
    """The noiseless totals of the steps since a cell last filled, up to one joint period."""

    length: Array
    pulls: Array  # [cells]
    sums: Sum  # [cells]
    totals: Sum  # regret and reward


class _Progress(NamedTuple):
    t: Array
    schedule: Any
    totals: Sum  # regret and reward
    curve: Array
    arms: Array | None
    lap: _Lap | None


class _Window(NamedTuple):
    """The choices from step t on. Slot i is pulled `pulls[i]` times, `span` steps apart."""

    arm: Array
    cell: Array
    mean: Array
    gap: Array
    pulls: Array
    span: Array
    length: Array  # steps covered, repeats included


class _Run(NamedTuple):
    """What stays fixed through a run."""

    bandit: Any
    noise: Stream
    joint_period: Array
    horizon: int
    leap: bool


def play_run(
    noise: Stream,
    bandit: Bandit,
    opening_curve: Array,
    policy: QuotaPolicy,
    horizon: int,
    leap: bool,
    record: bool,
) -> Outcome:
    """One run. `opening_curve` is the opening's regret at each checkpoint."""
    problem = Problem(bandit.arms, horizon, lax.stop_gradient(floats(bandit.sigma)))
    n = policy.opening_pulls(problem)
    samples = opening_rewards(bandit, noise, n)
    schedule = policy.schedule(problem, lax.stop_gradient(samples))
    run = _Run(bandit, noise, bandit.joint_period(schedule.periods), horizon, leap)

    totals = Sum.zeros((2,)).add(jnp.stack([opening_curve[-1], samples.sum()]))
    arms = iota(horizon + WIDE) // max(n, 1) if record else None
    progress = _Progress(ints(samples.size), schedule, totals, opening_curve, arms, None)
    # Two loops rather than a branch, which vmap would run both sides of.
    if isinstance(bandit, PeriodicBandit):
        progress = lax.while_loop(
            lambda now: (now.t < horizon) & (run.joint_period <= NARROW),
            lambda now: _advance(run, now, NARROW),
            progress,
        )
    if not _is_always_narrow(bandit, policy.longest_period(problem)):
        progress = lax.while_loop(
            lambda now: now.t < horizon,
            lambda now: _advance(run, _repeat_lap(run, now) if leap else now, WIDE),
            progress._replace(lap=_empty_lap(len(schedule.room)) if leap else None),
        )
    regret, reward = progress.totals.value
    # Rounding must not make the curve dip, or end off the total.
    curve = jnp.where(checkpoints(horizon) < horizon, jnp.minimum(progress.curve, regret), regret)
    _, curve = lax.scan(lambda top, point: (jnp.maximum(top, point),) * 2, floats(0), curve)
    arms = None if progress.arms is None else progress.arms[:horizon]
    return Outcome(reward, curve, policy.reported_periods(schedule), arms)


def _is_always_narrow(bandit: Bandit, longest_estimate: int) -> bool:
    """Whether the wide loop can be left out, which saves its compilation."""
    if not isinstance(bandit, PeriodicBandit):
        return False
    longest = min(max(bandit.longest, longest_estimate), NARROW)
    return math.lcm(*range(1, longest + 1)) <= NARROW


def _advance(run: _Run, now: _Progress, width: int) -> _Progress:
    window = _plan_window(run, now, width)
    cells, pulls = len(now.schedule.room), floats(window.pulls)
    noise = _leaped_noise(run, now.t, window) if run.leap else _stepped_noise(run, now.t, window)
    offsets = pulls * (window.mean - take(now.schedule.anchors, window.cell))
    cell_pulls = tally(window.cell, window.pulls, cells)
    cell_sums = tally(window.cell, lax.stop_gradient(offsets + noise), cells)
    gaps, means = pulls * window.gap, pulls * window.mean

    lap = now.lap
    if lap is not None:
        grown = _Lap(
            lap.length + window.length,
            lap.pulls + cell_pulls,
            lap.sums.add(tally(window.cell, offsets, cells)),
            lap.totals.add(jnp.stack([gaps, means]).sum(axis=1)),
        )
        lap = _either(lap.length < run.joint_period, grown, lap)
        is_void = (cell_pulls == now.schedule.room).any() | (run.joint_period <= width)
        lap = _either(is_void, _empty_lap(cells), lap)
    return _Progress(
        now.t + window.length,
        now.schedule.absorb(cell_pulls, cell_sums),
        now.totals.add(jnp.stack([gaps, means + noise]).sum(axis=1)),
        _extend_curve(run, now, window),
        None if now.arms is None else _record(now.arms, now.t, window),
        lap,
    )


def _plan_window(run: _Run, now: _Progress, width: int) -> _Window:
    slots, left = iota(width), run.horizon - now.t
    arm, cell = now.schedule.choose(now.t + slots)
    means = run.bandit.means_at(now.t + slots)
    mean = jnp.where(one_hot(arm, len(means)), means, -jnp.inf).max(axis=0)

    is_repeating = run.joint_period <= width
    span = jnp.where(is_repeating, lax.div(ints(width), run.joint_period) * run.joint_period, width)
    if now.lap is not None:
        lap_left = run.joint_period - now.lap.length
        span = jnp.where(is_repeating | (lap_left == 0), span, jnp.minimum(span, lap_left))
    inside = slots < span

    room = now.schedule.room
    each_repeat = tally(cell, ints(inside), len(room))
    if width == NARROW:
        need, share = take(room, cell), take(each_repeat, cell)
    else:
        need, share = room, each_repeat
    repeats = jnp.where(share > 0, lax.div(need - 1, jnp.maximum(share, 1)), NEVER).min()
    repeats = jnp.minimum(repeats, lax.div(left, jnp.maximum(span, 1)))
    repeats = jnp.minimum(repeats, NEVER if run.leap else MOST_STEPPED_REPEATS) * is_repeating
    need -= repeats * share

    if width == NARROW:
        earlier = (cell[:, None] == cell[None]) & np.tri(width, dtype=bool).T
        fills = earlier.sum(axis=0, dtype=jnp.int32) == need
        last = jnp.where(fills & inside, slots + 1, span).min()
    else:
        last = _steps_to_first_fill(cell, need, span, (share >= need).any())
    last = jnp.minimum(last, left - repeats * span)
    pulls = repeats * inside + (slots < last)
    return _Window(arm, cell, mean, means.max(axis=0) - mean, pulls, span, repeats * span + last)


def _steps_to_first_fill(cell: Array, need: Array, span: Array, any_fills: Array) -> Array:
    """By bisection, which costs nothing in the many windows where no cell fills."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) >> 1
        fills = (tally(cell, ints(iota(len(cell)) < middle), len(need)) >= need).any()
        return jnp.where(fills, bounds[0], middle), jnp.where(fills, middle, bounds[1])

    bounds = (jnp.where(any_fills, 0, span), span)
    return lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, halve, bounds)[1]


def _leaped_noise(run: _Run, t: Array, window: _Window) -> Array:
    # A slot in use lies before the next window's start, so no draw serves twice.
    draws = run.bandit.shape_noise(run.noise.uniform(t + iota(len(window.pulls))))
    return jnp.sqrt(floats(window.pulls)) * draws


def _stepped_noise(run: _Run, t: Array, window: _Window) -> Array:
    width = len(window.pulls)
    rows, mean = WIDE // width, window.mean[None]

    def draw_rows(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        repeat = (carry[0] + iota(rows))[:, None]
        steps = t + repeat * window.span + iota(width)[None]
        noise = run.bandit.reward(mean, run.bandit.shape_noise(run.noise.uniform(steps))) - mean
        return carry[0] + rows, carry[1] + jnp.where(repeat < window.pulls[None], noise, 0)

    nothing = (ints(0), jnp.zeros((rows, width), jnp.float32))
    return lax.while_loop(lambda carry: carry[0] < window.pulls[0], draw_rows, nothing)[1].sum(0)


def _extend_curve(run: _Run, now: _Progress, window: _Window) -> Array:
    ahead = checkpoints(run.horizon) - now.t

    def extend() -> Array:
        running, span = jnp.cumsum(window.gap), jnp.maximum(window.span, 1)
        before = jnp.maximum(ahead - 1, 0)
        repeats = lax.div(before, span)
        gained = floats(repeats) * take(running, span - 1) + take(running, before - repeats * span)
        return jnp.where(is_passed, now.totals.value[0] + gained, now.curve)

    is_passed = (ahead > 0) & (ahead <= window.length)
    return lax.cond(is_passed.any(), extend, lambda: now.curve)


def _record(arms: Array, t: Array, window: _Window) -> Array:
    """Write the window's repeats. Later writes cover whatever runs past its end."""

    def write(repeat: Array, arms: Array) -> Array:
        return lax.dynamic_update_slice(arms, window.arm, (t + repeat * window.span,))

    return lax.fori_loop(ints(0), window.pulls[0], write, arms)


def _repeat_lap(run: _Run, now: _Progress) -> _Progress:
    """Leap whole laps, stopping short of the next filling and the next checkpoint."""
    lap, schedule = now.lap, now.schedule
    assert lap is not None

    def leap() -> _Progress:
        epochs = checkpoints(run.horizon)
        free = jnp.where(epochs > now.t, epochs - now.t - 1, NEVER).min() // run.joint_period
        fitting = jnp.where(lap.pulls > 0, (schedule.room - 1) // jnp.maximum(lap.pulls, 1), NEVER)
        laps = jnp.minimum(free, fitting.min())
        pulls = laps * lap.pulls
        draws = run.bandit.shape_noise(run.noise.uniform(now.t, tag=1 + iota(len(pulls))))
        noise = jnp.sqrt(floats(pulls)) * draws
        sums = lax.stop_gradient(floats(laps) * lap.sums.value + noise)
        return now._replace(
            t=now.t + laps * run.joint_period,
            schedule=schedule.absorb(pulls, sums),
            totals=now.totals.add((floats(laps) * lap.totals.value).at[1].add(noise.sum())),
        )

    return lax.cond(lap.length == run.joint_period, leap, lambda: now)


def _empty_lap(cells: int) -> _Lap:
    return _Lap(ints(0), jnp.zeros(cells, jnp.int32), Sum.zeros((cells,)), Sum.zeros((2,)))


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
