"""A derivative that would be wrong is an error, but only where it is used."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from pmab_jax.core.checks import is_traced
from pmab_jax.core.pytree import is_real, with_leaves_at

Answer = TypeVar("Answer")


def without_derivative(function: Callable[..., Answer], message: str) -> Callable[..., Answer]:
    """`function`, whose derivative raises a ValueError with `message`.

    An answer that is only logged, or is put under `stop_gradient`, does not stop `jax.grad`.
    """

    def refusing(*arguments: PyTree) -> Answer:
        @jax.custom_jvp  # of the traced leaves alone, so that known ones stay known under `jit`
        def call(traced: dict[int, Array]) -> Answer:
            return function(*with_leaves_at(arguments, traced))

        def jvp(primals: PyTree, tangents: PyTree) -> tuple[Answer, Answer]:
            answer = call(*primals)
            return answer, jax.tree.map(functools.partial(_change, message, tangents), answer)

        call.defjvp(jvp, symbolic_zeros=True)
        traced = {place: x for place, x in enumerate(jax.tree.leaves(arguments)) if is_traced(x)}
        return call(traced) if traced else function(*arguments)

    return refusing


def _change(message: str, tangents: PyTree, leaf: Array) -> Array | SymbolicZero:
    moving = [x for x in jax.tree.leaves(tangents) if not isinstance(x, SymbolicZero)]
    if not (moving and is_real(leaf)):
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())
    total = sum(x.sum().astype(leaf.dtype) for x in moving)
    return jnp.ones_like(leaf) * _refusal.bind(total, message=message)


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
