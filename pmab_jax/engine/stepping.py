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
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float, Int, PyTree

from pmab_jax.backends.devices import DeviceProfile
from pmab_jax.backends.jaxprs import equations, flat_trace
from pmab_jax.backends.kernels import fused
from pmab_jax.backends.programs import program
from pmab_jax.backends.reductions import sums_floats
from pmab_jax.core.arrays import Sum, ints, iota, leading, one_hot, put_row, take
from pmab_jax.core.checks import array_module, is_traced
from pmab_jax.core.pytree import structure_and_shapes
from pmab_jax.core.streams import CHOICE, NOISE, Stream, run_stream
from pmab_jax.core.types import Key, State, Step
from pmab_jax.engine import run_by_run
from pmab_jax.engine.first_states import first_bandit_states, first_states
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.late_rewards import Pending
from pmab_jax.engine.metrics import PlayedStep
from pmab_jax.engine.pacing import Pace
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome, Reports
from pmab_jax.engine.rewards import Block, RewardSource
from pmab_jax.protocols.policy import untried_arms
from pmab_jax.protocols.reviews import (
    EARLY_REWARDS,
    EARLY_SPACING,
    LATE_SPACING,
    reviewed,
)
from pmab_jax.protocols.rewards import first_bandit_state
from pmab_jax.rollout import play_step

MOST_ALONE = 2**11  # numbers in a state
FIRST_TURN = 2**33  # steps times the bytes that a batch works in: a fraction of a second


class _Player(NamedTuple):
    state: State
    bandit_state: State
    pending: Pending | None
    arms: Int[Array, "T W"] | None
    chosen: Int[Array, "B W"] | None = None  # the block's arms, where `run_by_run` has chosen them


class _InBlock(NamedTuple):
    """Totals since the block began, which are short enough for plain float32."""

    player: _Player
    regret: Float[Array, "*rows W"]  # with metrics, their values follow in further rows
    reward: Float[Array, " W"]
    pulls: Int[Array, "K W"]


class _Progress(NamedTuple):
    t: Step
    player: _Player
    valid: Bool[Array, " W"]
    regret: Sum
    reward: Sum
    pulls: Int[Array, "K W"]
    checkpoint: Int[Array, ""]  # the next one
    curve: Float[Array, "C *rows W"]
    reports: Reports | None


# The next row of a block, its totals so far, the next checkpoint, the curve and the reports.
_Stretch = tuple[Array, _InBlock, Array, Array, Reports | None]


def step_runs(
    profile: DeviceProfile, plan: Plan, key: Key, inputs: RunInputs, needed: int
) -> Outcome:
    """Play the first `needed` runs to the horizon, and perhaps the rest."""
    if needed == 1 and _may_play_alone(profile, plan, inputs):
        inputs = inputs.first()
    state, valid = first_states(plan, inputs)
    # The loop need not know the horizon while it is compiled, so horizons can share it.
    known_horizon = plan.horizon if profile.known_trips or plan.record else 0
    shared = plan._replace(horizon=known_horizon, spacing="even")
    epochs, purposes = plan.epochs, np.array([[NOISE], [CHOICE]], np.uint32)
    streams = run_stream(key, inputs.numbers[None], purposes)
    given, now = (
        (streams, inputs, epochs, np.int32(needed)),
        _first_progress(plan, inputs, state, valid),
    )
    if plan.has_bandit_state:
        now = now._replace(
            player=now.player._replace(bandit_state=first_bandit_states(inputs, streams))
        )
    if is_traced((now, given)):
        return _step(profile, shared, *given, now, None)[1]
    size = sum(x.nbytes for x in jax.tree.leaves(now.player[:2])) + 2**10 * plan.arms * inputs.width
    pace, t = Pace(FIRST_TURN / size, needed, plan.horizon), 0
    while pace.steps_left:
        stop = np.int32(min(t + 1 + pace.amount, plan.horizon))
        now, outcome = _step(profile, shared, *given, now, stop)
        t = int(now.t)
        pace.note(needed * (plan.horizon - t))
    return outcome


def _may_play_alone(profile: DeviceProfile, plan: Plan, inputs: RunInputs) -> bool:
    """A batch is padded to two runs, since XLA sums in another order where an axis has length 1.

    One run is twice as fast, if it sums nothing and its state is small enough to be copied.
    """
    is_possible = profile.fuses_loops and not (plan.in_parts or plan.report or plan.metrics)
    return is_possible and _is_light(plan, *structure_and_shapes(inputs))


