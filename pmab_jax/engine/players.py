"""Stepping the player of a `SharedOpeningPolicy`, which is told its run's estimates.

No choice in the opening depends on a reward, and rewards are addressed by step. So the estimates
are made beforehand, and the player then meets the same opening as if it had known them all along.
The loop so holds neither the opening's rewards nor the estimator.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.devices import DeviceProfile
from pmab_jax.core.arrays import ints
from pmab_jax.core.pytree import static
from pmab_jax.core.types import Arm, Key, Periods, Reward, State, Step, Values
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.stepping import step_runs
from pmab_jax.protocols import Policy, Problem, SharedOpeningPolicy
from pmab_jax.protocols.shared_opening import before_estimates, told


class _Told(Policy):
    """The opening's pulls, and then the player's."""

    player: Policy
    estimates: Values
    n: Values
    max_period: int = static()

    def init(self, problem: Problem) -> State:
        return self.player.init(told(problem, ints(self.estimates), self.max_period))

    def select(self, state: State, t: Step, key: Key) -> Arm:
        opened, chosen = lax.div(ints(t), ints(self.n)), ints(self.player.select(state, t, key))
        return jnp.where(opened < len(self.estimates), opened, chosen)

    def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        return self.player.update(state, t, arm, reward)

    def estimated_periods(self, state: State) -> Periods:
        return ints(self.estimates)

    def is_valid(self, problem: Problem) -> Array:
        of_player = self.player.is_valid(before_estimates(problem, self.max_period))
        return (ints(self.estimates) > 0).all() & of_player


def step_players(
    profile: DeviceProfile,
    plan: Plan,
    key: Key,
    inputs: RunInputs,
    estimates: Values,
    longest: int,
    needed: int,
) -> Outcome:
    """Play the first `needed` runs, given their [W, K] estimates and a bound on those."""
    policy, problem = cast(SharedOpeningPolicy, inputs.policy), plan.sizes_only
    of_bandit = len(jax.tree.leaves(inputs.bandit))
    marked = jax.tree.unflatten(jax.tree.structure(policy), inputs.own[of_bandit:])
    own = (*inputs.own[:of_bandit], *jax.tree.leaves(marked.stepped_player()), True, False)
    n = np.array(policy.opening_pulls(problem), np.int32)
    player = _Told(cast(Policy, policy.stepped_player()), estimates, n, longest)
    return step_runs(profile, plan, key, inputs.replace(policy=player, own=own), needed)
