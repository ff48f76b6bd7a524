"""Checks of users' input that also hold under `jit`, where some values are not yet known."""

import contextlib
import difflib
import functools
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from pmab_jax.core.types import Values

MAX_HORIZON = 2_000_000_000  # steps are int32
MAX_ARMS = 1_000_000  # where a count alone makes them: in an agent or a family
MAX_PERIOD = 32_768  # the product of two periods must fit in int32
SCALARS = (float, int)
KNOWN = (np.ndarray, *SCALARS, np.generic)  # a sweep asks of millions, so these go first
# Whether a rule holds, which may be traced, and what to say if it does not.
Constraint = tuple[Values | np.bool_ | bool, Callable[[], str]]


def is_traced(tree: PyTree) -> bool:
    if isinstance(tree, KNOWN):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: PyTree) -> ModuleType:
    """NumPy, which compiles nothing and keeps values known, unless one of them is traced."""
    return jax.numpy if is_traced(values) else np


def whole_number(name: str, value: object, low: int = 1, high: int = 2**31 - 1) -> int:
    """`value` as an int; 1e6 is welcome, 2.5 is not."""
    if type(value) is int and low <= value <= high:
        return value
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes, so it cannot be traced: pass a Python int.")
    number = np.asarray(value)
    is_number = number.ndim == 0 and number.dtype.kind in "iuf"
    if not (is_number and low <= float(number) <= high and float(number).is_integer()):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r}.")
    return int(number)


def period_tuple(periods: ArrayLike) -> tuple[int, ...]:
    if is_traced(periods):
        raise ValueError("periods set array shapes, so they cannot be traced: pass Python ints.")
    if np.ndim(periods) != 1 or np.size(periods) == 0:
        raise ValueError(f"periods must list one period an arm, such as (2, 7); got {periods!r}.")
    return tuple(
        whole_number("each period", period, high=MAX_PERIOD)
        for period in np.asarray(periods, object)
    )


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a misspelt name, with the nearest right one."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    choices = ", ".join(by_lower.values()) or "none"
    return ValueError(f"Unknown {kind} {name!r}.{hint} The choices are: {choices}.")


def enforce(constraints: Iterable[Constraint]) -> None:
    """Raise a ValueError for the first that is broken. One that JAX evaluated counts as traced."""
    for holds, message in constraints:
        if holds is not True and not isinstance(holds, jax.Array) and not np.all(holds):
            raise ValueError(message())


def all_hold(constraints: Iterable[Constraint]) -> jax.Array:
    """`enforce` for traced values, which cannot raise."""
    return jax.numpy.stack([True, *(jax.numpy.all(holds) for holds, _ in constraints)]).all()


def known(value: ArrayLike) -> Values:
    """In NumPy unless it is traced, so that arithmetic on it stays known under `jit`."""
    return value if is_traced(value) else np.asarray(value)  # type: ignore[return-value]


@contextlib.contextmanager
def eagerly(*inputs: PyTree) -> Iterator[None]:
    """Within it, what follows from known `inputs` stays known, under `jit` and `shard_map` too."""
    if is_traced(inputs) and not jax.sharding.get_abstract_mesh().empty:
        yield  # they need the mesh, and JAX cannot evaluate a constant on it
        return
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(no_mesh):
        yield


class Domain(NamedTuple):
    """The values that a numeric parameter may take."""

    description: str
    low: float = -np.inf
    high: float = np.inf
    closed: bool = False
    whole: bool = False

    def contains(self, value: Values) -> Values:
        inside = (value > self.low) & (value < self.high)
        if self.closed:
            is_finite = (value > -np.inf) & (value < np.inf)
            inside = inside | (((value == self.low) | (value == self.high)) & is_finite)
        return inside & (value.round() == value) if self.whole else inside

    def constraint(self, name: str, value: object) -> Constraint:
        holds = (_holds_for_number if isinstance(value, SCALARS) else _holds)(self, value)
        return holds, lambda: f"{name} must be {self.description}; got {value!r}."

    def check(self, name: str, value: object) -> None:
        """None passes."""
        if value is not None and not is_traced(value):
            enforce([self.constraint(name, value)])


def _holds(domain: Domain, value: object) -> Values | bool:
    if is_traced(value):
        return domain.contains(jax.numpy.asarray(value).astype(np.float32))
    numbers = np.asarray(value)
    return numbers.dtype.kind in "iuf" and bool(domain.contains(numbers).all())


# A grid has each value at many points.
_holds_for_number = functools.lru_cache(maxsize=4096, typed=True)(_holds)


def interval(low: float, high: float, closed: bool, whole: bool) -> Domain:
    if not low < high:
        raise ValueError(f"high must be above low; got low={low!r} and high={high!r}.")
    words = ("at least", "at most") if closed else ("above", "below")
    bounds = [f"{word} {x:g}" for word, x in zip(words, (low, high), strict=True) if np.isfinite(x)]
    kind = "a whole number" if whole else "a finite number"
    return Domain(" ".join([kind, " and ".join(bounds)]).strip(), low, high, closed, whole)


REAL = Domain("a finite number")
LEVEL = Domain("a finite number, in the rewards' units")
POSITIVE = Domain("a finite number above 0", low=0)
NON_NEGATIVE = Domain("a finite number, 0 or more", low=0, closed=True)
OPEN_UNIT = Domain("strictly between 0 and 1", low=0, high=1)
UNIT = Domain("from 0 to 1", low=0, high=1, closed=True)
COUNT = Domain("a whole number, 1 or more", low=1, closed=True, whole=True)
