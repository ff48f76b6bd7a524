"""`jax.jit` for the large programs, which are compiled once for all threads and later processes."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from pmab_jax.backends import program_cache
from pmab_jax.backends.devices import Options, default_device, profile_for
from pmab_jax.core.checks import is_traced
from pmab_jax.core.code import code_in_use

Answer = TypeVar("Answer")

# Under these, `jax.jit` does more than run what it compiled.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")
_shape = functools.lru_cache(1024)(jax.ShapeDtypeStruct)  # every call needs dozens


@jax.tree_util.register_static
class _Version:
    """A program for one choice of static arguments, shapes, device and settings."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: jax.stages.Compiled | None = None
        self.answer: PyTreeDef | None = None


class Program(Generic[Answer]):
    """A function of `static` hashable arguments, and then of pytrees of arrays."""

    def __init__(self, function: Callable[..., Answer], static: int) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static
        self._jitted = jax.jit(function, static_argnums=range(static))
        # JAX traces this once for each version, so versions last just as long as its own programs
        # would: `jax.clear_caches` drops them, and every setting that matters tells them apart.
        self._versions = jax.jit(lambda *_: _Version(), static_argnums=range(static + 3))

    def __call__(self, *arguments: PyTree) -> Answer:
        fixed = arguments[: self._static]
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if not _is_plain_call(leaves):
            return self._jitted(*arguments)
        shapes, device = tuple(map(_shape_of, leaves)), default_device()
        options = profile_for(device).compiler_options
        version = self._versions.eval_shape(options, device, (structure, shapes), *fixed)

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            answer = self._function(*fixed, *jax.tree.unflatten(structure, leaves))
            flat_answer, version.answer = jax.tree.flatten(answer)
            return flat_answer

        with version.lock:
            if version.compiled is None:
                flat.__name__ = self._function.__name__
                # Without its unused arguments, the text would not say which of them it reads.
                lowered = jax.jit(flat, keep_unused=True).lower(*shapes)
                version.compiled = _loaded_or_compiled(lowered, options, device)
        moved = (jax.device_put(x, device) if _is_elsewhere(x, device) else x for x in leaves)
        return jax.tree.unflatten(cast(PyTreeDef, version.answer), version.compiled(*moved))


def program(static: int) -> Callable[[Callable[..., Answer]], Program[Answer]]:
    """Make a `Program` of a function whose first `static` arguments are static."""
    return lambda function: Program(function, static)


def _is_plain_call(leaves: list[PyTree]) -> bool:
    """Whether nothing is being transformed or debugged, and nothing lies on several devices."""
    arrays = [x for x in leaves if isinstance(x, jax.Array)]
    if is_traced(arrays) or code_in_use().is_traced:
        return False
    if any(getattr(jax.config, name, False) for name in _DEBUGGING):
        return False
    return all(len(x.devices()) == 1 for x in arrays)


def _is_elsewhere(leaf: PyTree, device: jax.Device) -> bool:
    return (
        type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) and leaf.devices() != {device}
    )


def _shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
    if type(leaf) is np.ndarray:  # the usual case, for which `typeof` is slow
        return _shape(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), weak_type=False)
    kind = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return _shape(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _loaded_or_compiled(
    lowered: jax.stages.Lowered, options: Options, device: jax.Device
) -> jax.stages.Compiled:
    flags = os.environ.get("XLA_FLAGS", "")  # a user's own choices come first
    options = tuple(option for option in options if option[0] not in flags)
    name = program_cache.entry_name(lowered, options, device)
    if (compiled := program_cache.load(name, device)) is None:
        compiled = _compiled(lowered, options)
        program_cache.store(name, compiled)
    return compiled


def _compiled(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    try:
        return lowered.compile(dict(options))  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:  # a newer XLA may have dropped an option
        known = tuple(option for option in options if option[0] not in str(error))
        if known == options:
            raise
        return _compiled(lowered, known)
