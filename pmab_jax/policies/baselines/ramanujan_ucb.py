"""Ridge regression on Ramanujan sums, with a bonus for few pulls."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import floats, ints, one_hot, put, remainder, stored, take
from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, POSITIVE, whole_number
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.types import Arm, Key, Number, PerArm, Reward, Step
from pmab_jax.policies.baselines.ucb import log_epoch
from pmab_jax.protocols.policy import Policy, to_unit
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.ties import best_arm

LONGEST = 64  # there are about 0.3 max_period^2 features, and a step costs their square


class RamanujanState(NamedTuple):
    weights: Float[Array, "K D"]
    # A square root of their covariance, which rounding cannot make indefinite (Potter's method).
    roots: Float[Array, "K D D"]
    pulls: Int[Array, " K"]


class RamanujanUCB(Policy):
    """An index policy that fits each arm's season with Ramanujan sums.

    It pulls the best of `fitted mean + c sqrt(ln t) / pulls`, and ties are drawn for. The
    features are `c_q(t - j)`, for q up to `max_period` and j below Euler's totient of q. `c_q(t)`
    sums cos(2 pi a t / q) over the a coprime to q. Their prior variance is q^-4, for rewards
    rescaled from [low, high] to [0, 1].

    Source: after BTS-RaP (Thaker and others, 2024), by way of their program and not their paper.

    Args:
        max_period: the longest period fitted, at most 64.
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        ridge: the noise's variance in the fit. That program has none, and so is singular on long
            runs. Default 0.01.
        low: the least reward that is expected. Default 0.0.
        high: the greatest reward that is expected. Default 1.0.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    has_large_state: ClassVar[bool] = True
    max_period: int = static()
    exploration: Number = parameter(2.0, NON_NEGATIVE)
    ridge: Number = parameter(0.01, POSITIVE)
    low: Number = parameter(0.0, LEVEL)
    high: Number = parameter(1.0, LEVEL)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("max_period", whole_number("max_period", self.max_period, high=LONGEST))

    def _reward_range(self) -> tuple[Number, Number]:
        return self.low, self.high

    def init(self, problem: Problem) -> RamanujanState:
        size = len(_cycles(self.max_period)[0])
        return RamanujanState(
            jnp.zeros((problem.arms, size), jnp.float32),
            jnp.tile(jnp.eye(size, dtype=jnp.float32)[None], (problem.arms, 1, 1)),
            jnp.zeros(problem.arms, jnp.int32),
        )

    def select(self, state: RamanujanState, t: Step, key: Key) -> Arm:
        return best_arm(self.preferences(state, t, key), key)

    def preferences(self, state: RamanujanState, t: Step, key: Key) -> PerArm:
        bonus = self.exploration * jnp.sqrt(log_epoch(t)) / floats(jnp.maximum(state.pulls, 1))
        means = _product(state.weights, self._features(t))
        return jnp.where(state.pulls > 0, means + bonus, jnp.inf)

    def untried_arms(self, state: RamanujanState, t: Step, delay: int) -> Array:
        return state.pulls == 0

    def update(self, state: RamanujanState, t: Step, arm: Arm, reward: Reward) -> RamanujanState:
        features, weights = self._features(t), take(state.weights, arm)
        root = take(state.roots.reshape(len(state.pulls), -1), arm).reshape(len(features), -1)
        along = _product(features, root)
        variance, leverage = ordered_sum(along * along) + self.ridge, _product(root, along)
        error = to_unit(self, floats(reward)) - ordered_sum(weights * features)
        step = stored(leverage / (variance + jnp.sqrt(variance * self.ridge)))
        return RamanujanState(
            put(state.weights, arm, weights + leverage * (error / variance)),
            put(state.roots, arm, root - step[:, None] * along[None]),
            state.pulls + ints(one_hot(arm, len(state.pulls))),
        )

    def _features(self, t: Step) -> Float[Array, " D"]:
        """Times their prior standard deviation."""
        periods, cycles = _cycles(self.max_period)
        starts = np.arange(len(periods), dtype=np.int32) * self.max_period
        return take(floats(cycles).ravel(), remainder(ints(t), ints(periods)) + starts)


@functools.cache
def _cycles(longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's period, and its values at the first `longest` steps."""
    periods, rows = [], []
    for q in range(1, longest + 1):
        coprime = np.array([a for a in range(1, q + 1) if math.gcd(a, q) == 1])
        for j in range(len(coprime)):
            angles = 2 * np.pi * np.outer(np.arange(longest) - j, coprime) / q
            periods.append(q)
            rows.append(np.cos(angles).sum(axis=1).round() / q**2)
    return np.array(periods), np.array(rows)


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
