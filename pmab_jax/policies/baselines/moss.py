"""The minimax-optimal index for stationary arms."""

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.checks import NON_NEGATIVE
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Number, Step
from pmab_jax.policies.baselines.ucb import upper_bound
from pmab_jax.protocols.index import Seasonless
from pmab_jax.protocols.tallies import ArmStatistics


class MOSS(Seasonless):
    """An index policy that uses the horizon to be minimax optimal. It ignores seasons.

    It pulls the best of `mean + sigma sqrt(c max(0, ln(T / (K count))) / count)`. Ties are drawn
    for.

    Source: Audibert and Bubeck (2009), scaled by sigma.

    Args:
        exploration: the weight c of the bonus, 0 or more. Default 4.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    exploration: Number = parameter(4.0, NON_NEGATIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def index(self, arm: ArmStatistics, t: Step) -> Array:
        shortfall = jnp.maximum(arm.horizon / (arm.arms * arm.count), 1)
        return upper_bound(arm.total, arm.count, arm.sigma, self.exploration * jnp.log(shortfall))
