"""Running a computation that knows nothing of meshes, on inputs that may be sharded.

Two of JAX's switches have no public name. They are imported only where there is a mesh.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from pmab_jax.core.pytree import with_leaves_at

Answer = TypeVar("Answer")


def on_any_mesh(function: Callable[..., Answer], *arguments: PyTree) -> Answer:
    """`on_each_shard` for pytrees. Only a `vmap` is shared out, and NumPy's arrays stay known."""
    leaves = jax.tree.leaves(arguments)
    arrays = {place: x for place, x in enumerate(leaves) if isinstance(x, Array)}

    def with_arrays(*given: Array) -> Answer:
        return function(*with_leaves_at(arguments, dict(zip(arrays, given, strict=True))))

    if not _free_axes(_mesh_of([*arrays.values()])):
        return on_each_shard(with_arrays, [*arrays.values()])
    play = custom_vmap(lambda *given: on_each_shard(with_arrays, given))

    @play.def_vmap
    def split(size: int, is_batched: list[bool], *given: Array) -> tuple[Answer, Answer]:
        mapped = jax.vmap(with_arrays, [0 if mark else None for mark in is_batched])
        answer = on_each_shard(mapped, given, is_batched)
        return answer, jax.tree.map(lambda _: True, answer)

    return play(*arrays.values())


def on_each_shard(
    function: Callable[..., Answer], leaves: Sequence[Array], is_split: Sequence[bool] = ()
) -> Answer:
    """`function(*leaves)`, with each device on its own.

    The marked leaves and the answer have a first axis of independent work, which devices share out
    if it divides evenly. Otherwise each does all of it.
    """
    mesh = _mesh_of(leaves)
    if not (free := _free_axes(mesh)):
        return _in_shard_map(function, leaves) if mesh.manual_axes else function(*leaves)
    from jax._src.core import remove_explicit_mesh_axis_names

    split = [place for place, mark in enumerate(is_split) if mark]
    divides = split and len(leaves[split[0]]) % math.prod(mesh.shape[x] for x in free) == 0
    shared = PartitionSpec(free) if divides else PartitionSpec()
    specs = tuple(shared if place in split else PartitionSpec() for place in range(len(leaves)))
    given = [_laid_out(leaf, mesh, spec) for leaf, spec in zip(leaves, specs, strict=True)]
    options: dict[str, Any] = {"mesh": mesh, "axis_names": set(free), "check_vma": False}
    with remove_explicit_mesh_axis_names(free):  # which a `vmap` reserves, even in a batching rule
        sharded = jax.shard_map(jax.jit(function), in_specs=specs, out_specs=shared, **options)
        answer = sharded(*given)
    first = PartitionSpec(*(jax.typeof(leaves[split[0]]).sharding.spec[:1] if split else ()))
    return jax.tree.map(lambda x: _laid_out(x, mesh, first), answer)


def _mesh_of(leaves: Sequence[Array]) -> AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _free_axes(mesh: AbstractMesh) -> tuple[str, ...]:
    return tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)


def _laid_out(leaf: Array, mesh: AbstractMesh, spec: PartitionSpec) -> Array:
    """Only an explicit axis is part of an array's type. XLA moves data along the others."""
    names = spec[0] if spec and isinstance(spec[0], tuple) else tuple(spec)
    explicit = tuple(name for name in names if name in mesh.explicit_axes)
    layout = NamedSharding(mesh, PartitionSpec(explicit) if explicit else PartitionSpec())
    return jax.sharding.reshard(leaf, layout) if mesh.explicit_axes else leaf


def _in_shard_map(function: Callable[..., Answer], leaves: Sequence[Array]) -> Answer:
    """There a loop's first carry must be marked as varying by device, in a user's loops too.

    So the marks are turned off inside, and put on the answer.
    """
    from jax._src.config import _check_vma

    varying = tuple({name for leaf in leaves for name in jax.typeof(leaf).mat.varying})
    with _check_vma(False):
        answer = jax.jit(function)(*(leaf[None][0] for leaf in leaves))  # a copy has no mark
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(set(varying) - jax.typeof(x).mat.varying), to="varying"),
        answer,
    )