@functools.lru_cache(maxsize=256)
def _is_light(plan: Plan, structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
    def one_step(inputs: RunInputs, t: Step) -> State:
        (bandit, policy), stream = inputs.at(ints(0)), Stream(t, t)
        states = policy.init(plan.problem(bandit)), first_bandit_state(bandit, stream)
        return play_step(bandit, policy, (stream, stream), states, t)

    jaxpr = flat_trace(one_step, jax.tree.unflatten(structure, shapes), np.int32(0))[0]
    size = sum(x.aval.size for x in jaxpr.outvars)
    return size <= MOST_ALONE and not any(map(sums_floats, equations(jaxpr)))


def _first_progress(plan: Plan, inputs: RunInputs, state: State, valid: Array) -> _Progress:
    xp, width = array_module(state, valid), inputs.width

    def zeros(*shape: int, dtype: type = np.float32) -> Array:
        return xp.zeros((*shape, width), dtype)

    def report(inputs: RunInputs, state: State) -> Reports:
        axis = 0 if plan.large_state else -1
        rows = inputs.each(lambda _, policy, own: policy.report(own), state, axis=axis)
        return jax.tree.map(lambda x: jnp.moveaxis(x, axis, -1), rows)

    reports = jax.eval_shape(report, inputs, state) if plan.report else None
    epochs, ring = plan.epochs, (plan.delay + 1,)
    rows = (1 + plan.metrics.size,) if plan.metrics else ()
    pending = Pending(
        zeros(*ring, dtype=np.int32) - 1, zeros(*ring), zeros(plan.arms, dtype=np.int32)
    )
    record = zeros(plan.horizon, dtype=np.int32) if plan.record else None
    return _Progress(
        xp.zeros((), np.int32),
        _Player(state, None, pending if plan.delay else None, record),
        valid,
        Sum(zeros(*rows), zeros(*rows)),
        Sum(zeros(), zeros()),
        zeros(plan.arms, dtype=np.int32),
        xp.array((epochs == 0).sum(), np.int32),
        zeros(len(epochs), *rows),
        jax.tree.map(lambda x: xp.zeros((len(epochs), *x.shape), x.dtype), reports),
    )


@program(static=2)
def _step(
    profile: DeviceProfile,
    plan: Plan,
    streams: Stream,
    inputs: RunInputs,
    epochs: Array,
    needed: Array,
    now: _Progress,
    stop: Array | None,
) -> tuple[_Progress, Outcome]:
    """Play the blocks that begin before `stop`. `streams` has a row for noise and one for choices.

    Between calls, the runs lie along the first axis of a large state, and otherwise the last.
    """
    # Under debug_nans nothing is jitted, and these may be NumPy's arrays.
    streams, inputs, epochs, now = jax.tree.map(jnp.asarray, (streams, inputs, epochs, now))
    outer = 0 if plan.large_state else -1
    state = _moved(now.player.state, outer, -1)
    loop = _Loop(profile, plan, streams, inputs, epochs, needed, stop, state)

    def play_on(now: _Progress) -> _Progress:
        if plan.delay:
            now = loop.play_until(now, 0, plan.delay, learns=False)
        return loop.play_until(now, plan.delay, plan.horizon or epochs[-1], learns=True)

    now = now._replace(player=now.player._replace(state=_moved(state, -1, loop.axis)))
    end = play_on(now) if loop.one_by_one else fused(play_on, now, keeps_sums=True)
    state = loop.runs_last(end.player.state)
    periods = inputs.each(lambda _, policy, state: policy.estimated_periods(state), state)
    curves = jnp.moveaxis(end.curve, -1, 0)
    # Flat at a barrier, or a GPU would transpose the loop's arrays to suit this output.
    pulls = lax.optimization_barrier(end.pulls.ravel()).reshape(end.pulls.shape).T
    outcome = Outcome(
        end.reward.value,
        curves[..., 0] if plan.metrics else curves,
        jnp.ones_like(pulls) if periods is None else ints(periods).T,
        pulls,
        None if end.player.arms is None else end.player.arms.T,
        _moved(end.reports, -1, 0),
        plan.metrics.by_name(curves[..., 1:]) if plan.metrics else None,
    )
    end = end._replace(player=end.player._replace(state=_moved(state, -1, outer)))
    return end, outcome.nan_unless(end.valid)


def _moved(tree: PyTree, source: int, target: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, target), tree)


