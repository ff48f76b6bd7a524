"""Telling XLA where a CPU's kernels begin and end.

A loop's body is otherwise a list of kernels, each dispatched on every turn. The hints are XLA's own
attributes, not a promised interface, so `Tactics` allows them only on versions that were tried.
"""

from collections.abc import Callable

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from pmab_jax.core.tactics import Tactics, on_any_platform
from pmab_jax.core.types import Tree


def in_one_kernel(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, which a CPU compiles whole, loops and all.

    It must hold no scatter, sort, FFT or callback, and close over no traced value. Batching would
    add scatters, so under `vmap` the runs take turns.
    """

    def whole(*arguments: Tree) -> Tree:
        # XLA aborts on such a kernel if it has an unused argument, so all are handed back too.
        marked = _marked(lambda *given: (function(*given), given), xla_cpu_small_call="true")
        return lax.optimization_barrier(marked(*arguments))[0]

    def call(tactics: Tactics, *arguments: Tree) -> Tree:
        if not tactics.whole_loops:
            return function(*arguments)
        return sequential_vmap(whole)(*arguments)

    return on_any_platform(call, *arguments)


def unfused(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, which a CPU stores in just that shape and merges with no reader.

    Inside `in_one_kernel`, it must use every argument.
    """
    return on_any_platform(
        lambda tactics, *x: (_marked(function) if tactics.whole_loops else function)(*x), *arguments
    )


def _marked(function: Callable[..., Tree], **attributes: str) -> Callable[..., Tree]:
    def call(*arguments: Tree) -> Tree:
        # A mark on a value goes to the operation that made it, which here is the call.
        (first, *rest), structure = jax.tree.flatten(jax.jit(function)(*arguments))
        first = set_xla_metadata(first, inlineable="false", **attributes)
        return jax.tree.unflatten(structure, [first, *rest])

    return call
