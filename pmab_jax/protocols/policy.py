"""The protocol that every policy follows."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, PyTree

from pmab_jax.core.arrays import floats, host_floats, ints, running_sum
from pmab_jax.core.code import Code, any_pull, traced_code
from pmab_jax.core.pytree import (
    check_leaves,
    domains,
    value_of,
    with_fields,
)
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, PerArm, Reward, State, Step
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.live import LiveMethods
from pmab_jax.protocols.options import PolicyOptions
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.true_periods import PeriodsLike


class Policy(PolicyOptions, LiveMethods):
    """A policy for one instance: a subclass defines pure `init`, `select` and `update`.

    Subclasses are frozen dataclasses and pytrees. Steps count from 0. Optional methods are in
    `PolicyOptions`, and those that only an `Agent` asks for in `LiveMethods`.
    """

    def init(self, problem: Problem) -> State:
        """Make the state before the first step.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            The state: any pytree of arrays.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(problem).")

    def select(self, state: State, t: Step, key: Key) -> Arm:
        """Choose the arm to pull at step t.

        Args:
            state: the policy's state.
            t: the step, counted from 0.
            key: this step's own key, for any random draws.

        Returns:
            The arm's number, an int32.
        """
        raise NotImplementedError(f"{type(self).__name__} must define select(state, t, key).")

    def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        """Learn from one pull.

        Args:
            state: the policy's state.
            t: the step of the pull. Under a delay it is in the past.
            arm: the arm's number, from 0.
            reward: what the arm paid.

        Returns:
            The new state, with the same shapes and dtypes.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define update(state, t, arm, reward)."
        )

    def _use(self, problem: Problem, key: Key, t: Step, arm: Arm, reward: Reward) -> PyTree:
        """Call every method that a simulation traces, so that `policy_code` sees what they do."""
        state = jax.tree.map(jnp.asarray, self.init(problem))
        learnt = self.update(state, t, arm, reward)
        facts = self.estimated_periods(state), self.is_valid(problem)
        return self.select(state, t, key), learnt, facts

    def _set(self, name: str, value: object) -> None:
        """Normalise a field of this frozen class, in `__post_init__` only."""
        object.__setattr__(self, name, value)


class SampledPolicy(Policy):
    """A policy that draws its arm from known probabilities, so score gradients apply to it."""

    _draws_by_its_chances: ClassVar[bool] = True

    def probabilities(self, state: State, t: Step) -> PerArm:
        """Give the chance of pulling each arm at step t.

        Args:
            state: the policy's state.
            t: the step, counted from 0.

        Returns:
            [K] chances, which add up to 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define probabilities(state, t).")

    def select(self, state: State, t: Step, key: Key) -> Arm:
        return draw_arm(self.probabilities(state, t), key)

    def preferences(self, state: State, t: Step, key: Key) -> PerArm | None:
        # With Gumbel noise added, the best of any set of arms is drawn by their own chances.
        chances = jnp.maximum(floats(self.probabilities(state, t)), 1e-30)
        return jnp.log(chances) - jnp.log(-jnp.log(uniforms(key, len(chances))))


def draw_arm(chances: PerArm, key: Key) -> Arm:
    cumulative = running_sum(floats(chances))
    return ints((cumulative < uniforms(key, 1) * cumulative[-1:]).sum(axis=0))


def standardised(policy: Policy) -> Policy:
    """The policy with float32 parameters, so that 2, 2.0 and an array share one compilation."""
    if not isinstance(policy, Policy):
        is_class = isinstance(policy, type)
        hint = f"write {policy.__name__}(...)" if is_class else "subclass pmab_jax.Policy"
        raise ValueError(f"policy must be a Policy instance, not {policy!r}: {hint}.")
    given = {name: value_of(policy, name) for name in domains(policy)}
    check_leaves(policy)
    return with_fields(policy, **{k: host_floats(v) for k, v in given.items() if v is not None})


def policy_code(policy: Policy, problem: Problem, report: bool = False, delay: int = 0) -> Code:
    def use(policy: Policy, problem: Problem, key: Key, t: Step, *pull: Array) -> PyTree:
        state = jax.tree.map(jnp.asarray, policy.init(problem)) if report or delay else None
        reports = policy.report(state) if report else None
        untried = untried_arms(policy, state, t, delay) if delay else None
        return policy._use(problem, key, t, *pull), reports, untried

    return traced_code(use, policy, problem, *any_pull())


def untried_arms(policy: Policy, state: State, t: Step, delay: int) -> Bool[Array, " K"] | None:
    return policy.untried_arms(state, t, delay) if declares(policy, "untried_arms") else None


def to_unit(policy: Policy, reward: Array) -> Array:
    low, high = policy._reward_range() or (0, 1)
    return (reward - low) / (high - low)


def refuse_delay(policy: Policy) -> None:
    """For a policy that weights rewards by importance."""
    raise ValueError(
        f"{type(policy).__name__} cannot bear a delay: it divides a reward by the chance of its "
        "pull, which has changed by the time a late reward comes. Use delay=0, or another policy."
    )


def check_period_count(periods: PeriodsLike, problem: Problem) -> None:
    if isinstance(periods, tuple) and len(periods) != problem.arms:
        raise ValueError(
            f"periods lists {len(periods)} arms but the bandit has {problem.arms}: give one each."
        )
