"""The periodogram on a fine grid, and the threshold that a peak must pass."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pmab_jax.core.arrays import floats, safe_sqrt
from pmab_jax.core.checks import is_traced
from pmab_jax.periods import settings

OVERSAMPLING = 24  # the grid in the proof of the paper's Lemma 1
_INTERLEAVED_LENGTHS = range(200, 2**16)  # shorter gains little; longer needs a large table


def grid_size(n: int) -> int:
    """The FFT's length N. Point i of the periodogram is the frequency i / N."""
    from scipy.fft import next_fast_len

    return OVERSAMPLING * next_fast_len(n, real=True)


def periodogram(y: Any) -> Float[Array, "*batch grid"]:
    """|sum_t y_t exp(-2 pi i v t)| / n along the last axis, for v evenly spaced on [0, 1/2].

    It is differentiable, with gradient 0 where it is 0.
    """
    y = floats(y)
    n, size = y.shape[-1], grid_size(y.shape[-1])
    if n not in _INTERLEAVED_LENGTHS:
        return _modulus(jnp.fft.rfft(y / n, size))
    # Point 24 q + r of the padded FFT is point q of a short FFT of y, turned by r / N a step.
    # Short FFTs share their set-up and stay in cache, and symmetry gives r > 12 from r < 12.
    half, short = OVERSAMPLING // 2, size // OVERSAMPLING
    turns = np.exp(-2j * np.pi * np.outer(np.arange(half + 1), np.arange(n)) / size) / n
    turns = turns.astype(np.complex64).reshape((1,) * (y.ndim - 1) + turns.shape)
    rows = _modulus(jnp.fft.fft(y[..., None, :] * turns, short))
    kept = short // 2 + 1
    mirrored = rows[..., half - 1 : 0 : -1, ::-1]
    rows = jnp.concatenate([rows[..., :kept], mirrored[..., :kept]], axis=-2)
    return jnp.swapaxes(rows, -1, -2).reshape(*y.shape[:-1], -1)[..., : size // 2 + 1]


def _modulus(transform: Array) -> Array:
    return safe_sqrt(transform.real**2 + transform.imag**2)


def threshold(top: Any, n: int, sigma: Any, *, g: Any = None, H: Any = None) -> Array:
    """Algorithm 1's threshold for a periodogram of n samples whose largest value is `top`.

    It is differentiable in `top`, sigma, H and g: between whole g, U1 and U2 are interpolated.
    A traced g with pi * U2 >= 1 gives NaN.
    """
    g = settings.default_g(n) if g is None else g
    H = settings.default_H(n) if H is None else H
    return threshold_from_gain(top, n, sigma, H, leakage_gain(n, g))


def leakage_gain(n: int, g: Any) -> Array:
    """pi U1 / (1 - pi U2)."""
    below = jnp.floor(g) if is_traced(g) else math.floor(g)
    settings.check_g(n, below)
    pairs = zip(settings.leakage(n, below), settings.leakage(n, below + 1), strict=True)
    u1, u2 = (low + (g - below) * (high - low) for low, high in pairs)
    gain = floats(math.pi * u1 / (1 - math.pi * u2))
    return jnp.where(g >= settings.smallest_g(n), gain, jnp.nan) if is_traced(g) else gain


def threshold_from_gain(top: Any, n: int, sigma: Any, H: Any, gain: Array) -> Array:
    noise = settings.noise_bound(n, sigma, H)
    return floats(noise + gain * (noise + top))
