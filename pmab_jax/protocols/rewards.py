"""What a bandit pays in a run, whose noise is addressed by step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import NEVER, floats, ints, joint_period
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import Arm, PerArm, Periods, Reward, State, Step
from pmab_jax.protocols.bandit import Bandit, promised_periods, sigma_of
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.stateful import StatefulBandit
from pmab_jax.protocols.true_periods import own_periods


def rewards_at(bandit: Bandit, noise: Stream, steps: Array, arms: Array, means: Array) -> Array:
    """What one run is paid for pulling `arms`, whose means are `means`. The three broadcast."""
    steps, arms, means = jnp.broadcast_arrays(steps, arms, means)
    if declares(bandit, "_has_built_in_noise"):
        kind, sigma = bandit.noise_kind(), sigma_of(bandit, arms)
        return noises.reward(kind, means, noise.uniform(steps), sigma)
    draw = jax.vmap(lambda t, arm: floats(bandit.draw(noise.key(t), t, arm)).reshape(()))
    return draw(steps.ravel(), arms.ravel()).reshape(steps.shape)


def first_bandit_state(bandit: Bandit, noise: Stream) -> State:
    """None, unless the bandit has one."""
    if not isinstance(bandit, StatefulBandit):
        return None
    return bandit._first_state(noise.key(ints(-1)))  # no step has this key


def pull_arm(
    bandit: Bandit, state: State, noise: Stream, t: Step, arm: Arm
) -> tuple[State, PerArm, Reward]:
    """The bandit's next state, its means at step t, and what the arm pays."""
    if not isinstance(bandit, StatefulBandit):
        means = bandit.means_at(t[None])[:, 0]
        return state, means, rewards_at(bandit, noise, t, arm, means[arm])
    following, reward = bandit.step(state, noise.key(t), t, arm)
    return following, floats(bandit.means(state, t)), floats(reward).reshape(())


def problem_for(bandit: Bandit, arms: int, horizon: int, max_period: int | None = None) -> Problem:
    """What a policy is told of one instance. Given a bound on the periods, it is told those too."""
    is_counted = bandit.noise_kind() in ("none", *noises.MEAN_LIMITS)
    is_continuous = declares(bandit, "_has_built_in_noise") and not is_counted
    sigma = lax.stop_gradient(floats(bandit.told_sigma()))
    periods = own_periods(bandit, arms, max_period) if max_period else None
    return Problem(arms, horizon, sigma, periods, max_period, is_continuous)


def allowed_means(bandit: Bandit, means: Array) -> Array:
    """Which means the bandit's noise can have. A traced or drifting one may leave its limits."""
    return jnp.asarray(noises.allows(bandit.noise_kind(), means))


def repeats_with(bandit: Bandit, others: Periods) -> Array:
    """The steps after which the means and some other cycles all repeat, or NEVER."""
    if (periods := promised_periods(bandit)) is None:
        return ints(NEVER)
    return joint_period(jnp.concatenate([ints(periods).ravel(), others]))
