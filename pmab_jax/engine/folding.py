"""All the runs of a traced simulation. A `vmap` over it adds runs, as a sweep's grid points do.

JAX's own batching would put the new axis before that of the runs, which is up to 50 times slower.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.tree_util import PyTreeDef

from pmab_jax.backends.devices import DeviceProfile, on_any_platform
from pmab_jax.backends.meshes import on_each_shard
from pmab_jax.core.arrays import iota
from pmab_jax.core.streams import PointKeys
from pmab_jax.core.types import Key
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Request, Sizes, are_valid, is_small
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.schedules.playing import Loop
from pmab_jax.engine.staged import Pipeline
from pmab_jax.engine.stepping import step_runs

CACHED_RUNS = 1024  # that a CPU steps side by side


class _Points(NamedTuple):
    """Some simulations of one size. Their leaves are the key's words, and those of the nodes."""

    sizes: Sizes
    loops: tuple[Loop, ...]
    structure: PyTreeDef
    by_point: tuple[bool, ...]  # which leaves have a first axis of points; the key's always has


def play_folded(key: Key, request: Request, loops: tuple[Loop, ...]) -> Outcome:
    leaves, structure = request.flat
    points = _Points(request.sizes, loops, structure, (True, *[False] * len(leaves)))
    # A batching rule cannot follow what a method captures.
    play = _play if request.plan.code.is_traced else _foldable
    outcome = play(points, jax.random.key_data(key)[None], *map(jnp.asarray, leaves))
    return jax.tree.map(lambda x: x[0], outcome)


def _foldable(points: _Points, *leaves: Array) -> Outcome:
    play = custom_vmap(functools.partial(_play, points))

    @play.def_vmap
    def fold(size: int, is_batched: list[bool], *leaves: Array) -> tuple[Outcome, Outcome]:
        count = leaves[0].shape[-2]
        by_point = tuple(map(max, points.by_point, is_batched))

        def merged(*leaves: Array) -> Outcome:
            own = next(len(x) for x, flag in zip(leaves, is_batched, strict=True) if flag)
            flat = map(functools.partial(_merge, own, count), leaves, is_batched, points.by_point)
            outcome = _foldable(points._replace(by_point=by_point), *flat)
            return jax.tree.map(lambda x: x.reshape(own, count, *x.shape[1:]), outcome)

        outcome = on_each_shard(merged, leaves, is_batched)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return play(*leaves)


def _merge(size: int, count: int, leaf: Array, is_batched: bool, by_point: bool) -> Array:
    if not (is_batched or by_point):
        return leaf
    leaf = leaf if is_batched else leaf[None]
    leaf = leaf if by_point else leaf[:, None]
    return lax.collapse(jnp.broadcast_to(leaf, (size, count, *leaf.shape[2:])), 0, 2)


def _play(points: _Points, *leaves: Array) -> Outcome:
    """Outcomes with first axes of points and runs."""
    if len(leaves[0]) == 1 or all(
        is_small(x, len(x)) for x, mark in zip(leaves, points.by_point, strict=True) if mark
    ):
        return on_each_shard(_on_platform(points), leaves)

    def play_point(index: Array) -> Outcome:  # since each run would copy its point's large array
        own = (
            x[index][None] if mark else x for x, mark in zip(leaves, points.by_point, strict=True)
        )
        return jax.tree.map(lambda x: x[0], _play(points, *own))

    return lax.map(play_point, iota(len(leaves[0])))


def _on_platform(points: _Points) -> Callable[..., Outcome]:
    return functools.partial(on_any_platform, functools.partial(_play_rows, points))


def _play_rows(points: _Points, profile: DeviceProfile, words: Array, *leaves: Array) -> Outcome:
    """Row i is run i // count of point i % count, so every leaf's first axis is cycled through."""
    sizes, count, key = points.sizes, len(words), PointKeys(words)
    rows, cycled, by_run = sizes.runs * count, [], []
    for leaf, by_point, by_instance in zip(leaves, points.by_point[1:], sizes.by_run, strict=True):
        if by_instance:
            table = leaf if by_point else jnp.broadcast_to(leaf, (count, *leaf.shape))
            leaf = lax.collapse(table.swapaxes(0, 1), 0, 2)
        elif by_point and count == 1:
            leaf, by_point = leaf[0], False
        cycled.append(leaf)
        by_run.append(by_point or by_instance)
    nodes = jax.tree.unflatten(points.structure, cycled)
    request = sizes._replace(runs=rows, by_run=tuple(by_run)).with_nodes(nodes)

    def step(numbers: Array) -> Outcome:
        return step_runs(profile, sizes.plan, key, RunInputs.of(request, numbers), len(numbers))  # type: ignore[arg-type]

    if sizes.plan.loop != "step":
        outcome = Pipeline(profile, key, [request], range(rows), rows).play(points.loops).outcomes  # type: ignore[arg-type]
        valid = RunInputs.of(request, iota(rows)).each(
            functools.partial(are_valid, plan=sizes.plan)
        )
        outcome = outcome.nan_unless(valid)
    elif profile.together or rows <= CACHED_RUNS:
        outcome = step(iota(rows))
    else:
        batches = math.ceil(rows / CACHED_RUNS)
        numbers = np.arange(batches * math.ceil(rows / batches), dtype=np.int32) % rows
        outcome = lax.map(step, numbers.reshape(batches, -1))
        outcome = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:rows], outcome)
    return jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]).swapaxes(0, 1), outcome)
