"""Matrix products in the one layout that XLA's fast library for CPUs takes.

The gradient in a matrix of weights sums over the first axes of both operands. XLA would leave that
to a slower library, and would undo a plain transpose.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from pmab_jax.backends.devices import DeviceProfile, on_any_platform
from pmab_jax.backends.jaxprs import evaluate, flat_trace, rewritten

Answer = TypeVar("Answer")


def with_fast_products(function: Callable[[], Answer]) -> Answer:
    """`function()`, to within rounding."""
    jaxpr, operands, structure = flat_trace(function)
    return jax.tree.unflatten(structure, evaluate(rewritten(_rows_by_columns, jaxpr), *operands))


def _rows_by_columns(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    if equation.primitive.name != "dot_general":
        return None
    (summed, other_summed), (batched, _) = equation.params["dimension_numbers"]
    count, ranks = len(summed), [len(getattr(x.aval, "shape", ())) for x in equation.invars]
    are_first = tuple(summed) == tuple(other_summed) == tuple(range(count))
    if batched or not (are_first and 0 < count < min(ranks)):
        return None
    options = {name: equation.params[name] for name in ("precision", "preferred_element_type")}

    def product(profile: DeviceProfile, left: Array, right: Array) -> Array:
        if profile.together:
            return jnp.tensordot(left, right, (summed, summed), **options)
        rows, columns = (lax.collapse(lax.collapse(x, count), 0, count) for x in (left, right))
        flat = lax.dot(lax.optimization_barrier(rows.T), columns, **options)
        return lax.optimization_barrier(flat).reshape(left.shape[count:] + right.shape[count:])

    return lambda left, right: on_any_platform(product, left, right)
