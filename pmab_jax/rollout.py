"""The whole simulator: select, draw, update. The engine is its fast equal."""

import functools
from typing import NamedTuple

import jax
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import ints, iota
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.code import untraced_code
from pmab_jax.core.streams import CHOICE, NOISE, Stream, as_key, run_stream
from pmab_jax.core.types import Key, State, Step
from pmab_jax.protocols.bandit import Bandit, standardised_bandit
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.rewards import first_bandit_state, problem_for, pull_arm
from pmab_jax.protocols.true_periods import bound_on_periods

States = tuple[State, State]  # the policy's, and the bandit's or None


class Pulls(NamedTuple):
    """One run, step by step.

    Attributes:
        arms: [T] the arm that was pulled at each step.
        rewards: [T] what it paid.
    """

    arms: Int[Array, " T"]
    rewards: Float[Array, " T"]


def play_step(
    bandit: Bandit, policy: Policy, streams: tuple[Stream, Stream], states: States, t: Step
) -> tuple[States, Pulls]:
    """Select, draw and update. A run has one random stream for noise and one for choices."""
    (state, bandit_state), (noise, choices) = states, streams
    arm = ints(policy.select(state, t, choices.key(t)))
    bandit_state, _, reward = pull_arm(bandit, bandit_state, noise, t, arm)
    state = policy.update(state, t, arm, lax.stop_gradient(reward))
    return (state, bandit_state), Pulls(arm, reward)


def rollout(key: Key, bandit: Bandit, policy: Policy, horizon: int, run: int | Array = 0) -> Pulls:
    """Play one run of `simulate(key, bandit, policy, horizon, engine="step")`, plainly.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`. Of a batch, the run plays instance `run % instances`.
        policy: the `Policy` to play.
        horizon: T, the number of steps.
        run: the run's number, which may be traced. Default 0.

    Returns:
        The `Pulls`: `arms` and `rewards`, each [T].

    Raises:
        ValueError: if an argument is out of range.
    """
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    bandit, policy = standardised_bandit(bandit, horizon), standardised(policy)
    bound = bound_on_periods(bandit, policy)
    bandit = bandit.instance(run % bandit.instances) if bandit.instances else bandit
    policy.check(Problem(bandit.arms, horizon, bandit.told_sigma()))
    noise, choices = (run_stream(as_key(key), ints(run), purpose) for purpose in (NOISE, CHOICE))
    with untraced_code(bandit).plus(untraced_code(policy)).in_use():
        bandit, policy = jax.tree.map(jax.numpy.asarray, (bandit, policy))
        step = functools.partial(play_step, bandit, policy, (noise, choices))
        state = policy.init(problem_for(bandit, bandit.arms, horizon, bound))
        return lax.scan(step, (state, first_bandit_state(bandit, noise)), iota(horizon))[1]
