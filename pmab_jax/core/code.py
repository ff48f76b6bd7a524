"""What a class is: the operations that its methods perform, whatever it is called.

JAX keeps a compiled program for as long as a class keeps its name, though a global that it reads
may have changed. So methods from outside this package are traced at every call. The digest of that
trace keys the programs in memory, and tells folders, checkpoints and workers which code they hold.
"""

import contextlib
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import PyTree

from pmab_jax.core.checks import is_traced
from pmab_jax.core.pytree import Pytree, parts_of
from pmab_jax.core.streams import raw_numbers

_PACKAGE = str(Path(__file__).parents[1])
_CALLBACKS = ("pure_callback", "buffer_callback", "ffi_call")
# Its value is part of the key of every cache in JAX, those of `lax.cond` and `jit` included.
_CONTEXT = jax.make_user_context(None)


class Code(NamedTuple):
    """Empty where all the methods are this package's own.

    Attributes:
        digest: of the traced operations and all that they capture. It is the same on any device.
        unknown: a token that matches no other, where the trace does not show all that the code
            does, as behind a callback.
        is_traced: whether it captures a traced value, and so belongs to the caller's own trace.
    """

    digest: str = ""
    unknown: str = ""
    is_traced: bool = False

    def plus(self, other: "Code") -> "Code":
        return Code(
            self.digest + other.digest,
            self.unknown + other.unknown,
            self.is_traced or other.is_traced,
        )

    def in_use(self) -> contextlib.AbstractContextManager[object]:
        """Within it, JAX reuses only what it traced for this very code."""
        return _CONTEXT(self) if any(self) else contextlib.nullcontext()


def has_own_code(node: Pytree) -> bool:
    """Whether a method of it, or of a part, was written or patched outside this package."""
    return has_own_methods(node) or any(map(has_own_code, parts_of(node).values()))


def has_own_methods(node: Pytree) -> bool:
    members = (pair for cls in type(node).__mro__[:-1] for pair in vars(cls).items())
    return any(is_own(member) for name, member in members if not name.startswith("__"))


def is_own(member: object) -> bool:
    """Whether a class's member is a method from outside this package, whatever it is called."""
    for wrapped in ("fget", "__func__", "func"):  # as by property or classmethod
        member = getattr(member, wrapped, member)
    place = getattr(getattr(member, "__code__", None), "co_filename", "")
    return callable(member) and not place.startswith(_PACKAGE)


@functools.cache
def any_pull() -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shapes of a key, a step, an arm and a reward, to trace a method with."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return key, *(jax.ShapeDtypeStruct((), kind) for kind in (np.int32, np.int32, np.float32))


def untraced_code(node: Pytree) -> Code:
    """For work that is cheaper to trace again than to recognise."""
    return Code(unknown=uuid.uuid4().hex) if has_own_code(node) else Code()


def traced_code(use: Callable[..., PyTree], node: Pytree, *arguments: PyTree) -> Code:
    """The code that `use(node, *arguments)` runs now, if `node` has any of its own."""
    is_own_code = has_own_code(node)
    return function_code(type(node).__name__, use, node, *arguments) if is_own_code else Code()


def function_code(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> Code:
    fresh = Code(unknown=uuid.uuid4().hex)
    with fresh.in_use():
        facts = list(_facts(jax.make_jaxpr(lambda *given: function(*given))(*arguments)))
    names = {fact for fact in facts if isinstance(fact, str)}
    if "io_callback" in names:
        raise ValueError(
            f"{name} uses io_callback, which would also see the padding of a batch, and so some "
            "steps twice. Return what you need from report(state), or use record=True."
        )
    if captured := [fact for fact in facts if is_traced(fact)]:
        _refuse_derivative(name, captured)
    is_known = names.isdisjoint(_CALLBACKS) and not captured
    digest = hashlib.sha256()
    for fact in facts:
        is_text = isinstance(fact, str) or is_traced(fact)
        digest.update(f"{fact}\n".encode() if is_text else raw_numbers(fact).tobytes())
    return Code(digest.hexdigest()[:16], "" if is_known else fresh.unknown, bool(captured))


def code_in_use() -> Code:
    return _CONTEXT.value or Code()


def _refuse_derivative(name: str, captured: list[jax.Array]) -> None:
    def refuse(*_: object) -> NoReturn:
        raise ValueError(
            f"{name} captures a value that is being differentiated, whose effect would be missed: "
            "make it a field of the policy or the bandit, or use jax.lax.stop_gradient."
        )

    watched = jax.custom_jvp(lambda values: values)
    watched.defjvp(refuse)
    watched(captured)


def _facts(part: PyTree) -> Iterator[PyTree]:
    """Text and arrays that say what a jaxpr, or one of an operation's parameters, computes."""
    if hasattr(part, "consts") or isinstance(part, Jaxpr):
        yield from getattr(part, "consts", ())
        yield from _operations(getattr(part, "jaxpr", part))
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _facts(item)
    elif isinstance(part, np.ndarray | jax.Array):
        yield part
    elif " at 0x" not in (text := repr(part)):  # an address differs between processes
        yield text


def _operations(jaxpr: Jaxpr) -> Iterator[PyTree]:
    numbers = {x: number for number, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: PyTree) -> Iterator[PyTree]:
        for x in atoms:
            yield from (x.aval.str_short(), x.val if isinstance(x, Literal) else str(numbers[x]))

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        yield from _facts([x for name, x in sorted(equation.params.items()) if name != "name"])
        for result in equation.outvars:
            numbers[result] = len(numbers)
    yield from operands(jaxpr.outvars)
