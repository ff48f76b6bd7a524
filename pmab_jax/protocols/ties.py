"""Choosing the best arm, so that where an arm stands in the list has no effect on the regret."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import first_best, ints, leading
from pmab_jax.core.types import Arm, Key, PerArm

_GOLDEN, _FIRST_MIX, _SECOND_MIX = np.array([0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


def best_arm(scores: PerArm, key: Key, is_opening: Array | bool = True) -> Arm:
    """Ties are drawn for. While `is_opening`, infinite scores go in the arms' order instead."""
    scores = lax.optimization_barrier(barrier(scores))  # computed twice, they might round apart
    ranks = jnp.where(is_opening & (scores == jnp.inf), 0, _random_ranks(key, len(scores)))
    return first_best(jnp.where(scores < scores.max(axis=0, keepdims=True), -1, ranks))


def _random_ranks(key: Key, arms: int) -> Array:
    """By MurmurHash3's mixing of the key's last word, since a draw for each arm would cost more."""
    seed = barrier(jax.random.key_data(key)[..., 1])[None]
    mixed = (seed ^ leading(np.arange(arms, dtype=np.uint32) * _GOLDEN, seed)) * _FIRST_MIX
    return ints(((mixed ^ (mixed >> 13)) * _SECOND_MIX) >> 1)
