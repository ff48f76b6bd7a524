"""The methods and promises that a policy may have, with their defaults."""

from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np
from jax import Array
from jaxtyping import Bool

from pmab_jax.core.arrays import ints
from pmab_jax.core.checks import SCALARS, Constraint, all_hold, enforce, known
from pmab_jax.core.pytree import Pytree, domains, parameter_constraints, value_of, with_fields
from pmab_jax.core.types import Number, Periods, State, Step
from pmab_jax.protocols.problem import Problem


class PolicyOptions(Pytree):
    """Every policy inherits these defaults, and overrides those that do not suit it."""

    # A promise that `select` and `update` also accept a last axis of runs on the state, key, arm
    # and reward, which CPUs vectorise. It lapses in a subclass that overrides a method.
    broadcasts_over_runs: ClassVar[bool] = False
    # The same promise for the policy's own numbers, which then are [runs] arrays.
    broadcasts_over_parameters: ClassVar[bool] = False
    # A step that works on hundreds of numbers is faster with each run's state stored in one piece.
    has_large_state: ClassVar[bool] = False
    # A promise that `init` and `is_valid` accept a traced float as the horizon, once
    # `with_defaults` has filled in the parameters. A new horizon then compiles nothing.
    accepts_traced_horizon: ClassVar[bool] = False
    _has_no_defaults: ClassVar[bool] = True  # but for sigma

    def __post_init__(self) -> None:
        enforce(parameter_constraints(self))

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

    def check(self, problem: Problem) -> None:
        """Check a problem before any work is done.

        Args:
            problem: the `Problem`: K, T and sigma.

        Raises:
            ValueError: if the policy is known to be unable to play it.
        """
        for name in domains(self):
            value = value_of(self, name)
            if value is not None and not isinstance(value, SCALARS) and np.ndim(value):
                raise ValueError(f"{name} must be one number; use jax.vmap or sweep for several.")
        enforce(self._constraints(problem))

    def is_valid(self, problem: Problem) -> Array:
        """Check as `check` does, but for traced values, which cannot raise.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            A boolean. Where it is false, the results are NaN.
        """
        return all_hold(self._constraints(problem))

    def with_defaults(self, problem: Problem) -> Self:
        """Fill in the parameters that were left as None.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            An equivalent policy.
        """
        if "sigma" in domains(self) and getattr(self, "sigma", None) is None:
            return with_fields(self, sigma=problem.sigma)
        return self

    def _constraints(self, problem: Problem) -> Iterator[Constraint]:
        """The rules for its numbers, which both `check` and `is_valid` apply."""
        yield from parameter_constraints(self)
        if limits := self._reward_range():
            low, high = map(known, limits)
            yield high > low, lambda: f"high must be above low; got low={low} and high={high}."

    def _reward_range(self) -> tuple[Number, Number] | None:
        """The lowest and highest reward that the policy is made for, if it has such limits."""
        return None
