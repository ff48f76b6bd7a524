"""The protocol for the first stage of a `Staged` policy."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.checks import Constraint, all_hold, enforce, is_traced
from pmab_jax.core.pytree import Pytree, parameter_constraints, static
from pmab_jax.core.types import Number, Periods, Values
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.stages import FirstStage

FEWEST_CYCLES = 4
USUAL_LONGEST = 200  # covers a week of hours


class PeriodEstimator(Pytree):
    """Estimates an arm's period from consecutive rewards. A subclass defines a pure `period`.

    Like a policy, a subclass is a frozen dataclass and a pytree, whose numbers can be swept.
    """

    def __post_init__(self) -> None:
        enforce(parameter_constraints(self))

    def period(self, samples: Float[Array, " n"], sigma: Array, max_period: int) -> Number:
        """Estimate one arm's period.

        Args:
            samples: [n] the arm's consecutive rewards.
            sigma: the noise level that the policy is told.
            max_period: the longest period allowed, as a Python integer.

        Returns:
            A whole number from 1 to `max_period`. Any other makes the run's results NaN.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define period(samples, sigma, max_period)."
        )

    def periods(
        self, samples: Float[Array, "K n"], sigma: Array, max_period: int | None
    ) -> Periods:
        """Estimate every arm's period, as a `Staged` does.

        Args:
            samples: [K, n] rewards of the opening.
            sigma: the noise level that the policy is told.
            max_period: the longest period allowed. None means `longest_period`.

        Returns:
            [K] periods.
        """
        if declares(self, "_first_stage"):
            return first_stage_of(self, samples.shape[1], sigma, max_period).periods(
                floats(samples)
            )
        longest = max_period or self.longest_period(samples.shape[1])

        def of_arm(rewards: Array) -> Array:
            found = self.period(rewards, sigma, longest)
            if np.ndim(found) or not (is_traced(found) or found in range(1, longest + 1)):
                shown = f"an array of shape {np.shape(found)}" if np.ndim(found) else found
                raise ValueError(
                    f"{type(self).__name__}.period gave {shown}: it must give one whole number "
                    f"from 1 to max_period, which is {longest}. Staged(max_period=) sets that."
                )
            return jnp.where(found == jnp.round(found), ints(found), 0)

        return jax.vmap(of_arm)(samples)

    def longest_period(self, n: int) -> int:
        """Give the bound on periods to use when none is set.

        Args:
            n: the number of samples of each arm.

        Returns:
            By default n / 4, and at most 200.
        """
        return max(1, min(n // FEWEST_CYCLES, USUAL_LONGEST))

    def check(self, n: int) -> None:
        """Check the number of samples before any work is done.

        Args:
            n: the number of samples of each arm.

        Raises:
            ValueError: if the estimator is known to be unable to work on so many.
        """
        enforce(self._constraints(n))

    def is_valid(self, n: int) -> Array:
        """Check as `check` does, but for traced values, which cannot raise.

        Args:
            n: the number of samples of each arm.

        Returns:
            A boolean. Where it is false, the results are NaN.
        """
        return all_hold(self._constraints(n))

    def with_defaults(self, n: int) -> Self:
        """Fill in the parameters that were left as None.

        Args:
            n: the number of samples of each arm.

        Returns:
            An equivalent estimator.
        """
        return self

    def _constraints(self, n: int) -> Iterator[Constraint]:
        return parameter_constraints(self)


def first_stage_of(
    estimator: PeriodEstimator, n: int, sigma: Values, max_period: int | None
) -> FirstStage:
    if declares(estimator, "_first_stage"):
        return estimator._first_stage(n, sigma, max_period)  # type: ignore[attr-defined]
    return _OwnFirstStage(estimator, sigma, n, max_period)


class _OwnFirstStage(Pytree):
    """The `FirstStage` of any estimator, which compiles for each n."""

    estimator: PeriodEstimator
    sigma: Values
    n: int = static()
    max_period: int | None = static()

    def periods(self, samples: Float[Array, "K padded"]) -> Periods:
        own, longest = self.estimator, self.max_period or self.estimator.longest_period(self.n)
        estimate = (type(own) if declares(own, "periods") else PeriodEstimator).periods
        found = ints(estimate(own, samples[:, : self.n], floats(self.sigma), self.max_period))
        return jnp.where((found >= 1) & (found <= longest), found, 0)
