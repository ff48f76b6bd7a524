"""Exponential weights over every plan that repeats within a longest period."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, ints, one_hot, put, take
from pmab_jax.core.checks import LEVEL, POSITIVE, whole_number
from pmab_jax.core.pytree import parameter, static, with_fields
from pmab_jax.core.types import Arm, Number, PerArm, Reward, Step
from pmab_jax.protocols.policy import SampledPolicy, refuse_delay, to_unit
from pmab_jax.protocols.problem import Problem

LONGEST = 4096


class Exp4State(NamedTuple):
    log_weights: Float[Array, "cells K"]  # of each (period, phase), less their Z
    totals: Float[Array, " P"]  # each period's sum of Z over its phases, less the best's
    gamma: Float[Array, ""]


class PeriodicExp4(SampledPolicy):
    """EXP4 whose experts are all the periodic plans.

    Each period p has a log weight w for every phase and arm, and Z is its logsumexp over the arms.
    An arm's score is the logsumexp over p of w at the present phase plus Z at all the others. The
    arm is drawn from the scores' softmax. A reward x, rescaled from [low, high] to [0, 1], adds
    `gamma x / (K chance)` to its w.

    Source: after Oh, Meetoo Appavoo and Gilbert (2019), by way of their program and not their
    paper.

    Args:
        max_period: the longest period of a plan, at most 4,096.
        gamma: the learning rate. None means sqrt(K ln(sum of K^p) / T).
        maxima: take maxima for both logsumexps, as that program does. Long periods then start with
            no more weight than short ones. Default False.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    has_large_state: ClassVar[bool] = True
    max_period: int = static()
    gamma: Number | None = parameter(None, POSITIVE)
    maxima: bool = static(False)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("max_period", whole_number("max_period", self.max_period, high=LONGEST))

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def check_delay(self, delay: int) -> None:
        refuse_delay(self)

    def with_defaults(self, problem: Problem) -> "PeriodicExp4":
        return with_fields(self, gamma=self._gamma(problem))

    def _gamma(self, problem: Problem) -> Number:
        if self.gamma is not None:
            return self.gamma
        log_plans = float(np.logaddexp.reduce(self._periods * math.log(max(problem.arms, 2))))
        return math.sqrt(problem.arms * log_plans / problem.horizon)

    def init(self, problem: Problem) -> Exp4State:
        z = 0.0 if self.maxima else math.log(problem.arms)
        return Exp4State(
            jnp.full((int(self._periods.sum()), problem.arms), -z, jnp.float32),
            floats((self._periods - self.max_period) * z),
            floats(self._gamma(problem)),
        )

    def probabilities(self, state: Exp4State, t: Step) -> PerArm:
        scores = self._merged(take(state.log_weights, self._rows(t)) + state.totals[:, None])
        weights = jnp.exp(scores - scores.max(axis=0))
        return weights / ordered_sum(weights)

    def update(self, state: Exp4State, t: Step, arm: Arm, reward: Reward) -> Exp4State:
        chances = self.probabilities(state, t)
        gain = state.gamma * to_unit(self, floats(reward)) / len(chances)
        gains = floats(one_hot(arm, len(chances))) * gain / jnp.maximum(take(chances, arm), 1e-18)
        grown = take(state.log_weights, self._rows(t)) + gains[None]
        z = self._merged(grown.T)
        totals = state.totals + z
        log_weights = put(state.log_weights, self._rows(t), grown - z[:, None])
        return Exp4State(log_weights, totals - totals.max(), state.gamma)

    def _merged(self, logs: Array) -> Array:
        top = logs.max(axis=0)
        if self.maxima:
            return top
        top = lax.stop_gradient(top)
        return top + jnp.log(ordered_sum(jnp.exp(logs - top[None])))

    @property
    def _periods(self) -> np.ndarray:
        return np.arange(1, self.max_period + 1, dtype=np.int32)

    def _rows(self, t: Step) -> Array:
        return lax.rem(ints(t), self._periods) + self._periods * (self._periods - 1) // 2
