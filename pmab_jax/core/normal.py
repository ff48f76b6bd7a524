"""The normal quantile, in a third of the instructions of XLA's `erf_inv`, and more accurate."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import floats

# Coefficients, highest power first. With x = 2u - 1, the quantile over x is a smooth function of
# w = -log2(1 - x^2), as in Giles (2011). This ratio is its minimax fit for w up to 22.
_ABOVE = (5.6265935e-6, 2.0961121e-4, 3.6418979e-3, 0.040314974, 0.29949193, 1.2533141)
_BELOW = (2.1319560e-7, 4.1944809e-5, 6.1639999e-4, 0.015471565, 0.057494655, 1.0)
# log2(1 + m) / m, interpolated at Chebyshev's points for 1 + m within a factor sqrt(2) of 1.
_LOG2 = (-0.1427597, 0.2326526, -0.2492718, 0.2872889, -0.3602252, 0.4809167, -0.7213529, 1.442695)
_ONE, _ROOT_HALF = np.array([1, 0.5**0.5], np.float32).view(np.int32)
_FRACTION_BITS = np.int32(23)


@jax.jit
def to_normal(uniform: Array) -> Array:
    """For draws from 2^-24 to 1 - 2^-24, to within 3 parts in 10^7."""
    uniform = floats(uniform)
    w = -_log2(4 * uniform * (1 - uniform))
    return (2 * uniform - 1) * _polynomial(_ABOVE, w) / _polynomial(_BELOW, w)


def _log2(positive: Array) -> Array:
    exponent = (lax.bitcast_convert_type(positive, jnp.int32) - _ROOT_HALF) >> _FRACTION_BITS
    rest = positive * lax.bitcast_convert_type(_ONE - (exponent << _FRACTION_BITS), jnp.float32) - 1
    return floats(exponent) + rest * _polynomial(_LOG2, rest)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    first, *rest = np.array(coefficients, np.float32)
    return functools.reduce(lambda total, term: lax.add(lax.mul(total, x), term), rest, first)
