"""Joining instances into a batch."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from pmab_jax.core.arrays import as_input, host_floats, on_device
from pmab_jax.core.checks import array_module, eagerly, is_traced
from pmab_jax.core.pytree import field_names, is_numeric, is_real, static, with_fields
from pmab_jax.core.types import Arm, Key, Step
from pmab_jax.protocols.bandit import Bandit, check_is_bandit, each_instance

Kind = TypeVar("Kind", bound=Bandit)


def stack(bandits: Sequence[Kind]) -> Kind:
    """Join instances of any one class into a batch, whose run i plays instance `i % instances`.

    Args:
        bandits: a list of single instances. Their numbers and arrays may differ, but not their
            static fields. Shapes may differ only in the built-in classes' periods and waves.

    Returns:
        The batch. Each of its arrays has a first axis of instances.

    Raises:
        ValueError: if they differ in class, number of arms, noise, a static field or a shape.

    Example:
        >>> import pmab_jax as pm
        >>> tables = [[[0.9, 0.1]] * 50, [[0.2, 0.8]] * 50]
        >>> pm.stack([pm.ReplayBandit.from_means(table, 0.1) for table in tables]).instances
        2
    """
    bandits = [bandits] if isinstance(bandits, Bandit) else list(bandits)  # type: ignore[list-item]
    for bandit in bandits:
        check_is_bandit(bandit)
    if len({(type(b), b.noise_kind(), b.instances) for b in bandits}) != 1 or bandits[0].instances:
        raise ValueError("Stack one or more single bandits, of one class and with one noise.")
    first, xp = bandits[0], array_module(bandits)
    padding = getattr(first, "_padding", None)
    if padding is not None and len({bandit.arms for bandit in bandits}) > 1:
        raise ValueError("Stack bandits with equal numbers of arms.")
    sigmas = xp.broadcast_arrays(*(host_floats(bandit.sigma) for bandit in bandits))
    fields: dict[str, Any] = {"sigma": on_device(xp.stack(sigmas))}
    for field in dataclasses.fields(first):
        values = [getattr(bandit, field.name) for bandit in bandits]
        if field.name == "sigma_estimated":
            fields[field.name] = any(values)
        elif field.metadata.get("static"):
            if any(value != values[0] for value in values):
                raise ValueError(f"The static field {field.name} differs: stack only equal ones.")
            fields[field.name] = values[0]
        elif field.name != "sigma":
            fields[field.name] = _stacked(field.name, values, (padding or {}).get(field.name))
    if padding is not None:
        return with_fields(first, **fields)
    batch = object.__new__(_batch_class(type(first)))  # type: ignore[arg-type]
    vars(batch).update(fields, sigma_is_by_arm=fields["sigma"].ndim > 1)
    return batch


def _stacked(name: str, values: list[PyTree], filler: float | None) -> PyTree:
    """`filler` lengthens a short last axis."""

    def join(*leaves: PyTree) -> PyTree:
        if not is_numeric(leaves[0]) and len(set(leaves)) == 1:  # such as a network's activation
            return leaves[0]
        xp, arrays = array_module(leaves), [as_input(leaf) for leaf in leaves]
        if filler is not None:
            longest, kept = max(x.shape[-1] for x in arrays), [(0, 0)] * (arrays[0].ndim - 1)
            margins = [[*kept, (0, longest - x.shape[-1])] for x in arrays]
            arrays = [xp.pad(*x, constant_values=filler) for x in zip(arrays, margins, strict=True)]
        table = xp.stack(arrays)
        return on_device(table) if is_real(table) else table.astype(jnp.result_type(table))

    try:
        return jax.tree.map(join, *values)
    except (ValueError, TypeError):
        raise ValueError(
            f"The field {name} must hold numbers or arrays of one shape in every instance."
        ) from None


class _Batch(Bandit):
    """Goes before a class that was written for one instance. Its size is read from sigma."""

    sigma_is_by_arm: bool = static(False, kw_only=True)
    _single: ClassVar[type[Bandit]]

    def __post_init__(self) -> None:
        for index in range(0 if is_traced(self) else self.instances or 1):
            self.instance(index).__post_init__()

    @property
    def instances(self) -> int | None:
        return len(self.sigma) if np.ndim(self.sigma) > self.sigma_is_by_arm else None

    def instance(self, index: int | Array) -> Self:
        own, single = super().instance(index), object.__new__(self._single)
        vars(single).update({name: getattr(own, name) for name in field_names(single)})
        return single  # type: ignore[return-value]

    def replace(self, **changes: Any) -> Self:
        for name in changes.keys() & set(field_names(self)) - {"sigma"}:
            if not self.__dataclass_fields__[name].metadata.get("static"):
                changes[name] = _for_each_instance(name, getattr(self, name), changes[name])
        if "sigma" in changes:
            sigma = self._checked_sigma(changes["sigma"])
            changes |= {"sigma": sigma, "sigma_is_by_arm": np.ndim(sigma) > 1}
        return dataclasses.replace(self, **changes)

    def check(self, horizon: int | None = None) -> None:
        """The instances were checked as they were made, and have the same shapes."""
        self._single.check(self.instance(0) if self.instances else self, horizon)

    def mean(self, t: Step) -> Array:
        return self._in_each(lambda own: own.mean(t), super())

    def means_at(self, steps: Array) -> Array:
        return self._in_each(lambda own: own.means_at(steps), super())

    def draw(self, key: Key, t: Step, arm: Arm) -> Array:
        if self.instances is None:
            return super().draw(key, t, arm)
        keys, arms = jax.random.split(key, self.instances), jnp.full(self.instances, arm)
        return each_instance(self, lambda own, key, arm: own.draw(key, t, arm), keys, arms)

    def repeats_every(self) -> Array | None:
        def periods(own: Bandit) -> Array | None:
            given = own.repeats_every()
            return None if given is None else jnp.broadcast_to(jnp.asarray(given), self.arms)

        with eagerly(self):
            return self._in_each(periods, super())

    def _in_each(self, function: Callable[[Any], PyTree], single: object) -> PyTree:
        return function(single) if self.instances is None else each_instance(self, function)


@functools.cache
def _batch_class(single: type[Kind]) -> type[Kind]:
    names = {"__module__": single.__module__, "__qualname__": f"stack({single.__qualname__})"}
    return type(single.__name__, (_Batch, single), {**names, "_single": single})


def _for_each_instance(name: str, former: PyTree, given: PyTree) -> PyTree:
    def spread(old: Array, new: PyTree) -> PyTree:
        if np.shape(new) not in (old.shape, old.shape[1:]):
            raise ValueError(
                f"{name} must have the shape {old.shape[1:]}, or {old.shape} to differ by "
                f"instance; got {np.shape(new)}."
            )
        return array_module(new).broadcast_to(as_input(new), old.shape)

    return jax.tree.map(spread, former, given)
