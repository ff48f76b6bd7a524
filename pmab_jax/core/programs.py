"""`jax.jit` for the large programs, which are compiled once for all threads and later processes."""

import contextlib
import copy
import copyreg
import functools
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, Self, TypeVar, cast

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from pmab_jax.core import program_cache
from pmab_jax.core.checks import is_traced
from pmab_jax.core.compiler_options import Haste, Options, compiler_options
from pmab_jax.core.garbage import garbage_kept
from pmab_jax.core.program_names import full_text, name_from_text, name_without_tracing

Answer = TypeVar("Answer")

# Under these, `jax.jit` does more than run what it compiled.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")
LONGEST_TURN = 2.0  # seconds that a trace waits for another, which might be waiting for it
_tracing = threading.RLock()
_shape = functools.lru_cache(1024)(jax.ShapeDtypeStruct)  # every call needs dozens

# JAX 0.12.2 compares an array's default layout by identity, but pickles it as a copy. What a stored
# program returns would then match no other array, and `jax.grad` would fail. So it goes by name.
_layout = getattr(jax.core.ShapedArray((), np.float32), "layout", None)
if repr(_layout) == "AutoLayout":
    copyreg.pickle(type(_layout), repr)


@jax.tree_util.register_static
class _Version:
    """A program for one choice of static arguments, shapes, device and settings."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.tracing, self.compiling = threading.Lock(), threading.Lock()
        self.lowered: jax.stages.Lowered | None = None
        self.compiled: jax.stages.Compiled | None = None
        self.answer: PyTree = None  # the shapes of what it returns
        self.name: str | None = None  # on disk
        self.is_users = False  # if so it is always traced, and its answer's classes are not stored


class Program(Generic[Answer]):
    """A function of `static` hashable arguments, and then of pytrees of arrays.

    `haste` tells a CPU's compiler how quick to be, as `compiler_options` explains.
    """

    def __init__(self, function: Callable[..., Answer], static: int, haste: Haste = "none") -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._haste = function, static, haste
        self._jitted = jax.jit(function, static_argnums=range(static))
        # JAX traces this once for each version, so versions last just as long as its own programs
        # would: `jax.clear_caches` drops them, and every setting that matters tells them apart.
        self._versions = jax.jit(lambda x, *_: _Version(x), static_argnums=range(static + 3))

    def __call__(self, *arguments: PyTree) -> Answer:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if not is_plain_call(leaves):
            return self._jitted(*arguments)
        version = self._version(arguments[: self._static], leaves, structure)
        answer = self._compiled(version)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(version.answer), answer)

    def with_haste(self, haste: Haste) -> Self:
        """The same program, which shares with this one all that is compiled with equal options."""
        other = copy.copy(self)
        other._haste = haste
        return other

    def shapes(self, *arguments: PyTree) -> Answer:
        """The shapes of what a call would return. Arguments may be shapes too."""
        return self._traced(arguments).answer

    def is_compiled(self, *arguments: PyTree) -> bool:
        """Whether a call would need no compiling. It loads the program from disk, or traces it."""
        return self._traced(arguments).compiled is not None

    def compile(self, *arguments: PyTree) -> None:
        """Get ready for a call with arguments of these shapes."""
        self._compiled(self._traced(arguments))

    def _traced(self, arguments: tuple[PyTree, ...]) -> _Version:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        return self._version(arguments[: self._static], leaves, structure)

    def _version(
        self, fixed: tuple[object, ...], leaves: list[PyTree], structure: PyTreeDef
    ) -> _Version:
        shapes, device = tuple(map(_shape_of, leaves)), _default_device()
        options = compiler_options(self._haste, device)
        version = self._versions.eval_shape(options, device, (structure, shapes), *fixed)
        with version.tracing:
            if version.answer is None:
                self._load_or_trace(version, fixed, structure, shapes, device)
        return version

    def _load_or_trace(
        self,
        version: _Version,
        fixed: tuple[object, ...],
        structure: PyTreeDef,
        shapes: tuple[jax.ShapeDtypeStruct, ...],
        device: jax.Device,
    ) -> None:
        folder, answers = program_cache.usable_folder(), []
        call = (self._function, fixed, structure, shapes, version.options)
        version.name = name_without_tracing(call, device) if folder else None
        if loaded := _load(version.name, device):
            version.compiled, version.answer = loaded
            return

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            answer = self._function(*fixed, *jax.tree.unflatten(structure, leaves))
            answers.append(jax.tree.map(_shape_of, answer))
            return jax.tree.leaves(answer)

        flat.__name__ = self._function.__name__
        # Without its unused arguments, the text would not say which of them a program reads.
        with _turn_to_trace(), garbage_kept():
            version.lowered = jax.jit(flat, keep_unused=True).lower(*shapes)
        if folder and not version.name:
            version.name = name_from_text(f"{version.options}{full_text(version.lowered)}", device)
            version.is_users = True
            version.compiled, _ = _load(version.name, device) or (None, None)
        version.answer = answers[0]

    def _compiled(self, version: _Version) -> jax.stages.Compiled:
        with version.compiling:
            if version.compiled is None:
                lowered = cast(jax.stages.Lowered, version.lowered)
                version.compiled = lowered.compile(dict[str, Any](version.options))
                _store(version)
            version.lowered = None
        return version.compiled


def program(
    static: int, haste: Haste = "none"
) -> Callable[[Callable[..., Answer]], Program[Answer]]:
    """Make a `Program` of a function whose first `static` arguments are static."""
    return lambda function: Program(function, static, haste)


def remembered(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """Keep what `function` finds by tracing. For built-in classes, later processes know it too."""

    @functools.lru_cache(maxsize=256)
    def recall(*arguments: Hashable) -> Answer:
        folder = program_cache.usable_folder()
        name = name_without_tracing((function, arguments), _default_device()) if folder else None
        if not (folder and name):
            return function(*arguments)
        if content := program_cache.read_entry(folder, name):
            return pickle.loads(content)
        answer = function(*arguments)
        if not _uses_jaxs_cache():
            program_cache.write_entry(folder, name, pickle.dumps(answer))
        return answer

    return recall


def is_plain_call(arguments: PyTree) -> bool:
    """Whether nothing is being transformed or debugged, and all is on the default device."""
    arrays = [x for x in jax.tree.leaves(arguments) if not isinstance(x, np.ndarray)]
    if is_traced(arrays) or any(getattr(jax.config, name, False) for name in _DEBUGGING):
        return False
    here = {_default_device()}
    return all(x.devices() == here for x in arrays if isinstance(x, jax.Array))


@contextlib.contextmanager
def _turn_to_trace() -> Iterator[None]:
    """Threads share the GIL, so if they take turns the first can start compiling sooner."""
    is_held = _tracing.acquire(timeout=LONGEST_TURN)
    try:
        yield
    finally:
        if is_held:
            _tracing.release()


def _default_device() -> jax.Device:
    chosen = jax.default_device.value
    is_named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_named else chosen


def _shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
    if type(leaf) is np.ndarray:  # the usual case, for which `typeof` is slow
        return _shape(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), weak_type=False)
    kind = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return _shape(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _load(name: str | None, device: jax.Device) -> tuple[jax.stages.Compiled, PyTree] | None:
    folder = program_cache.usable_folder()
    if not (name and folder and (content := program_cache.read_entry(folder, name))):
        return None
    with contextlib.suppress(Exception):  # it is compiled and stored again
        (code, given, returned), answer = pickle.loads(content)
        load = serialize_executable.deserialize_and_load
        return load(code, given, returned, device.client, [device]), answer
    return None


def _uses_jaxs_cache() -> bool:
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _store(version: _Version) -> None:
    folder = program_cache.usable_folder()
    # What JAX's own cache hands out loses its machine code when it is stored a second time.
    if not (version.name and folder) or _uses_jaxs_cache():
        return
    with contextlib.suppress(Exception):  # not every program or device allows it
        parts = serialize_executable.serialize(cast(jax.stages.Compiled, version.compiled))
        content = pickle.dumps((parts, None if version.is_users else version.answer))
        program_cache.write_entry(folder, version.name, content)
