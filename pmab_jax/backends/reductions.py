"""Reductions along one axis, in the form that suits a device and with just the same value.

On a CPU, XLA compiles an argmax to scalar branches, and hands a large maximum to a library that
one kernel cannot call. So they become loops, each turn of which is vectorised across the runs. On
a GPU every reduction ends a kernel, so a short one is spelt out. Sums of floats are left alone,
since their order changes their value.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import FEW_ROWS, ints, row_of

Carry = TypeVar("Carry")
Comparison = Callable[[Array, Array], Array]

UNROLLED = 8  # turns
LARGEST_REDUCED = 4095  # numbers; XLA hands more to a library, which a kernel cannot call
_IS_NO_BETTER = {"argmax": lax.le, "argmin": lax.ge}
_COMBINE = {
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def as_loop(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """A CPU's form."""
    name = equation.primitive.name
    if name not in _IS_NO_BETTER | _COMBINE or len(equation.params["axes"]) != 1:
        return None
    [axis], given, answer = equation.params["axes"], equation.invars[0], equation.outvars[0]
    shape, dtype = getattr(given.aval, "shape", ()), getattr(answer.aval, "dtype", int)
    is_large = math.prod(shape) > LARGEST_REDUCED
    if name in _IS_NO_BETTER:
        if math.prod(shape) == shape[axis] and not is_large:
            return functools.partial(_lone_best, _IS_NO_BETTER[name], dtype, axis)
        return functools.partial(_first_best, _IS_NO_BETTER[name], dtype, axis)
    is_wanted = is_large and not sums_floats(equation)
    return functools.partial(_combined, _COMBINE[name], axis) if is_wanted else None


def spelt_out(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """A GPU's form, for a maximum or a minimum of a few rows."""
    name = equation.primitive.name
    if not name.endswith(("max", "min")) or len(equation.params.get("axes", ())) != 1:
        return None
    [axis], dtype = equation.params["axes"], getattr(equation.outvars[0].aval, "dtype", int)
    if getattr(equation.invars[0].aval, "shape", ())[axis] > FEW_ROWS:
        return None
    if name in _IS_NO_BETTER:
        return functools.partial(_first_best, _IS_NO_BETTER[name], dtype, axis)
    return functools.partial(_combined, _COMBINE[name], axis) if name in _COMBINE else None


def sums_floats(equation: JaxprEqn) -> bool:
    is_sum = equation.primitive.name in ("reduce_sum", "dot_general", "cumsum")
    return is_sum and jnp.issubdtype(getattr(equation.outvars[0].aval, "dtype", int), jnp.inexact)


def _combined(combine: Callable[[Array, Array], Array], axis: int, values: Array) -> Array:
    rows = jnp.moveaxis(values, axis, 0)
    return barrier(_after_first(rows, lambda _, row, now: combine(now, row), rows[0]))


def _first_best(is_no_better: Comparison, dtype: DTypeLike, axis: int, scores: Array) -> Array:
    def compare(number: Array, score: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        best, place = now
        stays = is_no_better(score, best) | (best != best)  # the first NaN wins, as in NumPy
        return lax.select(stays, best, score), jnp.where(stays, place, number.astype(dtype))

    rows = jnp.moveaxis(scores, axis, 0)
    return barrier(_after_first(rows, compare, (rows[0], jnp.zeros(rows.shape[1:], dtype)))[1])


def _lone_best(is_no_better: Comparison, dtype: DTypeLike, axis: int, scores: Array) -> Array:
    """A search that stops at the best score. A CPU guesses where, and starts on what follows."""

    def better(_: Array, score: Array, best: Array) -> Array:
        return lax.select(is_no_better(score, best) | (best != best), best, score)

    def bits(score: Array) -> Array:
        """One comparison of these finds a NaN too."""
        is_float = jnp.issubdtype(score.dtype, jnp.floating)
        return score.view(f"uint{8 * score.dtype.itemsize}") if is_float else score

    def goes_on(place: Array) -> Array:
        return (place < len(row) - 1) & (bits(row_of(row, place)) != best)

    row = barrier(scores.ravel())
    best = bits(_after_first(row, better, row[0]))
    place = lax.while_loop(goes_on, lambda place: place + 1, jnp.uint32(0))
    return place.astype(dtype).reshape(np.delete(scores.shape, axis))


def _after_first(rows: Array, add: Callable[[Array, Array, Carry], Carry], start: Carry) -> Carry:
    def turn(number: Array, now: Carry) -> Carry:
        return add(ints(number), row_of(rows, number), now)

    if len(rows) <= FEW_ROWS:
        return functools.reduce(
            lambda now, i: add(ints(i), rows[i], now), range(1, len(rows)), start
        )
    return lax.fori_loop(1, len(rows), turn, start, unroll=UNROLLED)
