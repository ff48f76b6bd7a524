"""The opening of a quota policy, n pulls of each arm in turn, computed without a loop."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.bandits import Bandit
from pmab_jax.core.streams import Stream


def opening_steps(arms: int, n: int) -> Any:
    """[K, n] steps at which each arm is pulled."""
    return np.arange(arms * n, dtype=np.int32).reshape(arms, n)


def opening_rewards(bandit: Bandit, noise: Stream, n: int) -> Array:
    """[K, n] rewards: the same that stepping would meet."""
    steps = opening_steps(bandit.arms, n)
    return bandit.reward(bandit.means_at(steps), bandit.shape_noise(noise.uniform(steps)))


def opening_regret(bandit: Bandit, n: int, epochs: np.ndarray) -> Array:
    """The regret of the opening up to each of `epochs`."""
    if n == 0:
        return jnp.zeros(epochs.shape, jnp.float32)
    steps = opening_steps(bandit.arms, n)
    gaps = bandit.means_at(steps.ravel()).max(axis=0) - bandit.means_at(steps).ravel()
    if steps.size <= epochs[0]:
        return jnp.full(epochs.shape, gaps.sum())
    return jnp.cumsum(gaps)[np.minimum(epochs, steps.size) - 1]
