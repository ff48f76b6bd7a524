"""Letting code for one run do rare, heavy work well when `vmap` batches it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from pmab_jax.core.tactics import Tactics, on_any_platform
from pmab_jax.core.types import Tree

GROUP = 64  # runs that an accelerator takes at once


@custom_vmap
def in_any_run(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the runs. A loop on it stays one plain loop."""
    return value


@in_any_run.def_vmap
def _largest(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return in_any_run(value.max(axis=0) if is_batched[0] else value), False


def few_at_a_time(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, which under `vmap` needs working memory for only a few runs at once."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def in_groups(size: int, is_batched: Tree, *arguments: Tree) -> tuple[Tree, Tree]:
        def batched(leaf: Array, has_runs: bool) -> Array:
            return leaf if has_runs else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        def each(tactics: Tactics, arguments: Tree) -> Tree:
            group = min(GROUP, size) if tactics.together else None
            return lax.map(lambda own: function(*own), arguments, batch_size=group)

        results = on_any_platform(each, jax.tree.map(batched, arguments, tuple(is_batched)))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
