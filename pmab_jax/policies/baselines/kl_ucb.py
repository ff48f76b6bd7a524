"""Upper confidence bounds from the Bernoulli divergence."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py

from pmab_jax.core.checks import LEVEL, NON_NEGATIVE
from pmab_jax.core.devices import VECTOR_LANES
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Key, Number, PerArm, Step
from pmab_jax.policies.baselines.index import Arms, IndexPolicy, log_epoch
from pmab_jax.protocols.policy import to_unit

BISECTIONS = 20


class KLUCB(IndexPolicy):
    """KL-UCB, for bounded rewards. It ignores seasons.

    It pulls the arm with the largest q such that `count KL(mean, q) <= c ln t`, found to within
    1e-6. KL is the Bernoulli divergence, after rescaling from [low, high] to [0, 1]. A mean outside
    that range counts as its nearer end. Ties go to the lowest arm.

    Source: Garivier and Cappe (2011).

    Args:
        exploration: the weight c of the bonus, 0 or more. Default 1.0.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    exploration: Number = parameter(1.0, NON_NEGATIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def assumed_reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def to_unit(self, reward: Array) -> Array:
        """Rescale a reward.

        Args:
            reward: what the arm paid.

        Returns:
            The reward, rescaled from [low, high] to [0, 1].
        """
        return to_unit(self, reward)

    def index(self, arms: Arms, t: Step, key: Key) -> PerArm:
        mean = jnp.clip(self.to_unit(arms.means), 0, 1)
        budget = self.exploration * log_epoch(t) / arms.counts
        shape = mean.shape
        if shape[-1] < VECTOR_LANES:
            mean, budget = mean.ravel(), budget.ravel()

        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            lead, step = carry
            trial = lead + step
            # In terms of q - mean, which keeps the small divergences of large counts accurate.
            divergence = -xlog1py(mean, trial / mean) - xlog1py(1 - mean, -trial / (1 - mean))
            return jnp.where(divergence <= budget, trial, lead), step / 2

        lead, _ = lax.fori_loop(
            0, BISECTIONS, refine, (jnp.zeros_like(mean), (1 - mean) / 2), unroll=5
        )
        return (mean + lead).reshape(shape)
