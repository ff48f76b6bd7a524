"""A derivative that would be wrong is an error, but only where it is used."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from pmab_jax.core.pytree import is_real

Answer = TypeVar("Answer")


def without_derivative(function: Callable[..., Answer], message: str) -> Callable[..., Answer]:
    """`function`, whose derivative raises a ValueError with `message`.

    An answer that is only logged, or is put under `stop_gradient`, does not stop `jax.grad`.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(primals: PyTree, tangents: PyTree) -> tuple[Answer, Answer]:
        moving = [x for x in jax.tree.leaves(tangents) if not isinstance(x, SymbolicZero)]
        answer, total = wrapped(*primals), sum(x.sum().astype(jnp.float32) for x in moving)

        def change(leaf: Array) -> Array | SymbolicZero:
            if moving and is_real(leaf):
                return jnp.ones_like(leaf) * _refusal.bind(total, message=message)
            return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

        return answer, jax.tree.map(change, answer)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _refuse(*_: object, message: str) -> NoReturn:
    raise ValueError(message)


# A linear operation that can be traced, and dropped if nothing needs it, but that cannot be
# evaluated, compiled or transposed.
_refusal = Primitive("no_derivative")
_refusal.def_abstract_eval(lambda tangent, message: tangent)
_refusal.def_impl(_refuse)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
