"""What policies for rewards in a known range share."""

from jax import Array

from pmab_jax.core.checks import is_traced
from pmab_jax.policies.base import Policy, Problem


class BoundedPolicy(Policy):
    """A subclass has the fields `low` and `high`."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        low, high = vars(self)["low"], vars(self)["high"]
        if not is_traced((low, high)) and not high > low:
            raise ValueError(f"high must be above low; got low={low!r} and high={high!r}.")

    def is_valid(self, problem: Problem) -> Array:
        return super().is_valid(problem) & (vars(self)["high"] > vars(self)["low"])

    def to_unit(self, reward: Array) -> Array:
        low, high = vars(self)["low"], vars(self)["high"]
        return (reward - low) / (high - low)
