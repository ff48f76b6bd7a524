"""Upper confidence bounds from the Bernoulli divergence."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core.checks import LEVEL, NON_NEGATIVE
from pmab_jax.core.pytree import parameter, with_fields
from pmab_jax.core.types import Number, Step
from pmab_jax.policies.baselines.ucb import log_epoch
from pmab_jax.protocols.index import Seasonless
from pmab_jax.protocols.policy import to_unit
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.tallies import ArmStatistics, Tallies

NEWTON_STEPS, TINY = 3, 1e-30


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
        return _largest_mean(mean, self.exploration * log_epoch(t) / arm.count)


def _largest_mean(mean: Array, budget: Array) -> Array:
    """By Newton's method in u = ln((1 - mean) / (1 - q)), in which KL is convex and nearly linear.

    It starts above the root, at the least of some bounds, and so descends to it.
    """
    p, rest = jnp.maximum(mean, TINY), jnp.maximum(1 - mean, TINY)
    lead = jnp.minimum(budget + jnp.sqrt(budget * (budget + 2 * p)), jnp.sqrt(2 * budget * rest))
    near = -jnp.log1p(-jnp.minimum(lead / rest, 1 - 1e-6)) + jnp.where(lead < 0.99 * rest, 0, 99)
    u = jnp.minimum(near, (budget + jnp.minimum(rest, 1 / math.e)) / rest)

    def descend(_: Array, u: Array) -> Array:
        # In terms of q - mean, which keeps the small divergences of large counts accurate.
        lead = -rest * jnp.expm1(-u)
        excess = rest * u - p * jnp.log1p(lead / p) - budget
        return u - jnp.maximum(excess, 0) * (p + lead) / jnp.maximum(lead, TINY)

    return mean - (1 - mean) * jnp.expm1(-lax.fori_loop(0, NEWTON_STEPS, descend, u))
