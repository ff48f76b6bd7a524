"""Policies whose steps are light, and whose heavy work comes in rare reviews."""

from jax import Array, lax

from pmab_jax.core.arrays import first_best
from pmab_jax.core.batching import in_any_run
from pmab_jax.core.types import Arm, Key, PerArm, Reward, Step
from pmab_jax.policies.base import Policy, State


class ReviewingPolicy(Policy):
    """Lets a CPU compile one run's steps between two reviews as a single kernel.

    `_scores` and `_absorb` must therefore keep to what `in_one_kernel` allows.
    """

    def select(self, state: State, t: Step, key: Key) -> Arm:
        return first_best(self.preferences(state, t, key))

    def preferences(self, state: State, t: Step, key: Key) -> PerArm:
        return self._scores(state, t, self._draws(state, key))

    def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        return self._reviewed(self._absorb(state, t, arm, reward))

    def _draws(self, state: State, key: Key) -> Array:
        """[K, *key.shape] random numbers. They are made ahead: read only the state's shapes."""
        raise NotImplementedError

    def _scores(self, state: State, t: Step, draws: Array) -> PerArm:
        raise NotImplementedError

    def _absorb(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        """The state after a reward, short of any review."""
        raise NotImplementedError

    def _is_due(self, state: State) -> Array | None:
        """Whether a review must come before the next step; None if the policy never has one."""
        raise NotImplementedError

    def _review(self, state: State) -> State:
        """The state after a review. It is left as it is unless one is due."""
        raise NotImplementedError

    def _reviewed(self, state: State) -> State:
        if self._is_due(state) is None:
            return state
        # A loop of no turns or one: `cond` would copy the state on every step.
        return lax.while_loop(lambda x: in_any_run(self._is_due(x)), self._review, state)
