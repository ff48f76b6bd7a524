"""Exact draws from Beta distributions, for many runs at once."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import in_any_run, ints, iota, leading
from pmab_jax.core.normal import to_normal
from pmab_jax.core.streams import Stream, to_uniform
from pmab_jax.core.types import Key

FIRST_TAG = 16  # above those that `uniforms` is called with


def beta_log_odds(key: Key, a: Array, b: Array) -> Array:
    """log(X / (1 - X)) for X ~ Beta(a, b), whose shape is [K, *key.shape].

    X is G / (G + H) for two Gamma draws, by the rejection method of Marsaglia and Tsang (2000).
    Each attempt has its own address, so a draw does not depend on those beside it.
    """
    shapes, words = barrier(jnp.concatenate([a, b])), jax.random.key_data(key)
    stream = barrier(Stream(words[..., 0][None], words[..., 1][None]))
    numbers = leading(iota(len(shapes)), shapes)
    is_small = shapes < 1  # Gamma(s) is Gamma(s + 1) times U^(1 / s)
    d = jnp.where(is_small, shapes + 1, shapes) - 1 / 3
    spread = lax.rsqrt(9 * d)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tag, is_open, logs = carry
        first, second = barrier(tuple(map(to_uniform, stream.words(numbers, tag))))
        proposed = barrier(spread * to_normal(first))
        x = jnp.where(proposed <= -1, 0, proposed)  # the draw is d (1 + x)^3
        log_root = barrier(jnp.log1p(x))
        # The log chance of acceptance over d, whose terms cancel in float32 for a small x.
        series = -(x**4) * (3 / 4 - x * (3 / 5 - x * (1 / 2 - x * 3 / 7)))
        exact = 3 * (log_root - x) + x * x * (3 / 2 - x)
        slack = barrier(jnp.log(second) - d * jnp.where(jnp.abs(x) < 0.1, series, exact))
        # Given acceptance, the slack is the logarithm of a fresh uniform draw.
        drawn = 3 * log_root + jnp.where(is_small, slack / shapes, 0)
        is_rejected = (slack >= 0) | (proposed <= -1)
        return tag + 1, is_open & is_rejected, jnp.where(is_open, drawn, logs)

    start = ints(FIRST_TAG), jnp.ones_like(is_small), jnp.zeros_like(d)
    logs = lax.while_loop(lambda carry: in_any_run(carry[1].any()), attempt, start)[2]
    arms = len(a)
    return barrier(jnp.log(d[:arms] / d[arms:]) + (logs[:arms] - logs[arms:]))
