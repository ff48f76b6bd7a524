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
from jaxtyping import Int

from pmab_jax.core.arrays import ints
from pmab_jax.core.devices import DeviceProfile
from pmab_jax.core.programs import program
from pmab_jax.core.pytree import overrides, static
from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.core.types import Arm, Key, Periods, Reward, State, Step, Values
from pmab_jax.engine.inputs import InAnyRun, RunInputs, in_groups
from pmab_jax.engine.request import Plan, problem_for, sizes_only
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.schedules.opening import play_opening
from pmab_jax.engine.stepping import step_runs
from pmab_jax.protocols import Policy, Problem, SharedOpeningPolicy
from pmab_jax.protocols.policy import takes_any_horizon
from pmab_jax.protocols.shared_opening import before_estimates, told


class _Told(Policy):
    """The opening's pulls, and then the player's."""

    player: Policy
    estimates: Values
    n: Values
    max_period: int = static()

    @property
    def has_large_state(self) -> bool:  # type: ignore[override]
        return self.player.has_large_state

    @property
    def accepts_traced_horizon(self) -> bool:  # type: ignore[override]
        # Defaults of its own may depend on the estimates, which differ from run to run.
        can_wait = not overrides(self.player, Policy, "with_defaults")
        return can_wait and takes_any_horizon(self.player)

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


def checked_periods(policy: SharedOpeningPolicy, problem: Problem, samples: Array) -> Periods:
    """The estimates, or zeros if the policy or any of them is invalid."""
    periods = ints(policy.periods_from(problem, samples))
    fits = ((periods >= 1) & (periods <= policy.longest_period(problem))).all()
    return jnp.where(fits & policy.is_valid(problem), periods, 0)


def estimate_and_step(
    profile: DeviceProfile, plan: Plan, key: Key, inputs: RunInputs, needed: int
) -> Outcome:
    """Play the first `needed` runs, each with an opening of its own."""
    estimates = _estimates(profile, plan, key, inputs, needed)
    longest = cast(SharedOpeningPolicy, inputs.policy).longest_period(sizes_only(plan))
    return step_players(profile, plan, key, inputs, estimates, longest, needed)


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
    policy, problem = cast(SharedOpeningPolicy, inputs.policy), sizes_only(plan)
    of_bandit = len(jax.tree.leaves(inputs.bandit))
    marked = jax.tree.unflatten(jax.tree.structure(policy), inputs.own[of_bandit:])
    own = (*inputs.own[:of_bandit], *jax.tree.leaves(marked.stepped_player()), True, False)
    n = np.array(policy.opening_pulls(problem), np.int32)
    player = _Told(cast(Policy, policy.stepped_player()), estimates, n, longest)
    return step_runs(profile, plan, key, inputs.replace(policy=player, own=own), needed)


@program(static=2)
def _estimates(
    profile: DeviceProfile, plan: Plan, key: Key, inputs: RunInputs, needed: Array
) -> Int[Array, "W K"]:
    def of_run(index: Array, _: InAnyRun) -> Periods:
        bandit, any_policy = lax.stop_gradient(inputs.at(index))
        policy, problem = cast(SharedOpeningPolicy, any_policy), problem_for(bandit, plan)
        n, number = policy.opening_pulls(problem), ints(inputs.numbers)[index]
        noise = run_stream(key, number, NOISE)
        samples = play_opening(bandit, noise, plan.arms, n, n, ints([0])).samples
        return checked_periods(policy, problem, samples)

    return in_groups(of_run, inputs.width, needed, inputs.width if profile.together else 1)
