"""Heavy work for many runs or series: side by side where that pays, else one after another."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from pmab_jax.core.devices import DeviceProfile, on_any_platform

Answer = TypeVar("Answer")

GROUP = 64  # runs that an accelerator takes at once


@custom_vmap
def in_any_run(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the runs. A loop on it stays one plain loop."""
    return value


@in_any_run.def_vmap
def _largest(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return in_any_run(value.max(axis=0) if is_batched[0] else value), False


def bounded_while(
    profile: DeviceProfile,
    goes_on: Callable[[Answer], Array],
    body: Callable[[Answer], Answer],
    first: Answer,
    most: int,
) -> Answer:
    """A `while_loop` that ends within `most` iterations. An accelerator runs them all, masked."""
    if not profile.known_trips:
        return lax.while_loop(goes_on, body, first)

    def masked(_: Array, now: Answer) -> Answer:
        return jax.tree.map(functools.partial(jnp.where, goes_on(now)), body(now), now)

    return lax.fori_loop(0, most, masked, first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def when_due(change: Callable[..., Answer], value: Answer, is_due: Array, *rest: PyTree) -> Answer:
    """`change(value, is_due, *rest)`, which must give back `value` unless `is_due`.

    A CPU skips the work if it is due in no run. An accelerator would have to ask the host.
    """

    def on_device(profile: DeviceProfile, value: Answer, is_due: Array, *rest: PyTree) -> Answer:
        if profile.known_trips:
            return change(value, is_due, *rest)

        def once(now: tuple[Array, Answer]) -> tuple[Array, Answer]:
            return jnp.asarray(False), change(now[1], is_due, *rest)

        # A loop that runs once or not at all, since `cond` would copy the value.
        return lax.while_loop(lambda now: now[0], once, (in_any_run(is_due), value))[1]

    return on_any_platform(on_device, value, is_due, *rest)


when_due.defjvp(jax.jvp)  # reverse mode cannot pass through such a loop


def few_at_a_time(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """`function`, which under `vmap` needs working memory for only a few runs at once."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def in_groups(size: int, is_batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def batched(leaf: Array, has_runs: bool) -> Array:
            return leaf if has_runs else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        def each(profile: DeviceProfile, arguments: PyTree) -> PyTree:
            group = min(GROUP, size) if profile.together else None
            return lax.map(lambda own: function(*own), arguments, batch_size=group)

        results = on_any_platform(each, jax.tree.map(batched, arguments, tuple(is_batched)))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def map_rows(function: Callable[[PyTree], Answer], rows: PyTree, bytes_a_row: int) -> Answer:
    """`function` of each row, on as many at once as the device's memory allows."""

    def mapped(profile: DeviceProfile, rows: PyTree) -> Answer:
        if (together := profile.batch_bytes // bytes_a_row) >= len(jax.tree.leaves(rows)[0]):
            return jax.vmap(function)(rows)
        return lax.map(function, rows, batch_size=together or None)

    return on_any_platform(mapped, rows)


def map_searches(function: Callable[[PyTree], Answer], rows: PyTree, bytes_a_row: int) -> Answer:
    """`map_rows` for a function that loops for as long as its row needs.

    Side by side, all rows go on for as long as the slowest, so a CPU takes them one by one.
    """

    def mapped(profile: DeviceProfile, rows: PyTree) -> Answer:
        return (
            map_rows(function, rows, bytes_a_row) if profile.together else lax.map(function, rows)
        )

    return on_any_platform(mapped, rows)
