"""Stepping in segments that can be played again, backwards, in reverse mode.

A run of T steps is cut into about sqrt(T) segments. The forward pass keeps the state at the start
of each; the backward pass differentiates one segment at a time. So memory grows as sqrt(T).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, ints, iota, pick
from pmab_jax.core.noise import log_density
from pmab_jax.core.streams import CHOICE, NOISE, Stream, run_stream
from pmab_jax.core.types import Key, State
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.rewards import Block, RewardSource
from pmab_jax.protocols.bandit import sigma_of
from pmab_jax.protocols.policy import draw_arm
from pmab_jax.protocols.rewards import problem_for


class Steps(NamedTuple):
    """What each step of a segment adds to the regret, and the log chance of what it drew."""

    regret: Float[Array, "L W"]
    log_chance: Float[Array, "L W"]


class Segments(NamedTuple):
    """With `of_choices` the log chances are those of the pulls, and otherwise of the rewards."""

    plan: Plan
    of_choices: bool

    @property
    def length(self) -> int:
        return math.isqrt(self.plan.horizon - 1) + 1

    @property
    def segments(self) -> int:
        return math.ceil(self.plan.horizon / self.length)

    @property
    def _later_shares(self) -> Float[Array, " L"]:
        """The share of a segment that comes after each of its steps."""
        return (self.length - 1 - floats(iota(self.length))) / self.length

    def first_state(self, inputs: RunInputs) -> State:
        return inputs.each(
            lambda bandit, policy: policy.init(
                problem_for(bandit, self.plan.arms, self.plan.horizon)
            )
        )

    def play(
        self, key: Key, inputs: RunInputs, choices: int | Array, state: State, segment: Array
    ) -> tuple[State, Steps]:
        """One segment. `choices` names the stream of the policy's own randomness."""
        rewards = RewardSource(self.plan, inputs, run_stream(key, inputs.numbers, NOISE))
        step = functools.partial(self._step, rewards, run_stream(key, inputs.numbers, choices))
        block, is_real = self._block(rewards, segment)
        state, played = lax.scan(step, state, block)
        return state, jax.tree.map(lambda values: jnp.where(is_real, values, 0), played)

    def _block(self, rewards: RewardSource, segment: Array) -> tuple[Block, Array]:
        steps = segment * self.length + iota(self.length)
        block = rewards.prepare(jnp.minimum(steps, self.plan.horizon - 1))
        return block, (steps < self.plan.horizon)[:, None]

    def _step(
        self, rewards: RewardSource, stream: Stream, state: State, row: Block
    ) -> tuple[State, Steps]:
        inputs, t, means = rewards.inputs, row.steps, row.means
        here = jax.tree.map(lambda x: x[None], row)
        # A mean that the noise cannot have must not pass for a number.
        gaps = (here.best - means) / floats(here.is_allowed)
        if self.of_choices:
            chances = floats(inputs.policy_method(self.plan, "probabilities")(state, t))
            arm = draw_arm(lax.stop_gradient(chances), stream.key(t))
            chances = chances / ordered_sum(chances)[None]
            # Averaging the step's own regret over its choice removes that part of the variance.
            step = Steps(
                ordered_sum(chances * gaps), jnp.log(jnp.maximum(pick(chances, arm), 1e-30))
            )
        else:
            arm = ints(inputs.policy_method(self.plan, "select")(state, t, stream.key(t)))
        mean, reward = rewards.pay(here, ints(0), arm)
        reward = lax.stop_gradient(reward)
        if not self.of_choices:
            sigma = inputs.each(lambda bandit, _, own: sigma_of(bandit, own), arm)
            density = log_density(
                inputs.bandit.noise_kind(), reward, mean, lax.stop_gradient(sigma)
            )
            step = Steps(pick(gaps, arm), density)
        return inputs.policy_method(self.plan, "update")(state, t, arm, reward), step

    def forward(
        self, key: Key, inputs: RunInputs, choices: int | Array
    ) -> tuple[State, Float[Array, "S W"]]:
        """The state at the start of each segment, and each segment's regret."""

        def play(state: State, segment: Array) -> tuple[State, PyTree]:
            following, steps = self.play(key, inputs, choices, state, segment)
            return following, (state, steps.regret.sum(axis=0))

        return lax.scan(play, self.first_state(inputs), iota(self.segments))[1]

    def backward(
        self,
        key: Key,
        inputs_at: Callable[[PyTree], RunInputs],
        point: PyTree,
        choices: Array,
        states: State,
        advantages: Float[Array, "S W"],
        baselines: Float[Array, "S W"],
        regrets: Float[Array, "S W"],
    ) -> PyTree:
        """The gradient in `point` of the runs' total regret.

        A step's log chance is weighted by the regret that follows it, less a baseline. `baselines`
        and `regrets` have each segment's own, and `advantages` their difference over later ones.
        """
        moving = self._moving_leaves(key, inputs_at, point)
        if self.of_choices and not moving:
            rows = (iota(self.segments), states, advantages + regrets, baselines)
            return self._step_by_step(key, inputs_at, point, choices, rows)

        def step_back(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            segment, state, advantage, baseline = row
            leaves, structure = jax.tree.flatten(state)

            def objective(point: PyTree, carried: list[Array]) -> tuple[Array, list[Array]]:
                given = dict(zip(moving, carried, strict=True))
                start = jax.tree.unflatten(
                    structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]
                )
                end, steps = self.play(key, inputs_at(point), choices, start, segment)
                regret = lax.stop_gradient(steps.regret)
                _, later = lax.scan(lambda x, y: (x + y, x), 0 * advantage, regret, reverse=True)
                weights = advantage[None] + later - self._later_shares[:, None] * baseline[None]
                total = (steps.regret + weights * steps.log_chance).sum()
                return total, [jax.tree.leaves(end)[i] for i in moving]

            gradient, pull = carry
            _, pull_back = jax.vjp(objective, point, [leaves[i] for i in moving])
            more, pull = pull_back((floats(1), pull))
            return (jax.tree.map(jnp.add, gradient, more), pull), None

        no_pull = [jnp.zeros_like(jax.tree.leaves(states)[i][0]) for i in moving]
        rows = (iota(self.segments), states, advantages, baselines)
        start = (jax.tree.map(jnp.zeros_like, point), no_pull)
        (gradient, pull), _ = lax.scan(step_back, start, rows, reverse=True)

        def first_leaves(point: PyTree) -> list[Array]:
            leaves = jax.tree.leaves(self.first_state(inputs_at(point)))
            return [leaves[i] for i in moving]

        return jax.tree.map(jnp.add, gradient, jax.vjp(first_leaves, point)[1](pull)[0])

    def _step_by_step(
        self,
        key: Key,
        inputs_at: Callable[[PyTree], RunInputs],
        point: PyTree,
        choices: Array,
        segments: tuple[Array, State, Array, Array],
    ) -> PyTree:
        """Where no state depends on `point`, each step is differentiated as it is played again.

        Nothing is then kept for a way back. A segment comes with its number, its first state, its
        regret plus its advantage, and its baseline.
        """
        inputs = inputs_at(point)
        noise, stream = (run_stream(key, inputs.numbers, x) for x in (NOISE, choices))

        def add_segment(gradient: PyTree, segment: PyTree) -> tuple[PyTree, None]:
            number, first, ahead, baseline = segment

            def objective(
                point: PyTree, state: State, ahead: Array, row: PyTree
            ) -> tuple[Array, tuple[State, Array]]:
                block, is_real, later_share = row
                rewards = RewardSource(self.plan, inputs_at(point), noise)
                state, step = self._step(rewards, stream, state, block)
                regret, log_chance = (jnp.where(is_real, x, 0) for x in step)
                ahead -= lax.stop_gradient(regret)
                total = regret + (ahead - later_share * baseline) * log_chance
                return total.sum(), (state, ahead)

            def add_step(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
                more, after = jax.grad(objective, has_aux=True)(point, *carry[1:], row)
                return (jax.tree.map(jnp.add, carry[0], more), *after), None

            rows = (
                *self._block(RewardSource(self.plan, inputs, noise), number),
                self._later_shares,
            )
            return lax.scan(add_step, (gradient, first, ahead), rows)[0][0], None

        return lax.scan(add_segment, jax.tree.map(jnp.zeros_like, point), segments)[0]

    def _moving_leaves(
        self, key: Key, inputs_at: Callable[[PyTree], RunInputs], point: PyTree
    ) -> list[int]:
        """The places of the state's leaves that depend on `point`. Counts and sums often do not."""
        moving: list[int] = []
        if not self.of_choices:
            return moving
        watched = jax.custom_jvp(lambda leaves: floats(0))

        def note(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            moving[:] = [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]
            return floats(0), floats(0)

        def two_steps(point: PyTree) -> Array:
            short, inputs = self._replace(plan=self.plan._replace(horizon=4)), inputs_at(point)
            return watched(
                jax.tree.leaves(
                    short.play(key, inputs, CHOICE, self.first_state(inputs), ints(0))[0]
                )
            )

        watched.defjvp(note, symbolic_zeros=True)
        jax.eval_shape(lambda point: jax.jvp(two_steps, (point,), (point,)), point)
        return moving
