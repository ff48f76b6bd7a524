"""Occasional heavy work: skipped where runs go one by one, and masked where they go together."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from pmab_jax.backends.hints import either
from pmab_jax.core.arrays import in_any_run

Answer = TypeVar("Answer")

GROUP = 64  # runs that are taken together, where any are


def bounded_while(
    goes_on: Callable[[Answer], Array], body: Callable[[Answer], Answer], first: Answer, most: int
) -> Answer:
    """A `while_loop` that ends within `most` iterations."""

    def masked(_: Array, now: Answer) -> Answer:
        return jax.tree.map(functools.partial(jnp.where, goes_on(now)), body(now), now)

    skipping = functools.partial(lax.while_loop, goes_on, body)
    return either(skipping, functools.partial(lax.fori_loop, 0, most, masked), first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def when_due(change: Callable[..., Answer], value: Answer, is_due: Array, *rest: PyTree) -> Answer:
    """`change(value, is_due, *rest)`, which must give back `value` unless `is_due`."""

    def skipping(value: Answer, is_due: Array, *rest: PyTree) -> Answer:
        def once(now: tuple[Array, Answer]) -> tuple[Array, Answer]:
            return jnp.asarray(False), change(now[1], is_due, *rest)

        # A loop that runs once or not at all, since `cond` would copy the value.
        return lax.while_loop(lambda now: now[0], once, (in_any_run(is_due), value))[1]

    return either(skipping, change, value, is_due, *rest)


when_due.defjvp(jax.jvp)  # reverse mode cannot pass through such a loop


def few_at_a_time(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """`function`, which under `vmap` needs working memory for only a few runs at once."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def in_groups(size: int, is_batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def batched(leaf: Array, has_runs: bool) -> Array:
            return leaf if has_runs else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        each = functools.partial(lax.map, lambda own: function(*own))
        rows = jax.tree.map(batched, arguments, tuple(is_batched))
        results = either(each, functools.partial(each, batch_size=min(GROUP, size)), rows)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
