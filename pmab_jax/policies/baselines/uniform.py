"""The baseline that never learns."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, PerArm, Reward, Step
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem


class Uniform(Policy):
    """Pulls each arm with chance 1 / K at every step."""

    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True

    def init(self, problem: Problem) -> Array:
        return ints(problem.arms)

    def select(self, state: Array, t: Step, key: Key) -> Arm:
        arm = jnp.minimum(ints(uniforms(key, 1)[0] * floats(state)), state - 1)
        return barrier(arm)  # or it would be drawn again for each arm that it is compared with

    def preferences(self, state: Array, t: Step, key: Key) -> PerArm:
        return floats(0)[None]  # every arm ties

    def update(self, state: Array, t: Step, arm: Arm, reward: Reward) -> Array:
        return state
