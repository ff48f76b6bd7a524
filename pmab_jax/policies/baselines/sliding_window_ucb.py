"""UCB on the most recent steps only."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import Sum, floats, ints, one_hot
from pmab_jax.core.checks import NON_NEGATIVE, whole_number
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.types import Arm, Key, Number, PerRun, Reward, Step
from pmab_jax.policies.baselines.ucb import log_epoch, upper_bound
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.ties import best_arm

NO_ARM = -1


class WindowState(NamedTuple):
    counts: Int[Array, " K *runs"]
    sums: Sum
    arms: Int[Array, " window *runs"]  # a ring of past pulls
    rewards: Float[Array, " window *runs"]
    # The pull that leaves next, read a step early: XLA copies a ring that one step both reads
    # and then writes at the same place.
    oldest: tuple[Arm, Reward]
    sigma: PerRun


class SlidingWindowUCB(Policy):
    """`UCB` on the most recent steps, for means that change.

    It pulls the best of `mean + sigma sqrt(c ln min(t, window) / count)`, within the window. An arm
    with no pull there goes first, and ties are drawn for.

    Source: Garivier and Moulines (2011).

    Args:
        window: the number of steps remembered. Default 1000.
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    window: int = static(1000)
    exploration: Number = parameter(2.0, NON_NEGATIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("window", whole_number("window", self.window))

    def init(self, problem: Problem) -> WindowState:
        return WindowState(
            jnp.zeros(problem.arms, jnp.int32),
            Sum.zeros((problem.arms,)),
            jnp.full(self.window, NO_ARM, jnp.int32),
            jnp.zeros(self.window, jnp.float32),
            (ints(NO_ARM), floats(0)),
            problem.noise(self.sigma),
        )

    def select(self, state: WindowState, t: Step, key: Key) -> Arm:
        width = self.exploration * log_epoch(jnp.minimum(t, self.window - 1))
        counts = floats(jnp.maximum(state.counts, 1))
        index = upper_bound(state.sums.value, counts, state.sigma[None], width)
        return best_arm(jnp.where(state.counts == 0, jnp.inf, index), key, t < len(counts))

    def untried_arms(self, state: WindowState, t: Step, delay: int) -> Array:
        return state.counts == 0

    def update(self, state: WindowState, t: Step, arm: Arm, reward: Reward) -> WindowState:
        arm, reward = ints(arm), floats(reward)
        entering, leaving = (one_hot(a, len(state.counts)) for a in (arm, state.oldest[0]))
        counts = state.counts + ints(entering) - ints(leaving)
        sums = state.sums.add(jnp.where(leaving, -state.oldest[1][None], 0))
        sums = sums.add(jnp.where(entering, reward[None], 0))
        arms, rewards = (
            lax.dynamic_update_index_in_dim(ring, value, t % self.window, 0)
            for ring, value in ((state.arms, arm), (state.rewards, reward))
        )
        following = (t + 1) % self.window
        sums = Sum.zeros(counts.shape).where(counts == 0, sums)
        oldest = (arms[following], rewards[following])
        return WindowState(counts, sums, arms, rewards, oldest, state.sigma)

    def skip(self, state: WindowState, t: int, steps: int) -> WindowState:
        if steps >= self.window:
            return self.init(Problem(len(state.counts), 1, state.sigma))
        return _idle(self, state, t, t + steps)


@jax.jit
def _idle(policy: SlidingWindowUCB, state: WindowState, start: int, stop: int) -> WindowState:
    def pass_step(t: Step, state: WindowState) -> WindowState:
        return policy.update(state, t, ints(NO_ARM), floats(0))

    return lax.fori_loop(start, stop, pass_step, state)
