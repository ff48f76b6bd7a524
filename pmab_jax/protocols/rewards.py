"""What a bandit pays in a run, whose noise is addressed by step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import NEVER, floats, ints, joint_period
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import Periods
from pmab_jax.protocols.bandit import Bandit, promised_periods, sigma_of
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.problem import Problem


def rewards_at(bandit: Bandit, noise: Stream, steps: Array, arms: Array, means: Array) -> Array:
    """What one run is paid for pulling `arms`, whose means are `means`. The three broadcast."""
    steps, arms, means = jnp.broadcast_arrays(steps, arms, means)
    if declares(bandit, "_has_built_in_noise"):
        kind, sigma = bandit.noise_kind(), sigma_of(bandit, arms)
        return noises.reward(kind, means, noise.uniform(steps), sigma)
    draw = jax.vmap(lambda t, arm: floats(bandit.draw(noise.key(t), t, arm)).reshape(()))
    return draw(steps.ravel(), arms.ravel()).reshape(steps.shape)


def problem_for(bandit: Bandit, arms: int, horizon: int) -> Problem:
    """What a policy is told of one instance."""
    is_counted = bandit.noise_kind() in ("none", *noises.MEAN_LIMITS)
    is_continuous = declares(bandit, "_has_built_in_noise") and not is_counted
    sigma = lax.stop_gradient(floats(bandit.told_sigma()))
    return Problem(arms, horizon, sigma, is_continuous=is_continuous)


def allowed_means(bandit: Bandit, means: Array) -> Array:
    """Which means the bandit's noise can have. A traced or drifting one may leave its limits."""
    return jnp.asarray(noises.allows(bandit.noise_kind(), means))


def repeats_with(bandit: Bandit, others: Periods) -> Array:
    """The steps after which the means and some other cycles all repeat, or NEVER."""
    if (periods := promised_periods(bandit)) is None:
        return ints(NEVER)
    return joint_period(jnp.concatenate([ints(periods).ravel(), others]))
