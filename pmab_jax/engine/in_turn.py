"""Choosing a block's arms one lane after another, so that a large state stays in a CPU's cache."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import first_best, ints, put_row, row_of
from pmab_jax.core.kernels import in_one_kernel, unfused
from pmab_jax.core.tactics import Tactics
from pmab_jax.core.types import Key, Step, Tree
from pmab_jax.engine.lanes import Lanes
from pmab_jax.engine.plan import Plan
from pmab_jax.policies.base import Policy, State
from pmab_jax.policies.catalogue import is_built_in
from pmab_jax.policies.reviewing import ReviewingPolicy

BLOCK = 512  # steps; a lane's state is copied in and out once for each
MOST_ARMS = 50  # XLA gives a sum of 4,096 numbers to a library, which a single kernel cannot call


class Offer(NamedTuple):
    """What a block of steps from `start` holds for each lane, whichever arms it pulls."""

    start: Step
    keys: Key  # [W, B]
    rewards: Float[Array, "W B K"]


def takes_turns(tactics: Tactics, plan: Plan, policy: Policy) -> bool:
    """A user's subclass may do what a single kernel cannot."""
    is_fit = isinstance(policy, ReviewingPolicy) and is_built_in(policy)
    return tactics.whole_loops and is_fit and plan.arms <= MOST_ARMS and not plan.delay


def choose_in_turn(
    lanes: Lanes, needed: Array, states: State, offer: Offer, row: Array, stop: Array
) -> tuple[State, Int[Array, "W B"]]:
    """The first `needed` lanes play the block's rows from `row` to before `stop`."""

    def play_lane(lane: Array, tables: Tree) -> Tree:
        policy: Tree = lanes.at(lane)[1]
        first = (row, *jax.tree.map(lambda table: row_of(table, lane), tables))
        draws = unfused(policy._draws, first[1], offer.keys[lane])
        given = (offer.start, stop, draws, offer.rewards[lane])

        def play_to_review(now: Tree) -> Tree:
            reached, state, arms = in_one_kernel(_play_steps, policy, given, now)
            return reached, policy._reviewed(state), arms

        end = lax.while_loop(lambda now: now[0] < stop, play_to_review, first)[1:]
        return jax.tree.map(lambda table, x: put_row(table, lane, x), tables, end)

    return lax.fori_loop(ints(0), needed, play_lane, (states, jnp.zeros(offer.keys.shape, "int32")))


def _play_steps(policy: ReviewingPolicy, given: Tree, first: Tree) -> Tree:
    start, stop, draws, rewards = given

    def goes_on(now: Tree) -> Array:
        is_due = policy._is_due(now[1])
        return now[0] < stop if is_due is None else (now[0] < stop) & ~is_due

    def step(now: Tree) -> Tree:
        row, state, arms = now
        arm = first_best(policy._scores(state, start + row, draws[:, row]))
        reward = row_of(row_of(rewards, row), arm)
        return row + 1, policy._absorb(state, start + row, arm, reward), put_row(arms, row, arm)

    return lax.while_loop(goes_on, step, first)
