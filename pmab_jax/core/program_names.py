"""Naming a compiled program by all that decides its machine code, so that none is ever stale."""

import functools
import hashlib
import os
import platform
import re
import sys
import time
import types
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
import numpy as np

from pmab_jax.core.identity import digest, is_in_library
from pmab_jax.core.streams import raw_numbers

PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
_TRACED = re.compile(
    r"pmab_jax\.(core|protocols|bandits|periods|paper|policies|engine|gradients|live|logs\.replay)"
)
_IMMUTABLE = (int, float, str, tuple, range)
ENTRY_FORMAT = 2  # raised when entries are written otherwise, so that older ones are passed over
_PLAIN = (type(None), bool, int, float, str, jax.ShapeDtypeStruct)


class _NotBuiltInError(Exception):
    """Some of the code is a user's, and only tracing it can tell what it does now."""


def source_digest() -> str:
    """Changes with any release of this package, whether or not its version number does."""
    return _read_source()[0]


def full_text(lowered: jax.stages.Lowered) -> str:
    """A program's text, with the arrays that it captures, which a newer JAX keeps beside it."""
    text = lowered.as_text()
    count = text.partition("@main(")[2].partition("\n")[0].count("jax.const")
    captured = getattr(getattr(lowered, "_lowering", None), "const_args", ()) if count else ()
    if len(captured) != count:
        return text + "\nConstants that cannot be read are as unknown as a callback."
    return "\n".join(
        [text, *(hashlib.sha256(raw_numbers(x).tobytes()).hexdigest() for x in captured)]
    )


def name_from_text(text: str, device: jax.Device) -> str | None:
    """For a program that is traced already. None if it calls back into this process."""
    return None if "callback" in text else digest([text, _surroundings(device)])


def name_without_tracing(call: object, device: jax.Device) -> str | None:
    """None unless all the functions and classes in `call` are this package's, as it was written."""
    if not _read_source()[1]:
        return None
    try:
        return digest(
            [_described(call), source_digest(), "\n".join(_constants()), _surroundings(device)]
        )
    except _NotBuiltInError:
        return None


def _described(value: object) -> object:
    if type(value) in _PLAIN:
        return repr(value)
    if isinstance(value, tuple | list):
        kind = type(value)
        return [
            kind.__name__ if kind in (tuple, list) else _described(kind),
            *map(_described, value),
        ]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [_described(value.node_data()), _described(value.children())]
    if isinstance(value, type | types.FunctionType) and "<" not in value.__qualname__:
        is_container = value in (tuple, list, dict, type(None))
        if is_container or value.__module__.startswith("pmab_jax."):
            return f"{value.__module__}.{value.__qualname__}"
    raise _NotBuiltInError


def _constants() -> Iterator[str]:
    """The package's numbers as they are now, since a script may have patched them, or its code."""
    modules = sys.modules.copy()
    for name in sorted(filter(_TRACED.match, modules)):
        yield from _constants_in(modules[name], name)


def _constants_in(holder: object, module: str) -> Iterator[str]:
    members = _members(holder, module, tuple(map(id, vars(holder).copy().values())))
    yield members.fixed
    for name, value in members.mutable:
        if isinstance(value, type):
            yield from _constants_in(value, module)
        else:
            yield _written_out(name, value)


class _Members(NamedTuple):
    fixed: str
    mutable: list[tuple[str, object]]
    kept: dict[str, object]  # so that no id is used again


@functools.lru_cache(maxsize=1024)
def _members(holder: object, module: str, identities: tuple[int, ...]) -> _Members:
    """Describing thousands of them for every program would be most of the time to load one."""
    lines, mutable, kept = [], [], dict(vars(holder))
    for name, value in kept.items():
        if name.startswith("__") or value is _IMPORTED_AT:
            continue
        is_own_class = isinstance(value, type) and value.__module__ == module
        if isinstance(value, np.ndarray | dict) or (is_own_class and value is not holder):
            mutable.append((name, value))
        elif isinstance(value, _IMMUTABLE):
            lines.append(_written_out(name, value))
        elif callable(value) or isinstance(value, property | classmethod):
            origin = str(getattr(getattr(value, "fget", value), "__module__", None))
            if not (origin.startswith("pmab_jax.") or is_in_library(origin.partition(".")[0])):
                raise _NotBuiltInError
            lines.append(f"{name} {origin}.{getattr(value, '__qualname__', '')}")
    return _Members("\n".join(lines), mutable, kept)


def _written_out(name: str, value: object) -> str:
    text = repr(value.tolist() if isinstance(value, np.ndarray) else value)
    return f"{name} {re.sub(' at 0x[0-9a-f]+', '', text)}"


@functools.cache
def _read_source() -> tuple[str, bool]:
    """Its digest, and whether that is of the code that runs: no file is newer than the import."""
    paths = sorted(PACKAGE.rglob("*.py"))
    texts = [path.read_text(encoding="utf-8") for path in paths]
    return digest(texts)[:12], bool(paths) and max(x.stat().st_mtime for x in paths) < _IMPORTED_AT


def _surroundings(device: jax.Device) -> list[object]:
    settings = sorted(jax.config.values.items())
    return [
        [ENTRY_FORMAT, jax.__version__, jaxlib.__version__, np.__version__, sys.version],
        [(name, str(value)) for name, value in settings if "cache" not in name],
        os.environ.get("XLA_FLAGS", "").split(),
        [device.id, device.device_kind, device.client.platform_version, _processor()],
    ]


@functools.cache
def _processor() -> list[str]:
    """The machines of a cluster may share a home folder, and differ in their instructions."""
    try:
        facts = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    wanted = ("model", "cpu family", "flags", "Features", "CPU ")
    return [platform.machine(), *(line for line in facts.splitlines() if line.startswith(wanted))]