def _suits_runs_first(profile: DeviceProfile, plan: Plan, inputs: RunInputs, state: State) -> bool:
    """Under `vmap`, a CPU would otherwise transpose a table at every step to scatter into it."""
    if plan.large_state:
        return True
    if profile.together or plan.runs_last:
        return False
    pull = (jnp.zeros(inputs.width, dtype) for dtype in (jnp.int32, jnp.float32))
    update = flat_trace(inputs.policy_method(plan, "update"), state, ints(0), *pull)[0]
    return any(x.primitive.name.startswith("scatter") for x in equations(update))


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
        stop: Array | None,
        state: State,
    ) -> None:
        self.one_by_one = run_by_run.applies(profile, plan, inputs, state)
        self.profile = profile._replace(block=run_by_run.BLOCK) if self.one_by_one else profile
        self.plan, self.inputs, self.epochs, self.needed, self.stop = (
            plan,
            inputs,
            epochs,
            needed,
            stop,
        )
        noise, self.choices = map(Stream, *streams)
        self.rewards = RewardSource(plan, inputs, noise)
        self.axis = 0 if self.one_by_one or _suits_runs_first(profile, plan, inputs, state) else -1
        # A report needs the state at a checkpoint, so steps are taken in stretches that end there.
        self.knows_trips = profile.known_trips and not plan.report
        self.reviews_between_blocks = (
            self.knows_trips
            and plan.in_parts
            and (inputs.each(lambda _, policy, own: policy.review_is_due(own), state) is not None)
        )
        self.select, self.update = (
            inputs.policy_method(plan, method)
            if self.axis
            else functools.partial(inputs.with_states_first, method)
            for method in ("select", "learn_reward" if self.reviews_between_blocks else "update")
        )

    def runs_last(self, state: State) -> State:
        return _moved(state, self.axis, -1)

    def report(self, state: State) -> Reports:
        return self.inputs.each(lambda _, policy, own: policy.report(own), self.runs_last(state))

    def play_until(self, now: _Progress, start: int, end: int | Array, learns: bool) -> _Progress:
        size = self.profile.block
        if not self.knows_trips:
            return self._repeat(
                lambda x: self._play_block(x, jnp.minimum(end - x.t, size), learns), now, end
            )
        if learns and self.reviews_between_blocks:
            early = min(int(end), start + EARLY_REWARDS)
            now = self._play_blocks(now, start, early, math.gcd(size, EARLY_SPACING), learns)
            start, size = early, math.gcd(size, LATE_SPACING)
        return self._play_blocks(now, start, int(end), size, learns)

    def _repeat(
        self,
        play: Callable[[_Progress], _Progress],
        now: _Progress,
        end: int | Array,
        times: int = 0,
    ) -> _Progress:
        """Until the step `end`, which takes so many `times` if that is known."""
        if self.stop is None and times:
            return lax.fori_loop(0, times, lambda _, now: play(now), now)
        end = end if self.stop is None else jnp.minimum(end, self.stop)
        return lax.while_loop(lambda now: now.t < end, play, now)

    def _play_blocks(
        self, now: _Progress, start: int, end: int, size: int, learns: bool
    ) -> _Progress:
        def whole_block(now: _Progress) -> _Progress:
            now = self._play_block(now, size, learns)
            if not self.reviews_between_blocks:
                return now
            state = self.inputs.each(
                lambda _, policy, own: reviewed(policy, own), now.player.state, axis=self.axis
            )
            return now._replace(player=now.player._replace(state=state))

        blocks, rest = divmod(end - start, size)
        now = self._repeat(whole_block, now, end - rest, blocks) if blocks else now
        return (
            self._repeat(lambda x: self._play_block(x, rest, learns), now, end, 1) if rest else now
        )

    def _play_block(self, now: _Progress, length: int | Array, learns: bool) -> _Progress:
        block = self.rewards.prepare(now.t + iota(self.profile.block))
        totals = now.regret.value, now.reward.value, now.pulls
        start = _InBlock(now.player, *map(jnp.zeros_like, totals))
        first = now.t

        def play_step(row: Array, inner: _InBlock) -> _InBlock:
            return self._play_step(block, learns, first + ints(row), row, inner)

        if self.knows_trips:
            end, now = self._play_at_once(now, start, play_step, int(length))
        else:
            end, now = self._play_between_checkpoints(now, block, start, play_step, length)
        is_allowed = block.is_allowed | (iota(self.profile.block)[:, None] >= length)
        return now._replace(
            t=now.t + length,
            player=end.player._replace(chosen=None),
            # An arm that does not exist is not counted.
            valid=now.valid
            & (end.pulls.sum(axis=0, dtype=jnp.int32) == length)
            & is_allowed.all(axis=0),
            regret=now.regret.add(end.regret),
            reward=now.reward.add(end.reward),
            pulls=now.pulls + end.pulls,
        )

    def _play_step(
        self, block: Block, learns: bool, t: Step, row: Array, now: _InBlock
    ) -> _InBlock:
        (state, bandit_state, pending, arms, chosen), delay = now.player, self.plan.delay
        key = self.choices.key(t)
        arm = ints(self.select(state, t, key) if chosen is None else take(chosen, row))
        if pending is not None:
            untried = self.inputs.each(
                lambda _, policy, own: untried_arms(policy, own, t, delay), self.runs_last(state)
            )
            arm = arm if untried is None else pending.spread(arm, untried, key)
        bandit_state, means, regret, reward = self.rewards.pull(block, ints(row), bandit_state, arm)
        # Choices are piecewise constant in the rewards, so this leaves out no gradient.
        heard, paid = arm, lax.stop_gradient(reward)
        if pending is not None:
            pending, heard, paid = pending.after(t, arm, paid)
        state = self.update(state, t - delay, heard, paid) if learns and chosen is None else state
        arms = None if arms is None else put_row(arms, t, arm)
        if self.plan.metrics:
            means = jnp.broadcast_to(means, now.pulls.shape)
            measure = jax.vmap(self.plan.metrics, (PlayedStep(None, 0, 0, 1),), 1)  # type: ignore[arg-type]
            regret = jnp.concatenate([regret[None], measure(PlayedStep(t, arm, reward, means))])
        return _InBlock(
            _Player(state, bandit_state, pending, arms, chosen),
            now.regret + regret,
            now.reward + reward,
            now.pulls + ints(one_hot(arm, self.plan.arms)),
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
        return end, now._replace(curve=jnp.where(leading(ahead, reached) > 0, reached, now.curve))
