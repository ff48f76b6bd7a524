"""Sums by index that come out the same every time, on any device."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, Shaped

from pmab_jax.backends.hints import either
from pmab_jax.core.arrays import add_at, floats, ints, leading, one_hot

MOST_COMPARED = 2**14  # values times indices, up to which comparing all pairs beats a scatter
PRECISION = 36  # bits kept below the largest value


def tally(
    index: Int[Array, " n"], values: Shaped[Array, " n *rest"], size: int
) -> Shaped[Array, " size *rest"]:
    """The sum of the `values` that fall at each of `size` indices. It has no derivative."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        return _scatter(index, values, size)

    def without_atomic_floats(index: Array, values: Array) -> Array:
        if values.ndim == 1 and len(values) * size <= MOST_COMPARED:
            return jnp.where(one_hot(index, size), values[None], 0).sum(axis=1)
        return _in_whole_numbers(index, values, size)

    in_order = functools.partial(_scatter, size=size)
    return either(in_order, without_atomic_floats, index, lax.stop_gradient(values))


def _scatter(index: Array, values: Array, size: int) -> Array:
    return add_at(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def _in_whole_numbers(index: Array, values: Array, size: int) -> Array:
    """Whole numbers add up alike in any order, so each value is cut into whole digits."""
    bits = min(20, 30 - len(values).bit_length())  # so that no digit's sum overflows
    largest = jnp.abs(values).max(axis=0, keepdims=True)
    unit = jnp.ldexp(floats(1), jnp.frexp(largest)[1])
    rest, digits = values / unit, []
    for _ in range(math.ceil(PRECISION / bits)):
        digits.append(jnp.round(rest * 2**bits))
        rest = rest * 2**bits - digits[-1]
    sums = floats(_scatter(index, ints(jnp.stack(digits, axis=1)), size)).swapaxes(0, 1)
    places = leading([2.0 ** (-bits * (i + 1)) for i in range(len(digits))], sums)
    return (sums * floats(places)).sum(axis=0) * unit + 0 * largest  # a NaN must show
