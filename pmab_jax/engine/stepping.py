"""Stepping any policy: all the runs of a batch advance together, one step at a time.

Runs lie along the last axis, which is the layout that XLA vectorises on a CPU, unless the state is
large or is scattered into. A block is a few steps whose means and noise are prepared at once. Its
totals are plain sums, which are then added to compensated ones.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import Sum, ints, iota, put_row, take
from pmab_jax.core.devices import DeviceProfile, settled_on
from pmab_jax.core.hoisting import hoisted
from pmab_jax.core.jaxprs import equations
from pmab_jax.core.programs import program
from pmab_jax.core.pytree import declares
from pmab_jax.core.streams import CHOICE, NOISE, Stream, run_stream
from pmab_jax.core.types import Key, State, Step
from pmab_jax.engine import run_by_run, whole_loops
from pmab_jax.engine.first_states import first_states
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.late_rewards import Pending
from pmab_jax.engine.pull_counter import PackedCounter
from pmab_jax.engine.request import Plan
from pmab_jax.engine.result import CHECKPOINTS, Outcome, Reports, padded_checkpoints
from pmab_jax.engine.rewards import Block, RewardSource
from pmab_jax.engine.whole_loops import WholeLoop
from pmab_jax.protocols.policy import untried_arms
from pmab_jax.protocols.reviews import (
    EARLY_REWARDS,
    EARLY_SPACING,
    LATE_SPACING,
    is_played_in_parts,
    reviewed,
)

# Numbers in a state. For a single run XLA may copy them all at each step.
MOST_ALONE = 2**12


class _Player(NamedTuple):
    state: State
    pending: Pending | None
    arms: Int[Array, "T W"] | None
    chosen: Int[Array, "B W"] | None = None  # the block's arms, where `run_by_run` has chosen them


class _InBlock(NamedTuple):
    """Totals since the block began, which are short enough for plain float32."""

    player: _Player
    regret: Float[Array, " W"]
    reward: Float[Array, " W"]
    pulls: Int[Array, "words W"]


class _Progress(NamedTuple):
    t: Step
    player: _Player
    valid: Bool[Array, " W"]
    regret: Sum
    reward: Sum
    pulls: Int[Array, "K W"]
    checkpoint: Int[Array, ""]  # the next one
    curve: Float[Array, "C W"]
    reports: Reports | None


# The next row of a block, its totals so far, the next checkpoint, the curve and the reports.
_Stretch = tuple[Array, _InBlock, Array, Array, Reports | None]


def step_runs(
    profile: DeviceProfile, plan: Plan, key: Key, inputs: RunInputs, needed: int
) -> Outcome:
    """Play the first `needed` runs to the horizon, and perhaps the rest."""
    state, valid = first_states(plan, inputs)
    # The loop need not know the horizon while it is compiled, so horizons can share it.
    loop_plan = plan if profile.known_trips or plan.record else plan._replace(horizon=0)
    limits = padded_checkpoints(plan.horizon), np.int32(needed)
    in_kernel = 0
    if whole_loops.are_allowed(profile, state):
        in_kernel = 1 if (needed, inputs.width) == (1, 2) else inputs.width
    streams = run_stream(key, inputs.numbers[None], np.array([[NOISE], [CHOICE]], np.uint32))
    return _step(profile, loop_plan, in_kernel, streams, inputs, state, valid, limits)[0]


@program(static=3)
def _step(
    profile: DeviceProfile,
    plan: Plan,
    in_kernel: int,
    streams: Stream,
    inputs: RunInputs,
    state: State,
    valid: Array,
    limits: tuple[Array, Array],
) -> tuple[Outcome, State]:
    """`in_kernel` is the number of runs to play in one kernel if possible: none, the first or all.

    `streams` has a row for the noise and one for the choices. The last state is returned so that
    `jax.debug_nans` sees a NaN in it.
    """
    # Under debug_nans nothing is jitted, and these may be NumPy's arrays.
    streams, inputs, (epochs, needed) = jax.tree.map(jnp.asarray, (streams, inputs, limits))
    if inputs.policy.has_large_state:  # `_Loop.stored` undoes this, so XLA moves nothing
        state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), state)
    one_by_one = run_by_run.applies(profile, plan, inputs, state)
    if one_by_one or not in_kernel:
        return _play(profile, plan, one_by_one, streams, epochs, needed, inputs, state, valid)
    profile = profile._replace(in_kernel=True)
    play = settled_on(profile)(
        functools.partial(_play, profile, plan, False, streams, epochs, needed)
    )
    if in_kernel < inputs.width and sum(x.size for x in jax.tree.leaves(state)) <= MOST_ALONE:
        first = (inputs.first(), *jax.tree.map(lambda x: x[..., :1], (state, valid)))
        alone = WholeLoop(lambda: play(*first))
        if alone.fits and not alone.sums_floats:
            return alone()
    loop = WholeLoop(lambda: play(inputs, state, valid))
    return loop.as_written() if whole_loops.REORDER_SUMS and loop.sums_floats else loop()


def _play(
    profile: DeviceProfile,
    plan: Plan,
    one_by_one: bool,
    streams: Stream,
    epochs: Array,
    needed: Array,
    inputs: RunInputs,
    state: State,
    valid: Array,
) -> tuple[Outcome, State]:
    profile = profile._replace(block=run_by_run.BLOCK) if one_by_one else profile
    runs_first = one_by_one or _suits_runs_first(profile, inputs, state)
    reviews = is_played_in_parts(inputs.policy) and (
        inputs.each(lambda _, policy, own: policy.review_is_due(own), state) is not None
    )
    loop = _Loop(profile, plan, streams, inputs, epochs, needed, one_by_one, runs_first, reviews)
    width = inputs.width

    def rows(count: int, dtype: type) -> Array:
        return jnp.zeros((count, width), dtype)

    pending = Pending.none(plan.delay, plan.arms, width) if plan.delay else None
    state = loop.stored(state)
    reports = jax.eval_shape(loop.report, state) if plan.report else None
    now = _Progress(
        ints(0),
        _Player(state, pending, rows(plan.horizon, jnp.int32) if plan.record else None),
        valid,
        Sum.zeros((width,)),
        Sum.zeros((width,)),
        rows(plan.arms, jnp.int32),
        (epochs == 0).sum(dtype=jnp.int32),
        rows(CHECKPOINTS, jnp.float32),
        jax.tree.map(lambda x: jnp.zeros((CHECKPOINTS, *x.shape), x.dtype), reports),
    )
    if plan.delay:
        now = loop.play_until(now, 0, plan.delay, learns=False)
    end = loop.play_until(now, plan.delay, plan.horizon or epochs[-1], learns=True)
    last_state = loop.runs_last(end.player.state)
    periods = inputs.each(lambda _, policy, state: policy.estimated_periods(state), last_state)
    outcome = Outcome(
        end.reward.value,
        end.curve.T,
        jnp.ones_like(end.pulls.T) if periods is None else ints(periods).T,
        end.pulls.T,
        None if end.player.arms is None else end.player.arms.T,
        jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0), end.reports),
    )
    return outcome.voided(end.valid), end.player.state


def _suits_runs_first(profile: DeviceProfile, inputs: RunInputs, state: State) -> bool:
    """Under `vmap`, a CPU would otherwise transpose a table at every step to scatter into it."""
    if inputs.policy.has_large_state:
        return True
    if profile.together or declares(inputs.policy, "broadcasts_over_runs"):
        return False
    pull = (jnp.zeros(inputs.width, dtype) for dtype in (jnp.int32, jnp.float32))
    update = jax.make_jaxpr(inputs.policy_method("update"))(state, ints(0), *pull)
    return any(x.primitive.name.startswith("scatter") for x in equations(update.jaxpr))


class _Loop:
    """What stays fixed while a batch is stepped."""

    def __init__(
        self,
        profile: DeviceProfile,
        plan: Plan,
        streams: Stream,
        inputs: RunInputs,
        epochs: Array,
        needed: Array,
        one_by_one: bool,
        runs_first: bool,
        reviews: bool,
    ) -> None:
        self.profile, self.plan, self.inputs, self.epochs = profile, plan, inputs, epochs
        self.needed, self.one_by_one = needed, one_by_one
        noise, self.choices = map(Stream, *(words[:, : inputs.width] for words in streams))
        self.rewards = RewardSource(inputs, noise)
        self.runs_first = runs_first
        # A report needs the state at a checkpoint, so steps are taken in stretches that end there.
        self.knows_trips = profile.known_trips and not plan.report
        self.reviews_between_blocks = self.knows_trips and reviews
        self.select, self.update = (
            functools.partial(inputs.with_states_first, method)
            if self.runs_first
            else inputs.policy_method(method)
            for method in ("select", "learn_reward" if self.reviews_between_blocks else "update")
        )
        self.counter = PackedCounter(plan.arms, profile.block)

    def stored(self, state: State) -> State:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), state) if self.runs_first else state

    def runs_last(self, state: State) -> State:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), state) if self.runs_first else state

    def report(self, state: State) -> Reports:
        return self.inputs.each(lambda _, policy, own: policy.report(own), self.runs_last(state))

    def play_until(self, now: _Progress, start: int, stop: int | Array, learns: bool) -> _Progress:
        size = self.profile.block
        if self.knows_trips:
            steps = int(stop) - start
            if learns and self.reviews_between_blocks:
                early = min(steps, EARLY_REWARDS)
                now = self._play_blocks(now, early, math.gcd(size, EARLY_SPACING), learns)
                steps, size = steps - early, math.gcd(size, LATE_SPACING)
            return self._play_blocks(now, steps, size, learns)
        return lax.while_loop(
            lambda now: now.t < stop,
            lambda now: self._play_block(now, jnp.minimum(stop - now.t, size), learns),
            now,
        )

    def _play_blocks(self, now: _Progress, steps: int, size: int, learns: bool) -> _Progress:
        def whole_block(_: Array, now: _Progress) -> _Progress:
            now = self._play_block(now, size, learns)
            if not self.reviews_between_blocks:
                return now
            state = self.inputs.each(
                lambda _, policy, own: reviewed(policy, own),
                now.player.state,
                axis=0 if self.runs_first else -1,
            )
            return now._replace(player=now.player._replace(state=state))

        blocks, rest = divmod(steps, size)
        now = lax.fori_loop(0, blocks, whole_block, now) if blocks else now
        return self._play_block(now, rest, learns) if rest else now

    def _play_block(self, now: _Progress, length: int | Array, learns: bool) -> _Progress:
        block = self.rewards.prepare(now.t + iota(self.profile.block))
        nothing = jnp.zeros(self.inputs.width, jnp.float32)
        start = _InBlock(now.player, nothing, nothing, self.counter.zeros(self.inputs.width))
        play, first = functools.partial(self._play_step, block, learns), now.t

        def whole_step(row: Array, inner: _InBlock) -> _InBlock:
            return play(first + ints(row), row, inner)

        step = hoisted(play, block.steps, start) if self.profile.in_kernel else whole_step
        if self.knows_trips:
            end, now = self._play_at_once(now, start, step, int(length))
        else:
            end, now = self._play_between_checkpoints(now, block, start, step, length)
        pulls = self.counter.counts(end.pulls)
        is_allowed = block.is_allowed | (iota(self.profile.block)[:, None] >= length)
        return now._replace(
            t=now.t + length,
            player=end.player._replace(chosen=None),
            # An arm that does not exist is not counted.
            valid=now.valid
            & (pulls.sum(axis=0, dtype=jnp.int32) == length)
            & is_allowed.all(axis=0),
            regret=now.regret.add(end.regret),
            reward=now.reward.add(end.reward),
            pulls=now.pulls + pulls,
        )

    def _play_step(
        self, block: Block, learns: bool, t: Step, row: Array, now: _InBlock
    ) -> _InBlock:
        (state, pending, arms, chosen), delay = now.player, self.plan.delay
        arm = ints(
            self.select(state, t, self.choices.key(t)) if chosen is None else take(chosen, row)
        )
        if pending is not None:
            untried = self.inputs.each(
                lambda _, policy, own: untried_arms(policy, own, t, delay), self.runs_last(state)
            )
            arm = arm if untried is None else pending.spread(arm, untried, self.choices.key(t))
        mean, reward = self.rewards.pay(block, ints(row), arm)
        # Choices are piecewise constant in the rewards, so this leaves out no gradient.
        heard, paid = arm, lax.stop_gradient(reward)
        if pending is not None:
            pending, heard, paid = pending.after(t, arm, paid)
        state = self.update(state, t - delay, heard, paid) if learns and chosen is None else state
        return _InBlock(
            _Player(state, pending, None if arms is None else put_row(arms, t, arm), chosen),
            now.regret + (take(block.best, row) - mean),
            now.reward + reward,
            self.counter.add(now.pulls, arm),
        )

    def _play_between_checkpoints(
        self,
        now: _Progress,
        block: Block,
        start: _InBlock,
        step: Callable[..., _InBlock],
        length: int | Array,
    ) -> tuple[_InBlock, _Progress]:
        """A CPU's way through a block. Its length is traced, so all horizons share one program."""
        if self.one_by_one:
            keys = jax.vmap(self.choices.key, out_axes=1)(block.steps)
            offer = run_by_run.Offer(now.t, keys, lax.stop_gradient(self.rewards.offers(block)))
            start = start._replace(
                player=start.player._replace(chosen=ints(jnp.zeros(keys.T.shape)))
            )
            if not self.plan.report:  # only that needs the runs to stop at the checkpoints
                start = self._choose(start, offer, ints(0), ints(length))

        def play_stretch(carry: _Stretch) -> _Stretch:
            row, inner, place, curve, reports = carry
            ahead = take(self.epochs, place) - now.t
            stop = jnp.minimum(ahead, length)
            if self.one_by_one and self.plan.report:
                inner = self._choose(inner, offer, row, stop)
            inner = lax.fori_loop(row, stop, step, inner)
            # A checkpoint that is not reached yet will be written again.
            curve = put_row(curve, place, now.regret.add(inner.regret).value)
            if self.plan.report:
                report = self.report(inner.player.state)
                reports = jax.tree.map(lambda table, x: put_row(table, place, x), reports, report)
            return stop, inner, place + ints(stop == ahead), curve, reports

        first = (ints(0), start, now.checkpoint, now.curve, now.reports)
        _, end, place, curve, reports = lax.while_loop(lambda x: x[0] < length, play_stretch, first)
        return end, now._replace(checkpoint=place, curve=curve, reports=reports)

    def _choose(self, now: _InBlock, offer: run_by_run.Offer, row: Array, stop: Array) -> _InBlock:
        state = now.player.state
        state, chosen = run_by_run.choose_arms(self.inputs, self.needed, state, offer, row, stop)
        return now._replace(player=now.player._replace(state=state, chosen=chosen.T))

    def _play_at_once(
        self, now: _Progress, start: _InBlock, step: Callable[..., _InBlock], length: int
    ) -> tuple[_InBlock, _Progress]:
        """An accelerator's way through a block, with a number of steps that the compiler knows.

        It then need not wait for the host at every step, and can fuse several steps' kernels.
        """

        def logged_step(inner: _InBlock, row: Array) -> tuple[_InBlock, Array]:
            inner = step(row, inner)
            return inner, inner.regret

        end, running = lax.scan(logged_step, start, iota(length), unroll=self.profile.unroll)
        ahead = self.epochs - now.t
        reached = jax.vmap(now.regret.add)(take(running, jnp.clip(ahead - 1, 0, length - 1))).value
        return end, now._replace(curve=jnp.where(ahead[:, None] > 0, reached, now.curve))
