"""The random numbers that a run meets, as tables for the literal policies."""

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from pmab_jax.core.streams import CHOICE, NOISE, run_stream, uniforms


def mean_table(bandit, horizon):
    means, periods = np.asarray(bandit.means, float), np.asarray(bandit.periods)
    return np.stack([row[np.arange(horizon) % p] for row, p in zip(means, periods, strict=True)], 1)


def reward_table(key, bandit, horizon, run=0):
    """[T, K] what each arm would pay at each step."""
    uniform = np.asarray(run_stream(key, jnp.int32(run), NOISE).uniform(jnp.arange(horizon)), float)
    means, sigma = mean_table(bandit, horizon), float(bandit.sigma)
    if bandit.noise == "bernoulli":
        return (uniform[:, None] < means).astype(float)
    unit = ndtri(uniform) if bandit.noise == "gaussian" else np.sqrt(12) * (uniform - 0.5)
    return means + sigma * unit[:, None]


def policy_uniforms(key, horizon, count, run=0, tag=0):
    """[T, count] the policy's own uniform draws."""
    keys = run_stream(key, jnp.int32(run), CHOICE).key(jnp.arange(horizon))
    return np.asarray(uniforms(keys, count, tag), float).T
