"""Thompson sampling with Beta posteriors, for clicks."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import LEVEL, POSITIVE
from pmab_jax.core.pytree import parameter, with_fields
from pmab_jax.core.types import Key, Number, PerArm, Step
from pmab_jax.policies.baselines.beta_draws import beta_log_odds
from pmab_jax.protocols.index import IndexPolicy
from pmab_jax.protocols.policy import to_unit
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.tallies import ArmStatistics, Tallies


class BetaThompson(IndexPolicy):
    """Thompson sampling for rewards of 0 or 1, with or without periods.

    It pulls the best of one draw an arm from `Beta(successes + S, failures + F)`, where the arm has
    had S successes and F failures at its present phase. It has no opening pulls. A reward between
    `low` and `high` counts as that share of a success.

    Source: Thompson (1933).

    Args:
        periods: [K] each arm's period, or "true" for each instance's own. None ignores seasons, or
            takes the estimates if the policy is the player of a `Staged`.
        successes: the prior's, above 0. Default 1.0.
        failures: the prior's, above 0. Default 1.0.
        low: the reward of a failure. Default 0.0.
        high: the reward of a success. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    successes: Number = parameter(1.0, POSITIVE)
    failures: Number = parameter(1.0, POSITIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    _uses_sigma: ClassVar[bool] = False
    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True

    def init(self, problem: Problem) -> Tallies:
        return super().init(with_fields(problem, is_continuous=True))  # its draws are

    def beliefs(self, state: Tallies, t: Step) -> tuple[PerArm, PerArm]:
        a, b = self._posterior(self._present(state, t))
        mean, span = a / (a + b), floats(self.high - self.low)
        return floats(self.low) + span * mean, span * jnp.sqrt(mean * (1 - mean) / (a + b + 1))

    def _scores(self, state: Tallies, t: Step, elapsed: Step, key: Key) -> PerArm:
        return beta_log_odds(key, *self._posterior(self._present(state, t)))

    def _posterior(self, arms: ArmStatistics) -> tuple[Array, Array]:
        pulls, share = jnp.where(arms.is_new, 0, arms.count), to_unit(self, arms.mean)
        won = pulls * jnp.clip(share, 0, 1)
        return won + self.successes, (pulls - won) + self.failures

    def _must_try(self, arms: ArmStatistics) -> Array:
        return jnp.zeros_like(arms.is_new)

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high
