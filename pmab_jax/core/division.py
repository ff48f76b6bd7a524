"""Integer remainders by float arithmetic, since a CPU has no vector instruction for them."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal

from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.kernels import materialised

FEWEST_REMAINDERS = 32  # fewer are quicker to divide one by one
_SHORTFALL = 1 - 2.0**-21  # keeps a rounded quotient below the true one


def by_floats(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """What stands in for `lax.rem` of int32 arrays, with just the same value."""
    if equation.primitive.name != "rem" or isinstance(equation.invars[1], Literal):
        return None
    answer = cast(ShapedArray, equation.outvars[0].aval)
    is_wanted = answer.dtype == jnp.int32 and answer.size >= FEWEST_REMAINDERS
    return _remainder if is_wanted else None


def _remainder(dividend: Array, divisor: Array) -> Array:
    shape = jnp.broadcast_shapes(dividend.shape, divisor.shape)
    # Only a flat loop of its own is vectorised.
    flat = materialised([jnp.broadcast_to(x, shape).ravel() for x in (dividend, divisor)])
    return materialised(_exact_rest(*flat)).reshape(shape)


def _exact_rest(dividend: Array, divisor: Array) -> Array:
    inverse, rest = _SHORTFALL / floats(divisor), dividend
    for _ in range(2):  # each finds about 20 bits of the quotient
        rest -= ints(floats(rest) * inverse) * divisor
    size = lax.abs(divisor)
    is_over = lax.abs(rest).astype(jnp.uint32) >= size.astype(jnp.uint32)
    return jnp.where(is_over, rest - lax.sign(rest) * size, rest)
