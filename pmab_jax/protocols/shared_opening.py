"""Policies whose settings can share one opening."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pmab_jax.core.arrays import ints
from pmab_jax.core.pytree import Pytree, static, with_fields
from pmab_jax.core.types import Periods
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.schedule import OwnSchedule, QuotaPolicy, Schedule
from pmab_jax.protocols.stages import Decision, GivenPeriods, SecondStage, Stages


class SharedOpeningPolicy(QuotaPolicy):
    """Estimates periods from its opening, and then follows a schedule for those periods.

    A subclass defines `opening_pulls`, `longest_period`, `periods_from` and `second_stage`, and
    leaves `schedule` as it is. In a sweep, each run then plays its opening once, and its second
    stage once for each distinct pair of estimate and `SecondStage`.
    """

    _shares_estimates: ClassVar[bool] = True

    def periods_from(self, problem: Problem, samples: Float[Array, "K n"]) -> Periods:
        """Estimate the periods from the opening.

        A sweep calls this under `vmap` over the policy's numbers, so work that depends on none of
        them is done once.

        Args:
            problem: the `Problem`: K, T and sigma.
            samples: [K, n] rewards of the opening.

        Returns:
            [K] periods, from 1 to `longest_period`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define periods_from.")

    def second_stage(self, problem: Problem) -> SecondStage:
        """Gather all that the schedule needs of the policy's numbers and of the problem.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            A `SecondStage`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define second_stage.")

    def stepped_player(self) -> Policy | None:
        """Give a policy that plays on in place of a second stage's schedule.

        It is told the estimates, and learns the opening's rewards in their order. A class that
        gives one also has `init`, `select` and `update` of its own, which do just that.

        Returns:
            The policy, or None.
        """
        return None

    def schedule(self, problem: Problem, samples: Float[Array, "K n"]) -> Schedule:
        periods, phases = self.periods_from(problem, samples), self.longest_period(problem)
        return self.second_stage(problem).start(samples, samples.shape[1], periods, phases)


class _OwnStages(Pytree):
    """Those of any `SharedOpeningPolicy`, which compile for each n and T."""

    policy: SharedOpeningPolicy
    problem: Problem
    bound: int = static()

    def decide(self, samples: Float[Array, "K padded"]) -> Decision:
        policy, problem = self.policy, self.problem
        periods = ints(policy.periods_from(problem, samples[:, : policy.opening_pulls(problem)]))
        is_stepped = policy.stepped_player() is not None
        return Decision(
            jnp.where((periods >= 1) & (periods <= self.bound), periods, 0),
            None if is_stepped else policy.second_stage(problem).rounded_up(),
        )


def stages_of(policy: QuotaPolicy, problem: Problem) -> "Stages | _OwnStages":
    """The policy's numbers and the problem's sigma may have axes of runs, which are kept."""
    if declares(policy, "_stages"):
        return policy._stages(problem)  # type: ignore[attr-defined]
    if isinstance(policy, SharedOpeningPolicy) and declares(policy, "_shares_estimates"):
        return _OwnStages(policy, problem, policy.longest_period(problem))
    whole = OwnSchedule(policy, problem, policy.opening_pulls(problem))
    return Stages(GivenPeriods(np.ones(problem.arms, np.int32)), whole)


def before_estimates(problem: Problem, max_period: int) -> Problem:
    """The problem as a player sees it during the opening."""
    return with_fields(problem, periods=np.ones(problem.arms, np.int32), max_period=max_period)


def told(problem: Problem, periods: Periods, max_period: int) -> Problem:
    """The problem as a player sees it. A run with the invalid estimate 0 gets NaN elsewhere."""
    return with_fields(problem, periods=jnp.maximum(periods, 1), max_period=max_period)
