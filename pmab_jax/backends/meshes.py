"""Running a computation that knows nothing of meshes, on inputs that may be sharded.

Two of JAX's switches have no public name. They are imported only where there is a mesh.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Answer = TypeVar("Answer")


def on_each_shard(
    function: Callable[..., Answer], leaves: Sequence[Array], is_split: Sequence[bool] = ()
) -> Answer:
    """`function(*leaves)`, with each device on its own.

    The marked leaves and the answer have a first axis of independent work, which devices share out
    if it divides evenly. Otherwise each does all of it.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    meshes = [jax.sharding.get_abstract_mesh(), *(x.mesh for x in shardings)]
    mesh = next((x for x in meshes if not x.empty), meshes[0])
    free = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    if not free:
        return _in_shard_map(function, leaves) if mesh.manual_axes else function(*leaves)
    from jax._src.core import remove_explicit_mesh_axis_names

    split = [place for place, mark in enumerate(is_split) if mark]
    divides = split and len(leaves[split[0]]) % math.prod(mesh.shape[x] for x in free) == 0
    shared = PartitionSpec(free) if divides else PartitionSpec()
    specs = tuple(shared if place in split else PartitionSpec() for place in range(len(leaves)))
    given = [_laid_out(leaf, mesh, spec) for leaf, spec in zip(leaves, specs, strict=True)]
    options: dict[str, Any] = {"mesh": mesh, "axis_names": set(free), "check_vma": False}
    with remove_explicit_mesh_axis_names(free):  # which a `vmap` reserves, even in a batching rule
        answer = jax.shard_map(function, in_specs=specs, out_specs=shared, **options)(*given)
    first = PartitionSpec(*shardings[split[0]].spec[:1]) if split else PartitionSpec()
    return jax.tree.map(lambda x: _laid_out(x, mesh, first), answer)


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
        answer = jax.jit(function)(*leaves)
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(set(varying) - jax.typeof(x).mat.varying), to="varying"),
        answer,
    )
