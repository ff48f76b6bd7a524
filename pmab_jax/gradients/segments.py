"""Stepping a `SampledPolicy` in segments that can be played again, backwards, in reverse mode.

A run of T steps is cut into about sqrt(T) segments. The forward pass keeps the state at the start
of each; the backward pass differentiates one segment at a time. So memory grows as sqrt(T).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, PyTree

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, ints, iota, one_hot, pick, take
from pmab_jax.core.pytree import with_leaves_at
from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.core.types import Key, State
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Request
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.rewards import Block, RewardSource
from pmab_jax.gradients.advantages import Weights
from pmab_jax.gradients.parameters import with_leaves
from pmab_jax.protocols.policy import draw_arm
from pmab_jax.protocols.rewards import first_bandit_state


class Steps(NamedTuple):
    """What happened in one step, or with a first axis of steps, in a segment."""

    log_chance: Float[Array, "*L W"]
    expected: Float[Array, "*L W"]  # the regret, averaged over the step's own choice
    regret: Float[Array, "*L W"]
    reward: Float[Array, "*L W"]
    arm: Int[Array, "*L W"]


class Segments(NamedTuple):
    """Some runs of a request. `choices` names each one's stream for the policy's own randomness.

    A `point` has values for some of the policy's leaves, by place.
    """

    request: Request
    key: Key
    runs: Int[Array, " W"]
    choices: Int[Array, " W"]

    @property
    def length(self) -> int:
        return math.isqrt(self.request.plan.horizon - 1) + 1

    @property
    def starts(self) -> Int[Array, " S"]:
        return self.length * iota(math.ceil(self.request.plan.horizon / self.length))

    def forward(self, point: PyTree) -> tuple[State, Outcome, Float[Array, "W C"]]:
        """The state at the start of each segment, the outcomes, and the `expected` curves."""
        plan, inputs = self.request.plan, self._rewards(point).inputs

        def play(carry: PyTree, start: Array) -> tuple[PyTree, State]:
            following, played = self._play(point, carry[0], start + iota(self.length))
            # How many of the segment's steps count toward each checkpoint.
            counts = jnp.clip(plan.epochs - start, 0, self.length)
            terms = jnp.stack([played.expected, played.regret, played.reward], axis=1)
            sums = take(jnp.pad(terms.cumsum(axis=0), ((1, 0), (0, 0), (0, 0))), counts)
            arms = jnp.where(iota(self.length)[:, None] < counts[-1], played.arm, -1)
            pulls = one_hot(arms, plan.arms).sum(axis=1, dtype=jnp.int32)
            return (following, carry[1] + sums, carry[2] + pulls), carry[0]

        curves = jnp.zeros((len(plan.epochs), 3, inputs.width), jnp.float32)
        first = self._first_state(point), curves, jnp.zeros((plan.arms, inputs.width), jnp.int32)
        (_, curves, pulls), states = lax.scan(play, first, self.starts)

        def periods(state: State) -> PyTree:
            return inputs.each(lambda _, policy, own: policy.estimated_periods(own), state[0])

        last, found = jax.tree.map(lambda x: x[-1], states), jnp.ones_like(pulls)
        if periods(last) is not None:  # the last segment has gone past the horizon
            steps = self.starts[-1] + iota((plan.horizon - 1) % self.length + 1)
            found = ints(periods(self._play(point, last, steps)[0]))
        return states, Outcome(curves[-1, 2], curves[:, 1].T, found.T, pulls.T), curves[:, 0].T

    def backward(self, point: PyTree, states: State, weights: Weights) -> PyTree:
        """The gradient in `point` of the runs' total objective."""
        nothing = jax.tree.map(jnp.zeros_like, point)
        if not (moving := self._moving_leaves(point)):
            add = functools.partial(self._step_by_step, point, weights)
            return lax.scan(add, nothing, (self.starts, states))[0]

        def moving_part(state: State) -> dict[int, Array]:
            return {place: jax.tree.leaves(state)[place] for place in moving}

        def step_back(carry: PyTree, segment: tuple[Array, State]) -> tuple[PyTree, None]:
            (gradient, pull), steps = carry, segment[0] + iota(self.length)

            def surrogate(point: PyTree, given: dict[int, Array]) -> tuple[Array, PyTree]:
                end, played = self._play(point, with_leaves_at(segment[1], given), steps)
                return self._surrogate(weights, steps, played), moving_part(end)

            more, pull = jax.vjp(surrogate, point, moving_part(segment[1]))[1]((floats(1), pull))
            return (jax.tree.map(jnp.add, gradient, more), pull), None

        first, pull_back = jax.vjp(lambda x: moving_part(self._first_state(x)), point)
        end = nothing, jax.tree.map(jnp.zeros_like, first)
        (gradient, pull), _ = lax.scan(step_back, end, (self.starts, states), reverse=True)
        return jax.tree.map(jnp.add, gradient, *pull_back(pull))

    def _step_by_step(
        self, point: PyTree, weights: Weights, gradient: PyTree, segment: tuple[Array, State]
    ) -> tuple[PyTree, None]:
        """Where no state depends on `point`, each step is differentiated as it is played again.

        Nothing is then kept for a way back.
        """

        def surrogate(point: PyTree, state: State, t: Array, row: Block) -> tuple[Array, State]:
            state, played = self._step(self._rewards(point), state, row)
            return self._surrogate(weights, t, played), state

        def add_step(carry: PyTree, step: tuple[Array, Block]) -> tuple[PyTree, None]:
            more, state = jax.grad(surrogate, has_aux=True)(point, carry[1], *step)
            return (jax.tree.map(jnp.add, carry[0], more), state), None

        steps = segment[0] + iota(self.length)
        rows = steps, self._block(self._rewards(point), steps)
        return lax.scan(add_step, (gradient, segment[1]), rows)[0][0], None

    def _surrogate(self, weights: Weights, steps: Array, played: Steps) -> Array:
        """What has the objective's gradient. Steps past the horizon do not count."""
        own = take(weights, ints(jnp.searchsorted(self.request.plan.epochs[:-1], steps, "right")))
        terms = own[..., 0, :] * played.log_chance + own[..., 1, :] * played.expected
        return jnp.where(steps[..., None] < self.request.plan.horizon, terms, 0).sum()

    def _rewards(self, point: PyTree) -> RewardSource:
        inputs = RunInputs.of(with_leaves(self.request, point), self.runs)
        return RewardSource(self.request.plan, inputs, run_stream(self.key, self.runs, NOISE))

    def _first_state(self, point: PyTree) -> State:
        """The policy's and the bandit's."""
        rewards, problem = self._rewards(point), self.request.plan.problem
        return rewards.inputs.each(
            lambda bandit, policy, x: (policy.init(problem(bandit)), first_bandit_state(bandit, x)),
            rewards.noise,
        )

    def _block(self, rewards: RewardSource, steps: Array) -> Block:
        return rewards.prepare(jnp.minimum(steps, self.request.plan.horizon - 1))

    def _play(self, point: PyTree, state: State, steps: Array) -> tuple[State, Steps]:
        rewards = self._rewards(point)
        return lax.scan(functools.partial(self._step, rewards), state, self._block(rewards, steps))

    def _step(self, rewards: RewardSource, state: State, row: Block) -> tuple[State, Steps]:
        method = functools.partial(rewards.inputs.policy_method, self.request.plan)
        t, stream = row.steps, run_stream(self.key, self.runs, self.choices)
        chances = floats(method("probabilities")(state[0], t))
        arm = draw_arm(lax.stop_gradient(chances), stream.key(t))
        chances = chances / ordered_sum(chances)[None]
        pull = rewards.pull(jax.tree.map(lambda x: x[None], row), ints(0), state[1], arm)
        # A mean that the noise cannot have must not pass for a number.
        gaps = (pull.means.max(axis=0)[None] - pull.means) / floats(row.is_allowed)[None]
        log_chance = jnp.log(jnp.maximum(pick(chances, arm), 1e-30))
        played = Steps(log_chance, ordered_sum(chances * gaps), pull.regret, pull.reward, arm)
        return (method("update")(state[0], t, arm, pull.reward), pull.states), played

    def _moving_leaves(self, point: PyTree) -> list[int]:
        """The places of the state's leaves that depend on `point`. Counts and sums often do not."""
        moving: list[int] = []
        watched = jax.custom_jvp(lambda leaves: floats(0))

        def note(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            moving[:] = [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]
            return floats(0), floats(0)

        def two_steps(point: PyTree) -> Array:
            return watched(jax.tree.leaves(self._play(point, self._first_state(point), iota(2))[0]))

        watched.defjvp(note, symbolic_zeros=True)
        jax.eval_shape(lambda point: jax.jvp(two_steps, (point,), (point,)), point)
        return moving
