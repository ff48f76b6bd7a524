"""Exponential weights that can follow a changing best arm."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, one_hot
from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, Domain
from pmab_jax.core.pytree import parameter, with_fields
from pmab_jax.core.types import Arm, Number, PerArm, PerRun, Reward, Step
from pmab_jax.protocols.policy import SampledPolicy, refuse_delay, to_unit
from pmab_jax.protocols.problem import Problem

RATE = Domain("above 0 and at most 1", low=1e-30, high=1, closed=True)


class Exp3State(NamedTuple):
    log_weights: PerArm  # the weights add up to 1, so they cannot overflow
    gamma: PerRun
    alpha: PerRun


class Exp3S(SampledPolicy):
    """Exponential weights that can follow a switching best arm.

    It pulls arm k with chance `p_k = (1 - gamma) w_k / sum(w) + gamma / K`. A reward x multiplies
    `w_k` by `exp(gamma x / (K p_k))`, and then every weight gains `e alpha sum(w) / K`. Rewards are
    rescaled from [low, high] to [0, 1], and never clipped.

    Source: Auer, Cesa-Bianchi, Freund and Schapire (2002).

    Args:
        gamma: the share of uniform exploration. None means min(1, sqrt(K ln(K T) / T)).
        alpha: how much weight the arms share at each step. None means 1 / T.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    gamma: Number | None = parameter(None, RATE)
    alpha: Number | None = parameter(None, NON_NEGATIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def check_delay(self, delay: int) -> None:
        refuse_delay(self)

    def with_defaults(self, problem: Problem) -> "Exp3S":
        gamma, alpha = self._rates(problem)
        return with_fields(self, gamma=gamma, alpha=alpha)

    def _rates(self, problem: Problem) -> tuple[Number, Number]:
        arms, horizon = problem.arms, problem.horizon
        if (gamma := self.gamma) is None:
            gamma = min(1, math.sqrt(arms * math.log(max(arms * horizon, 2)) / horizon))
        return gamma, 1 / horizon if self.alpha is None else self.alpha

    def init(self, problem: Problem) -> Exp3State:
        even = jnp.full(problem.arms, -math.log(problem.arms), jnp.float32)
        return Exp3State(even, *map(floats, self._rates(problem)))

    def probabilities(self, state: Exp3State, t: Step) -> PerArm:
        gamma = state.gamma[None]
        return (1 - gamma) * jnp.exp(state.log_weights) + gamma / len(state.log_weights)

    def update(self, state: Exp3State, t: Step, arm: Arm, reward: Reward) -> Exp3State:
        arms = len(state.log_weights)
        gain = (state.gamma * to_unit(self, floats(reward)) / arms)[None]
        grown = state.log_weights + floats(one_hot(arm, arms)) * gain / self.probabilities(state, t)
        shared = jnp.log(jnp.maximum(math.e * state.alpha / arms, 1e-37))
        mixed = jnp.logaddexp(grown, jnp.where(state.alpha > 0, shared, -1e30)[None])
        mixed -= mixed.max(axis=0, keepdims=True)
        return state._replace(log_weights=mixed - jnp.log(ordered_sum(jnp.exp(mixed)))[None])
