"""Telling XLA where a CPU's kernels begin and end.

A loop's body is otherwise a list of kernels, each dispatched at every iteration. The hints are
XLA's own attributes, not a promised interface, so a `DeviceProfile` allows them only on versions
of JAX that were tried.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import PyTree

from pmab_jax.core.devices import DeviceProfile, on_any_platform
from pmab_jax.core.jaxprs import equations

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
LARGEST_REDUCED = 4095  # numbers; XLA hands more to a library, which a kernel cannot call


def fits_one_kernel(function: Callable[..., object], *arguments: PyTree) -> bool:
    """Whether `in_one_kernel` may be given this function."""
    return can_hold(jax.make_jaxpr(function)(*arguments).jaxpr)


def can_hold(jaxpr: Jaxpr) -> bool:
    return all(map(_is_tried, equations(jaxpr)))


def _is_tried(equation: JaxprEqn) -> bool:
    name, sizes = equation.primitive.name, [getattr(x.aval, "size", 0) for x in equation.invars]
    if name.startswith(("reduce_", "arg")) and sizes[0] > LARGEST_REDUCED:
        return False
    if name == "dot_general":
        # A product of two matrices may go to a library too, and one of two vectors is a sum.
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
        shared = math.prod(shapes[0][axis] for axis in (*summed, *batched))
        is_large_sum = max(sizes) == shared > LARGEST_REDUCED
        return min(map(len, shapes)) == len(summed) + len(batched) and not is_large_sum
    return name in _TRIED.split()


def in_one_kernel(
    function: Callable[..., Answer], *arguments: PyTree, updates_first: bool = False
) -> Answer:
    """`function(*arguments)`, which a CPU compiles whole, loops and all.

    It must pass `fits_one_kernel`, and close over no traced value. Batching would add scatters, so
    under `vmap` the runs go one after another. `updates_first` says that the answer is the first
    argument after a loop of unknown length, which may then change it without a copy.
    """

    def using_all(*given: PyTree) -> tuple[Answer, PyTree]:
        # XLA aborts on such a kernel if it has an unused argument, so those in doubt are returned.
        return function(*given), given[1:] if updates_first else given

    def whole(*arguments: PyTree) -> Answer:
        # One barrier keeps XLA from moving constants inside, and the other from dropping outputs.
        call = _kept_as_a_call(using_all, xla_cpu_small_call="true")
        return lax.optimization_barrier(call(*lax.optimization_barrier(arguments)))[0]

    def on_device(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        return (sequential_vmap(whole) if profile.whole_loops else function)(*arguments)

    return on_any_platform(on_device, *arguments)


def in_one_kernel_if_it_fits(
    function: Callable[..., Answer], *arguments: PyTree, updates_first: bool = False
) -> Answer:
    """`in_one_kernel`, for a function whose sums may be too long for that."""

    def on_device(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        traced_once = jax.jit(lambda *given: function(*given))
        if profile.whole_loops and fits_one_kernel(traced_once, *arguments):
            return in_one_kernel(traced_once, *arguments, updates_first=updates_first)
        return traced_once(*arguments)

    return on_any_platform(on_device, *arguments)


def unfused(function: Callable[..., Answer], *arguments: PyTree) -> Answer:
    """`function(*arguments)`, which a CPU stores in just that shape and merges with no reader.

    Inside `in_one_kernel`, it must use every argument.
    """

    def on_device(profile: DeviceProfile, *arguments: PyTree) -> Answer:
        return (_kept_as_a_call(function) if profile.whole_loops else function)(*arguments)

    return on_any_platform(on_device, *arguments)


def materialised(values: Answer) -> Answer:
    """`values`, which a CPU would otherwise compute again inside each operation that reads them."""
    return unfused(lambda same: same, values)


def _kept_as_a_call(function: Callable[..., Answer], **attributes: str) -> Callable[..., Answer]:
    def call(*arguments: PyTree) -> Answer:
        # XLA splits a call's last operation among threads if it is large, which fails to link
        # inside a kernel. With a spare output, the last operation only gathers the outputs.
        answer, _ = jax.jit(lambda *given: (function(*given), 0))(*arguments)
        # XLA reads the attributes from the call. JAX can only set them on a value, from which they
        # pass to the operation that made it, so they are set on the call's first output.
        (first, *rest), structure = jax.tree.flatten(answer)
        first = set_xla_metadata(first, inlineable="false", **attributes)
        return jax.tree.unflatten(structure, [first, *rest])

    return call
