"""Upper confidence bounds from the Bernoulli divergence."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py

from pmab_jax.core.checks import LEVEL, NON_NEGATIVE
from pmab_jax.core.pytree import parameter, with_fields
from pmab_jax.core.types import Number, Step
from pmab_jax.policies.baselines.ucb import log_epoch
from pmab_jax.protocols.index import Seasonless
from pmab_jax.protocols.policy import to_unit
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.tallies import ArmStatistics, Tallies

BISECTIONS = 20


class KLUCB(Seasonless):
    """KL-UCB, for bounded rewards. It ignores seasons.

    It pulls the arm with the largest q such that `count KL(mean, q) <= c ln t`, found to within
    1e-6. KL is the Bernoulli divergence, after rescaling from [low, high] to [0, 1]. A mean outside
    that range counts as its nearer end. Ties are drawn for.

    Source: Garivier and Cappe (2011).

    Args:
        exploration: the weight c of the bonus, 0 or more. Default 1.0.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    _uses_sigma: ClassVar[bool] = False
    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    exploration: Number = parameter(1.0, NON_NEGATIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def init(self, problem: Problem) -> Tallies:
        # Means outside the range tie whatever the noise.
        return super().init(with_fields(problem, is_continuous=False))

    def index(self, arm: ArmStatistics, t: Step) -> Array:
        mean = jnp.clip(to_unit(self, arm.mean), 0, 1)
        budget = self.exploration * log_epoch(t) / arm.count

        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            lead, step = carry
            trial = lead + step
            # In terms of q - mean, which keeps the small divergences of large counts accurate.
            divergence = -xlog1py(mean, trial / mean) - xlog1py(1 - mean, -trial / (1 - mean))
            return jnp.where(divergence <= budget, trial, lead), step / 2

        lead, _ = lax.fori_loop(
            0, BISECTIONS, refine, (jnp.zeros_like(mean), (1 - mean) / 2), unroll=5
        )
        return mean + lead
