"""Choosing a `ReviewingPolicy`'s arms one run after another, each run's steps as one kernel.

A large state then stays in a CPU's cache, and no kernel is dispatched at each step.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.backends.devices import DeviceProfile
from pmab_jax.backends.hints import unfused
from pmab_jax.backends.kernels import fits_one_kernel, fused
from pmab_jax.core.arrays import first_best, ints, put_row, row_of
from pmab_jax.core.streams import seed_key
from pmab_jax.core.types import Key, State, Step
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.protocols.reviews import ReviewingPolicy, reviewed

BLOCK = 512  # steps; a run's state is copied in and out once for each


class Offer(NamedTuple):
    """What a block of B steps from `start` holds for each run, whichever arms it pulls."""

    start: Step
    keys: Key  # [W, B]
    rewards: Float[Array, "W B K"]


class _Given(NamedTuple):
    """One run's part of an `Offer`, up to before the row `stop`."""

    start: Step
    stop: Int[Array, ""]
    draws: Array  # with a last axis of steps
    rewards: Float[Array, "B K"]


class _Progress(NamedTuple):
    row: Int[Array, ""]
    state: State
    arms: Int[Array, " B"]


def applies(profile: DeviceProfile, plan: Plan, inputs: RunInputs, states: State) -> bool:
    """Whether the device, the policy's class and the work in its steps all allow this loop."""
    if plan.delay or plan.has_bandit_state or not (profile.fuses_loops and plan.in_parts):
        return False
    own = cast(ReviewingPolicy, inputs.at(ints(0))[1])
    state = jax.tree.map(lambda table: table[..., 0], states)
    draws = jax.eval_shape(own.random_draws, state, seed_key(0))
    block = jnp.zeros((*draws.shape, BLOCK), draws.dtype)
    given = _Given(ints(0), ints(0), block, jnp.zeros((BLOCK, plan.arms), jnp.float32))
    return fits_one_kernel(
        _play_steps, _Progress(ints(0), state, jnp.zeros(BLOCK, jnp.int32)), own, given
    )


def choose_arms(
    inputs: RunInputs, needed: Array, states: State, offer: Offer, row: Array, stop: Array
) -> tuple[State, Int[Array, "W B"]]:
    """The first `needed` runs play the block's rows from `row` to before `stop`."""

    def play_run(index: Array, tables: tuple[State, Array]) -> tuple[State, Array]:
        policy = cast(ReviewingPolicy, inputs.at(index)[1])
        first = _Progress(row, *jax.tree.map(lambda table: row_of(table, index), tables))
        draw = jax.vmap(policy.random_draws, (None, 0), -1)
        given = _Given(
            offer.start, stop, unfused(draw, first.state, offer.keys[index]), offer.rewards[index]
        )

        def play_to_review(now: _Progress) -> _Progress:
            now = fused(_play_steps, now, policy, given)
            return now._replace(state=reviewed(policy, now.state))

        end = lax.while_loop(lambda now: now.row < stop, play_to_review, first)
        return jax.tree.map(lambda table, x: put_row(table, index, x), tables, end[1:])

    return lax.fori_loop(ints(0), needed, play_run, (states, jnp.zeros(offer.keys.shape, "int32")))


@jax.jit  # so that `applies` and the loop share one trace
def _play_steps(first: _Progress, policy: ReviewingPolicy, given: _Given) -> _Progress:
    def goes_on(now: _Progress) -> Array:
        is_due = policy.review_is_due(now.state)
        return now.row < given.stop if is_due is None else (now.row < given.stop) & ~is_due

    def step(now: _Progress) -> _Progress:
        t = given.start + now.row
        arm = first_best(policy.arm_scores(now.state, t, given.draws[..., now.row]))
        state = policy.learn_reward(now.state, t, arm, row_of(row_of(given.rewards, now.row), arm))
        return _Progress(now.row + 1, state, put_row(now.arms, now.row, arm))

    return lax.while_loop(goes_on, step, first)
