"""Policies whose settings can share one opening."""

from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.pytree import has_last_word, with_fields
from pmab_jax.core.types import Periods
from pmab_jax.protocols.policy import Policy, Problem
from pmab_jax.protocols.schedule import QuotaPolicy, Schedule


class SecondStage(Protocol):
    """A pytree of the few numbers that matter once the periods are estimated."""

    def start(
        self,
        samples: Float[Array, "K padded"],
        n: int | Int[Array, ""],
        periods: Periods,
        phases: int,
    ) -> Schedule:
        """Make the schedule that follows the opening.

        Args:
            samples: each arm's rewards in the opening, padded with zeros.
            n: how many of them there are for each arm.
            periods: the estimates.
            phases: a bound on those, which may set the schedule's shapes and nothing else. If it
                does, the schedule needs `cell_numbers(phases)`: the number that each of its cells
                would have under another bound.

        Returns:
            A `Schedule`.
        """

    def rounded_up(self) -> Self:
        """Round static sizes up to one of a few values, so that horizons share programs.

        Returns:
            An equivalent stage.
        """


class SharedOpeningPolicy(QuotaPolicy):
    """Estimates periods from its opening, and then follows a schedule for those periods.

    A subclass defines `opening_pulls`, `longest_period`, `periods_from` and `second_stage`, and
    leaves `schedule` as it is. In a sweep, each run then plays its opening once, and its second
    stage once for each distinct pair of estimate and `SecondStage`.
    """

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

    def rounded_up(self, problem: Problem) -> "SharedOpeningPolicy | None":
        """Give a stand-in that holds n and T as numbers, so that nearby sizes share a program.

        The stand-in is asked only for its estimates, its second stage and whether it is valid. It
        is told a horizon of 0, and gets the rewards padded with zeros to its own `opening_pulls`.
        The policy's numbers may have a first axis of grid points, which what is computed from
        them must keep. A stepped player is told the stand-in's `longest_period`.

        Args:
            problem: the `Problem`: K and T.

        Returns:
            The stand-in, or None to compile the estimate for each n and T.
        """
        return None

    def schedule(self, problem: Problem, samples: Float[Array, "K n"]) -> Schedule:
        periods, phases = self.periods_from(problem, samples), self.longest_period(problem)
        return self.second_stage(problem).start(samples, samples.shape[1], periods, phases)


def stand_in_for(policy: SharedOpeningPolicy, problem: Problem) -> SharedOpeningPolicy | None:
    """A parent's stand-in does not speak for a subclass that answers in its own way."""
    hooks = ("periods_from", "second_stage", "stepped_player", "longest_period", "is_valid")
    return policy.rounded_up(problem) if has_last_word(policy, "rounded_up", *hooks) else None


def before_estimates(problem: Problem, max_period: int) -> Problem:
    """The problem as a player sees it during the opening."""
    return with_fields(problem, periods=np.ones(problem.arms, np.int32), max_period=max_period)


def told(problem: Problem, periods: Periods, max_period: int) -> Problem:
    """The problem as a player sees it. A run with the invalid estimate 0 is voided elsewhere."""
    return with_fields(problem, periods=jnp.maximum(periods, 1), max_period=max_period)
