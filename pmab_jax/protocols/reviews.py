"""Policies whose steps are light, and whose heavy work comes in occasional reviews."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core.arrays import first_best, in_any_run, ints
from pmab_jax.core.types import Arm, Key, PerArm, Reward, State, Step
from pmab_jax.protocols.policy import Policy

# Reviews fall after multiples of 16 rewards, and from 1,024 on after multiples of 512. An
# accelerator asks for them only then, since each question makes it wait for the host.
EARLY_SPACING, EARLY_REWARDS, LATE_SPACING = 16, 1024, 512


def next_review_count(rewards: Array) -> Array:
    """The first count of rewards, from `rewards` on, after which a review may fall."""
    spacing = jnp.where(rewards <= EARLY_REWARDS, EARLY_SPACING, LATE_SPACING)
    return rewards + -rewards % ints(spacing)


class ReviewingPolicy(Policy):
    """A policy in parts, so that a CPU can compile a run's steps between reviews as one kernel.

    A subclass leaves `select`, `preferences` and `update` as they are. Where `arm_scores` or
    `learn_reward` does what a kernel cannot, such as a sort, it is played like any other policy.
    """

    _plays_in_parts: ClassVar[bool] = True

    def random_draws(self, state: State, key: Key) -> Array:
        """Draw one step's random numbers. They are drawn ahead, so read only the state's shapes.

        Args:
            state: the policy's state.
            key: a key from `jax.random.key`.

        Returns:
            An array, for `arm_scores`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define random_draws(state, key).")

    def arm_scores(self, state: State, t: Step, draws: Array) -> PerArm:
        """Score the arms at step t.

        Args:
            state: the policy's state.
            t: the step, counted from 0.
            draws: what `random_draws` gave for this step.

        Returns:
            [K] scores. The highest is pulled, and ties go to the lowest arm.
        """
        raise NotImplementedError(f"{type(self).__name__} must define arm_scores(state, t, draws).")

    def learn_reward(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        """Learn from one pull, short of any review.

        Args:
            state: the policy's state.
            t: the step, counted from 0.
            arm: the arm's number, from 0.
            reward: what the arm paid.

        Returns:
            The new state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define learn_reward.")

    def review_is_due(self, state: State) -> Array | None:
        """Say whether a review must come before the next step.

        It may become true only at a count of rewards that `next_review_count` gives.

        Args:
            state: the policy's state.

        Returns:
            A boolean, or None if the policy never has a review.
        """
        return None

    def review_state(self, state: State) -> State:
        """Do the occasional heavy work.

        Args:
            state: the policy's state.

        Returns:
            The new state, with no review due; unchanged if none was.
        """
        raise NotImplementedError(f"{type(self).__name__} must define review_state(state).")

    def select(self, state: State, t: Step, key: Key) -> Arm:
        return first_best(self.preferences(state, t, key))

    def preferences(self, state: State, t: Step, key: Key) -> PerArm:
        return self.arm_scores(state, t, self.random_draws(state, key))

    def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        return reviewed(self, self.learn_reward(state, t, arm, reward))


def reviewed(policy: ReviewingPolicy, state: State) -> State:
    """The state after the review that is due, if one is."""
    if policy.review_is_due(state) is None:
        return state
    # A loop that runs once or not at all, since `cond` would copy the state at every step.
    return lax.while_loop(lambda x: in_any_run(policy.review_is_due(x)), policy.review_state, state)
