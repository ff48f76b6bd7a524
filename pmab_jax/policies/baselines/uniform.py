"""The baseline that never learns."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import ints
from pmab_jax.core.streams import uniforms
from pmab_jax.policies.base import Policy, Problem


class Uniform(Policy):
    """Each arm with chance 1 / K at every step."""

    broadcasts_over_runs: ClassVar[bool] = True

    def init(self, problem: Problem) -> Array:
        return ints(problem.arms)

    def select(self, state: Array, t: Array, key: Array) -> Array:
        return jnp.minimum(ints(uniforms(key, 1)[0] * state), state - 1)

    def update(self, state: Array, t: Array, arm: Array, reward: Array) -> Array:
        return state
