"""A fixed experiment, then its winner for good."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import first_best, floats
from pmab_jax.core.checks import COUNT
from pmab_jax.core.pytree import parameter
from pmab_jax.core.types import Arm, Key, Number, PerArm, Reward, Step
from pmab_jax.protocols.tallies import Tallies, TallyPolicy
from pmab_jax.protocols.ties import best_arm


class ExploreThenCommit(TallyPolicy):
    """Tries the arms in turn, and then keeps to the one whose mean was best.

    Arms whose means tie share the remaining pulls at random.

    Source: Lattimore and Szepesvari (2020), chapter 6.

    Args:
        pulls: how often each arm is tried. Default 100.

    Raises:
        ValueError: if a field is out of range.
    """

    _uses_sigma: ClassVar[bool] = False
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    pulls: Number = parameter(100, COUNT)

    def select(self, state: Tallies, t: Step, key: Key) -> Arm:
        winner = best_arm(self._present(state, t).mean, key)
        return jnp.where(self._is_exploring(state), first_best(-state.counts), winner)

    def preferences(self, state: Tallies, t: Step, key: Key) -> PerArm:
        return jnp.where(
            self._is_exploring(state), -floats(state.counts), self._present(state, t).mean
        )

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return floats(state.counts) < self.pulls

    def update(self, state: Tallies, t: Step, arm: Arm, reward: Reward) -> Tallies:
        # No arm is numbered -1, so nothing is learnt after committing.
        return super().update(state, t, jnp.where(self._is_exploring(state), arm, -1), reward)

    def _is_exploring(self, state: Tallies) -> Array:
        return floats(state.counts.min(axis=0)) < self.pulls
