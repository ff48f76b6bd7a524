"""Frozen dataclasses that are pytrees: numbers are leaves, sizes are static."""

import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from pmab_jax.core.checks import REAL, Domain


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that sets shapes. It must be hashable, and a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


def parameter(default: Any = dataclasses.MISSING, domain: Domain = REAL) -> Any:
    """A number that is checked against `domain`, and can be traced, swept and tuned."""
    return dataclasses.field(default=default, metadata={"domain": domain})


@dataclass_transform(frozen_default=True)
class Pytree:
    """Each subclass becomes a frozen dataclass and is registered with JAX."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Pytree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(sizes: tuple[Any, ...], children: Any) -> Pytree:
            # No checks here: JAX rebuilds nodes around tracers, gradients and axis numbers.
            node = object.__new__(cls)
            vars(node).update(zip(fixed + leaves, (*sizes, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked as a new one would be."""
        return dataclasses.replace(self, **changes)


def domains(node: Any) -> dict[str, Domain]:
    """The fields that were declared with `parameter`."""
    fields = dataclasses.fields(node)
    return {field.name: field.metadata["domain"] for field in fields if "domain" in field.metadata}


def with_fields(node: Any, **changes: Any) -> Any:
    """A copy with some fields changed and nothing checked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy
