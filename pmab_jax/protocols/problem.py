"""What a policy is told before it plays."""

import dataclasses

from jax import Array

from pmab_jax.core.arrays import floats
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Number, Periods, Values


class Problem(Pytree):
    """What a policy is told before it plays.

    Args:
        arms: K, the number of arms.
        horizon: T, the number of steps.
        sigma: the bandit's noise level.
        periods: [K] traced periods: the estimates for the player of a `Staged`, or the instance's
            own for a policy whose field `periods` is "true". Otherwise None.
        max_period: the static bound on those periods, or None.
        is_continuous: whether the noise is known to have a density, so that two arms' means tie
            only by rounding. Default False.
    """

    arms: int = static()
    horizon: int = static()
    sigma: Values = dataclasses.field()
    periods: Periods | None = None
    max_period: int | None = static(None)
    is_continuous: bool = static(False)

    def noise(self, assumed: Number | None) -> Array:
        """Choose the noise level to go by.

        Args:
            assumed: a policy's own sigma, or None.

        Returns:
            `assumed`, or the bandit's sigma if that is None.
        """
        return floats(self.sigma if assumed is None else assumed)
