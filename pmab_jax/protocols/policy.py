"""The protocol that every policy follows."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from pmab_jax.core.arrays import floats, host_floats, ints, running_sum
from pmab_jax.core.checks import SCALARS, is_traced
from pmab_jax.core.code import Code, any_pull, traced_code
from pmab_jax.core.pytree import (
    Pytree,
    check_leaves,
    check_parameters,
    domains,
    has_last_word,
    parameters_are_valid,
    static,
    value_of,
    with_fields,
)
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, Number, PerArm, Periods, Reward, State, Step, Values
from pmab_jax.protocols.live import LiveMethods


class Problem(Pytree):
    """What a policy is told before it plays.

    Args:
        arms: K, the number of arms.
        horizon: T, the number of steps.
        sigma: the bandit's noise level.
        periods: [K] traced estimates for the player of a `Staged`, and otherwise None.
        max_period: the static bound on those estimates, or None.
    """

    arms: int = static()
    horizon: int = static()
    sigma: Values = dataclasses.field()
    periods: Periods | None = None
    max_period: int | None = static(None)

    def noise(self, assumed: Number | None) -> Array:
        """Choose the noise level to go by.

        Args:
            assumed: a policy's own sigma, or None.

        Returns:
            `assumed`, or the bandit's sigma if that is None.
        """
        return floats(self.sigma if assumed is None else assumed)


class Policy(Pytree, LiveMethods):
    """A policy for one instance: a subclass defines pure `init`, `select` and `update`.

    Subclasses are frozen dataclasses and pytrees. Steps count from 0. What only an `Agent` asks of
    a policy is in `LiveMethods`.
    """

    # A promise that `select` and `update` also accept a last axis of runs on the state, key, arm
    # and reward, which CPUs vectorise. It lapses in a subclass with any method of its own.
    broadcasts_over_runs: ClassVar[bool] = False
    # The same promise for the policy's own numbers, which then are [runs] arrays.
    broadcasts_over_parameters: ClassVar[bool] = False
    # A step that works on hundreds of numbers is faster with each run's state stored in one piece.
    has_large_state: ClassVar[bool] = False
    # A promise that `init` and `is_valid` accept a traced float as the horizon, once
    # `with_defaults` has filled in the parameters. A new horizon then compiles nothing.
    accepts_traced_horizon: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_parameters(self)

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

    def estimated_periods(self, state: State) -> Periods | None:
        """Say which periods the policy believes in.

        Args:
            state: the policy's state.

        Returns:
            [K] periods, or None if the policy ignores seasons.
        """
        return None

    def report(self, state: State) -> dict[str, Array]:
        """Give the statistics that `simulate(..., report=True)` returns at every checkpoint.

        Args:
            state: the policy's state.

        Returns:
            Arrays by name. The default holds the periods.
        """
        periods = self.estimated_periods(state)
        return {} if periods is None else {"periods": ints(periods)}

    def check_delay(self, delay: int) -> None:
        """Refuse a delay that the policy cannot bear.

        Args:
            delay: the steps by which rewards come late.

        Raises:
            ValueError: if `update` cannot take rewards so late.
        """

    def untried_arms(self, state: State, t: Step, delay: int) -> Bool[Array, " K"] | None:
        """The arms that the policy would pull at step t only because it has yet to hear of them.

        With rewards `delay` steps late it would pull the first of these again and again. So where
        it selects one, the one with the fewest pending pulls is played instead.

        Args:
            state: the policy's state.
            t: the step, counted from 0.
            delay: the steps by which rewards come late.

        Returns:
            [K] flags, or None if there are never any.
        """
        return None

    def assumed_reward_range(self) -> tuple[Number, Number] | None:
        """Say which rewards the policy is made for.

        Returns:
            The lowest and highest reward, or None if it has no such limits.
        """
        return None

    def assumed_sigma(self, problem: Problem) -> Array:
        """Give the noise level that the policy goes by.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            Its field `sigma` if it has one that is set, and otherwise the bandit's.
        """
        return problem.noise(getattr(self, "sigma", None))

    def check(self, problem: Problem) -> None:
        """Check a problem before any work is done.

        Args:
            problem: the `Problem`: K, T and sigma.

        Raises:
            ValueError: if the policy is known to be unable to play it.
        """
        check_parameters(self)
        for name in domains(self):
            value = value_of(self, name)
            if value is not None and not isinstance(value, SCALARS) and np.ndim(value):
                raise ValueError(f"{name} must be one number; use jax.vmap or sweep for several.")
        limits = self.assumed_reward_range()
        if limits and not is_traced(limits) and not limits[1] > limits[0]:
            raise ValueError(f"high must be above low; got low={limits[0]} and high={limits[1]}.")

    def is_valid(self, problem: Problem) -> Array:
        """Check as `check` does, but for traced values, which cannot raise.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            A boolean. Where it is false, the results are NaN.
        """
        limits = self.assumed_reward_range()
        return parameters_are_valid(self) & (limits is None or limits[1] > limits[0])

    def with_defaults(self, problem: Problem) -> "Policy":
        """Fill in the parameters that were left as None.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            An equivalent policy.
        """
        if "sigma" in domains(self) and getattr(self, "sigma", None) is None:
            return with_fields(self, sigma=problem.sigma)
        return self

    def _use(self, problem: Problem, key: Key, t: Step, arm: Arm, reward: Reward) -> PyTree:
        """Call every method that a simulation traces, so that `policy_code` sees what they do."""
        state = self.init(problem)
        learnt = self.update(state, t, arm, reward)
        facts = self.estimated_periods(state), self.is_valid(problem)
        return self.select(state, t, key), learnt, facts

    def _set(self, name: str, value: object) -> None:
        """Normalise a field of this frozen class, in `__post_init__` only."""
        object.__setattr__(self, name, value)


class SampledPolicy(Policy):
    """A policy that draws its arm from known probabilities, so score gradients apply to it."""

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
        state = policy.init(problem) if report or delay else None
        reports = policy.report(state) if report else None
        untried = untried_arms(policy, state, t, delay) if delay else None
        return policy._use(problem, key, t, *pull), reports, untried

    return traced_code(use, policy, problem, *any_pull())


def untried_arms(policy: Policy, state: State, t: Step, delay: int) -> Bool[Array, " K"] | None:
    """None too for a subclass that selects in its own way, since its parent cannot speak for it."""
    choosers = [
        name for name in ("select", "preferences", "probabilities") if hasattr(policy, name)
    ]
    is_meant = has_last_word(policy, "untried_arms", *choosers)
    return policy.untried_arms(state, t, delay) if is_meant else None


def takes_any_horizon(policy: Policy) -> bool:
    """False for a subclass that reads the problem in its own way, whatever its parent promised."""
    readers = ("init", "is_valid", "with_defaults", "assumed_sigma")
    is_meant = has_last_word(policy, "accepts_traced_horizon", *readers)
    return is_meant and policy.accepts_traced_horizon


def to_unit(policy: Policy, reward: Array) -> Array:
    low, high = policy.assumed_reward_range() or (0, 1)
    return (reward - low) / (high - low)


def refuse_delay(policy: Policy) -> None:
    """For a policy that weights rewards by importance."""
    raise ValueError(
        f"{type(policy).__name__} cannot bear a delay: it divides a reward by the chance of its "
        "pull, which has changed by the time a late reward comes. Use delay=0, or another policy."
    )


def check_period_count(periods: Sequence[int] | None, problem: Problem) -> None:
    if periods is not None and len(periods) != problem.arms:
        raise ValueError(
            f"periods lists {len(periods)} arms but the bandit has {problem.arms}: give one each."
        )
