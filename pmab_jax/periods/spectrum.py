"""The periodogram on a fine grid, and the threshold that a peak must pass."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pmab_jax.core.arrays import floats, safe_sqrt
from pmab_jax.core.checks import NON_NEGATIVE, is_traced
from pmab_jax.core.types import Data
from pmab_jax.core.validity import nan_unless
from pmab_jax.files.frames import series_in_rows
from pmab_jax.periods import settings

OVERSAMPLING = 24  # the grid in the proof of the paper's Lemma 1
_INTERLEAVED_LENGTHS = range(200, 2**16)  # shorter gains little; longer needs a large table


def grid_size(n: int) -> int:
    """The FFT's length N. Point i of the periodogram is the frequency i / N."""
    from scipy.fft import next_fast_len

    return OVERSAMPLING * next_fast_len(n, real=True)


def periodogram(y: Data) -> Float[Array, "*batch grid"]:
    """|sum_t y_t exp(-2 pi i v t)| / n along the last axis, for v evenly spaced on [0, 1/2].

    It is differentiable, with gradient 0 where it is 0. A DataFrame's columns are series.
    """
    y = floats(series_in_rows(y, "y", gaps=False))
    points = grid_size(y.shape[-1]) // 2 + 1
    return jnp.swapaxes(periodogram_rows(y), -1, -2).reshape(*y.shape[:-1], -1)[..., :points]


def periodogram_rows(y: Float[Array, "*batch n"]) -> Float[Array, "*batch 24 columns"]:
    """The periodogram with point 24 q + r in row r and column q, and zeros past its end."""
    n, size = y.shape[-1], grid_size(y.shape[-1])
    half, short = OVERSAMPLING // 2, size // OVERSAMPLING
    kept, batch = short // 2 + 1, (1,) * (y.ndim - 1)
    if n not in _INTERLEAVED_LENGTHS:
        flat = _modulus(jnp.fft.rfft(y / n, size))
        margins = [(0, 0)] * len(batch) + [(0, OVERSAMPLING * kept - flat.shape[-1])]
        return jnp.swapaxes(jnp.pad(flat, margins).reshape(*y.shape[:-1], kept, -1), -1, -2)
    # Row r of the padded FFT is a short FFT of y, turned by r / N a step. Short FFTs share their
    # set-up and stay in cache, and symmetry gives the rows past 12 from those before.
    turns: np.ndarray = np.exp(-2j * np.pi * np.outer(np.arange(half + 1), np.arange(n)) / size) / n
    turns = turns.astype(np.complex64).reshape(batch + turns.shape)
    turned = lax.complex(y[..., None, :] * turns.real, y[..., None, :] * turns.imag)
    rows = _modulus(jnp.fft.fft(turned, short))
    mirrored = rows[..., half - 1 : 0 : -1, ::-1]
    rows = jnp.concatenate([rows[..., :kept], mirrored[..., :kept]], axis=-2)
    is_inside = np.arange(OVERSAMPLING)[:, None] + OVERSAMPLING * np.arange(kept) <= size // 2
    return jnp.where(is_inside.reshape(batch + is_inside.shape), rows, 0)


def _modulus(transform: Array) -> Array:
    return safe_sqrt(transform.real**2 + transform.imag**2)


def threshold(top: Data, n: int, sigma: Data, *, g: Data = None, H: Data = None) -> Array:
    """Algorithm 1's threshold for a periodogram of n samples whose largest value is `top`.

    It is differentiable in `top`, sigma, H and g: between whole g, U1 and U2 are interpolated.
    A traced value that is invalid, such as a g with pi * U2 >= 1, gives NaN.
    """
    g = settings.default_g(n) if g is None else g
    H = settings.default_H(n) if H is None else H
    NON_NEGATIVE.check("sigma", sigma)
    NON_NEGATIVE.check("H", H)
    floor = threshold_from_gain(top, n, sigma, H, leakage_gain(n, g))
    valid = NON_NEGATIVE.contains(floats(sigma)) & NON_NEGATIVE.contains(floats(H))
    return nan_unless(valid & (g >= settings.smallest_g(n)), floor, (top, sigma, g, H))


def leakage_gain(n: int, g: Data) -> Array:
    """pi U1 / (1 - pi U2)."""
    g = floats(g) if is_traced(g) else g
    below = jnp.floor(g) if is_traced(g) else math.floor(g)
    settings.check_g(n, below)
    pairs = zip(settings.leakage(n, below), settings.leakage(n, below + 1), strict=True)
    u1, u2 = (low + (g - below) * (high - low) for low, high in pairs)
    return floats(math.pi * u1 / (1 - math.pi * u2))


def threshold_from_gain(top: Data, n: int, sigma: Data, H: Data, gain: Array) -> Array:
    noise = settings.noise_bound(n, sigma, H)
    return floats(noise + gain * (noise + top))
