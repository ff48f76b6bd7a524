"""Compiling a loop as few kernels: on a CPU as a single one, loops and all.

A step's time would otherwise go on dispatching a dozen kernels, each of them compiled apart.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import PyTree

from pmab_jax.backends import reductions, scatters
from pmab_jax.backends.devices import DeviceProfile, on_any_platform, settled_on
from pmab_jax.backends.hints import kept_as_a_call
from pmab_jax.backends.jaxprs import equations, evaluate, flat_trace, rewritten
from pmab_jax.backends.reductions import LARGEST_REDUCED

Answer = TypeVar("Answer")

# XLA aborts the process on a kernel with any other kind of work, such as a scatter, a sort, an FFT
# or a callback. So these are the primitives that were tried.
_TRIED = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp complex
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call custom_vmap_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    optimization_barrier population_count
    random_bits random_fold_in random_split random_unwrap random_wrap real reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xla_metadata_value xor
"""
# From this version on, a kernel adds floats in an order that depends on the array's other axes.
_REORDERS_SUMS = jax.__version_info__ >= (0, 11)


def fused(function: Callable[..., Answer], *arguments: PyTree, keeps_sums: bool = False) -> Answer:
    """`function(*arguments)`, with each of its outermost loops in as few kernels as can be.

    `keeps_sums` leaves out a loop whose sums would then round by the number of runs beside them.
    """

    def on_device(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        if not (profile.fuses_loops or profile.together):
            return function(*arguments)
        with settled_on(profile):
            jaxpr, operands, structure = flat_trace(lambda *given: function(*given), *arguments)
            if profile.together:
                answer = evaluate(rewritten(reductions.spelt_out, jaxpr), *operands)
            else:
                answer = _in_kernels(profile, jaxpr, keeps_sums)(*operands)
        return jax.tree.unflatten(structure, answer)

    return on_any_platform(on_device, *arguments)


def fits_one_kernel(function: Callable[..., object], *arguments: PyTree) -> bool:
    return all(map(_is_tried, equations(rewritten(_as_loop, flat_trace(function, *arguments)[0]))))


def _in_kernels(profile: DeviceProfile, jaxpr: Jaxpr, keeps_sums: bool) -> Callable[..., PyTree]:
    """A later `vmap` or `jvp` could add work that no kernel holds, so it gets the plain loops."""
    plain, rule = functools.partial(evaluate, jaxpr), functools.partial(_as_kernel, keeps_sums)

    @custom_vmap
    def fused_loops(*operands: Array) -> list[Array]:
        return evaluate(rewritten(rule, jaxpr), *operands)

    @fused_loops.def_vmap
    def batched(size: int, is_batched: list[bool], *operands: Array) -> PyTree:
        each = jax.vmap(plain, tuple(0 if flag else None for flag in is_batched), axis_size=size)
        with settled_on(profile):
            return fused(each, *operands, keeps_sums=keeps_sums), [True] * len(jaxpr.outvars)

    def jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        return jax.jvp(plain, primals, tangents)

    differentiable = jax.custom_jvp(lambda *operands: fused_loops(*operands))
    differentiable.defjvp(jvp)
    return differentiable


def _as_kernel(keeps_sums: bool, loop: JaxprEqn) -> Callable[..., PyTree] | JaxprEqn | None:
    if _is_fused(loop):
        return loop
    if loop.primitive.name not in ("while", "scan"):
        return None
    loop = rewritten(_as_loop, loop)
    inner = list(equations(loop))
    if not all(map(_is_tried, inner)):
        return None
    if keeps_sums and _REORDERS_SUMS and any(map(reductions.sums_floats, inner)):
        return None
    # XLA aborts on a kernel with an unused argument, so all that may be unused are returned. The
    # carry of a loop of unknown length is used, and returning it too would cost a copy.
    in_doubt = len(loop.invars) - len(loop.outvars) * (loop.primitive.name == "while")

    def play(*operands: Array) -> PyTree:
        return loop.primitive.bind(*operands, **loop.params), operands[:in_doubt]

    def kernel(*operands: Array) -> list[Array]:
        # One barrier keeps XLA from moving constants inside, and the other from dropping outputs.
        call = kept_as_a_call(play, xla_cpu_small_call="true")
        return lax.optimization_barrier(call(*lax.optimization_barrier(operands)))[0]

    return kernel


def _as_loop(equation: JaxprEqn) -> Callable[..., Array] | JaxprEqn | None:
    if _is_fused(equation):
        return equation
    return scatters.as_loop(equation) or reductions.as_loop(equation)


def _is_fused(equation: JaxprEqn) -> bool:
    is_call = equation.primitive.name == "custom_vmap_call"
    return is_call and "_in_kernels" in repr(equation.params["rule"])


def _is_tried(equation: JaxprEqn) -> bool:
    name, sizes = equation.primitive.name, [getattr(x.aval, "size", 0) for x in equation.invars]
    if _is_fused(equation) or (name.startswith(("reduce_", "arg")) and sizes[0] > LARGEST_REDUCED):
        return False
    if name == "dot_general":
        # A product of two matrices may go to a library too, and one of two vectors is a sum.
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
        shared = math.prod(shapes[0][axis] for axis in (*summed, *batched))
        is_large_sum = max(sizes) == shared > LARGEST_REDUCED
        return min(map(len, shapes)) == len(summed) + len(batched) and not is_large_sum
    return name in _TRIED.split()
