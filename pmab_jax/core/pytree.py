"""Frozen dataclasses that are pytrees: numbers are leaves, sizes are static."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from pmab_jax.core.checks import SCALARS, Constraint, Domain, eagerly, interval

Node = TypeVar("Node", bound="Pytree")
Entry = TypeVar("Entry")
_PLAIN = {type(None), np.ndarray, *SCALARS}  # exact types that cannot hold code


def static(default: object = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """Declare a field that sets shapes. It must be hashable, and a new value compiles again.

    Args:
        default: its default value. Left out, the field must be given.
        kw_only: whether it can be passed only by name. Default False.

    Returns:
        A dataclass field.
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def parameter(
    default: object = dataclasses.MISSING,
    domain: Domain | None = None,
    *,
    low: float = -np.inf,
    high: float = np.inf,
    closed: bool = False,
    whole: bool = False,
) -> Any:
    """Declare a field that holds one number, which is checked and can be swept and tuned.

    The bounds also set the scale on which gradients and `tune` move it. That is the logarithm of
    its distance from a single bound, or its log odds between two.

    Args:
        default: its default value. Left out, the field must be given.
        domain: the package's own way to give the bounds. Leave it as None.
        low: the lower bound. Default -inf.
        high: the upper bound. Default inf.
        closed: whether it may equal a bound. Default False.
        whole: whether it must be a whole number. Default False.

    Returns:
        A dataclass field.
    """
    domain = domain or interval(low, high, closed, whole)
    return dataclasses.field(default=default, metadata={"domain": domain})


def part() -> Any:
    """A field that holds another `Pytree`, whose fields then go by names such as "player.sigma"."""
    return dataclasses.field(metadata={"part": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Held:
    """Keeps a function or text among a field's arrays, as Equinox's modules have, from `jit`."""

    value: object


def _is_code(leaf: object) -> bool:
    return isinstance(leaf, str) or callable(leaf)


def _holds_code(value: object) -> bool:
    if is_numeric(value) or isinstance(value, Pytree):  # the latter keeps its own from `jit`
        return False
    return any(map(_is_code, jax.tree.leaves(value)))


def _released(leaf: object) -> object:
    return leaf.value if isinstance(leaf, _Held) else leaf


@dataclass_transform(frozen_default=True)
class Pytree:
    """Each subclass becomes a frozen dataclass and is registered with JAX."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        layout: dict[int, tuple[object, list[str], list[str]]] = {}

        def names() -> tuple[list[str], list[str]]:
            # Looked up on use: cloudpickle creates a class empty, and adds its fields afterwards.
            declared = cls.__dataclass_fields__
            if id(declared) not in layout:
                fields = dataclasses.fields(cls)
                fixed = [field.name for field in fields if field.metadata.get("static")]
                layout[id(declared)] = (
                    declared,
                    fixed,
                    [f.name for f in fields if f.name not in fixed],
                )
            return layout[id(declared)][1:]

        def flatten(node: Pytree) -> tuple[list[PyTree], tuple[object, ...]]:
            (fixed, leaves), read = names(), node.__getattribute__
            children = list(map(read, leaves))
            if _PLAIN.issuperset(map(type, children)):
                return children, (*map(read, fixed), ())
            held = tuple(i for i, child in enumerate(children) if _holds_code(child))
            for place in held:
                children[place] = jax.tree.map(
                    lambda x: _Held(x) if _is_code(x) else x, children[place]
                )
            return children, (*map(read, fixed), held)

        def flatten_with_keys(node: Pytree) -> tuple[list[PyTree], tuple[object, ...]]:
            children, sizes = flatten(node)
            return list(
                zip(map(jax.tree_util.GetAttrKey, names()[1]), children, strict=True)
            ), sizes

        def unflatten(sizes: PyTree, children: Iterable[PyTree]) -> Pytree:
            # No checks here: JAX rebuilds nodes around tracers, gradients and axis numbers.
            node, (fixed, leaves) = object.__new__(cls), names()
            children = list(children)
            for place in sizes[-1]:
                children[place] = jax.tree.map(
                    _released, children[place], is_leaf=lambda x: isinstance(x, _Held)
                )
            vars(node).update(zip(fixed + leaves, (*sizes[:-1], *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        (ours, structure), (theirs, other_structure) = map(jax.tree.flatten, (self, other))
        with eagerly():
            return structure == other_structure and all(  # type: ignore[operator]
                a is b or (np.shape(a) == np.shape(b) and np.all(a == b))
                for a, b in zip(ours, theirs, strict=True)
            )

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, name) for name in field_names(self)))

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed, checked as a new one would be.

        A part's field is given as `**{"player.sigma": 0.1}`.

        Args:
            **changes: new values, by the fields' names.

        Returns:
            The copy.

        Raises:
            TypeError: if a field is unknown.
            ValueError: if a value is out of range.
        """
        return dataclasses.replace(self, **_with_parts_changed(self, changes, Pytree.replace))


class _Declared(NamedTuple):
    fields: dict[str, dataclasses.Field[Any]]
    domains: dict[str, Domain]
    parts: list[str]


def _declared(node: Pytree | type[Pytree]) -> _Declared:
    cls: type = node if isinstance(node, type) else type(node)
    return _declared_by(cls)


@functools.lru_cache(maxsize=256)  # a sweep asks a dozen times for each of its grid points
def _declared_by(cls: type[Pytree]) -> _Declared:
    fields = {field.name: field for field in dataclasses.fields(cls)}
    bounded = {name: x.metadata["domain"] for name, x in fields.items() if "domain" in x.metadata}
    return _Declared(fields, bounded, [name for name, x in fields.items() if "part" in x.metadata])


def field_names(node: Pytree | type[Pytree]) -> list[str]:
    return list(_declared(node).fields)


def parts_of(node: Pytree | type[Pytree]) -> dict[str, Pytree]:
    names = _declared(node).parts
    return {name: x for name in names if isinstance(x := getattr(node, name, None), Pytree)}


def all_fields(node: Pytree | type[Pytree]) -> Mapping[str, dataclasses.Field[Any]]:
    """Its own fields, and then under dotted names those of any `Pytree` that one of them holds."""
    own = _declared(node).fields
    inner = {name: x for name in own if isinstance(x := getattr(node, name, None), Pytree)}
    return own | _dotted(inner, all_fields) if inner else own


def domains(node: Pytree | type[Pytree]) -> Mapping[str, Domain]:
    """Its own fields and its declared parts' that were made with `parameter`."""
    own = _declared(node)
    return own.domains | _dotted(parts_of(node), domains) if own.parts else own.domains


def _dotted(
    parts: dict[str, Pytree], listed: Callable[[Pytree], Mapping[str, Entry]]
) -> dict[str, Entry]:
    return {f"{k}.{name}": x for k, inner in parts.items() for name, x in listed(inner).items()}


def value_of(node: Pytree, name: str) -> Any:
    """The value of one of `all_fields`."""
    return operator.attrgetter(name)(node) if "." in name else getattr(node, name)


def parameter_constraints(node: Pytree) -> Iterator[Constraint]:
    fields = all_fields(node)
    for name, domain in domains(node).items():
        if (value := value_of(node, name)) is not None or fields[name].default is not None:
            yield domain.constraint(name, value)


def check_leaves(node: Pytree) -> None:
    """Every field that is not static must hold numbers, and the static ones must be hashable."""
    for field in _declared(node).fields.values():
        if (value := getattr(node, field.name)) is None or isinstance(value, SCALARS):
            continue
        if "part" in field.metadata:
            check_leaves(value)
        elif field.metadata.get("static"):
            try:
                hash(value)
            except TypeError:
                raise ValueError(
                    f"The static field {field.name} must be hashable, and a "
                    f"{type(value).__name__} is not: use a tuple, or leave out static()."
                ) from None
        elif not all(is_numeric(leaf) or _is_code(leaf) for leaf in jax.tree.leaves(value)):
            raise ValueError(
                f"The field {field.name} of {type(node).__name__} holds something other than "
                f"numbers and arrays: declare it with `{field.name}: ... = pm.static()`."
            )


def structure_and_shapes(tree: PyTree) -> tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]:
    """All that tracing sees of a tree, in a form that can be the key of a cache."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)


def with_leaves_at(tree: PyTree, changed: Mapping[int, object]) -> PyTree:
    """A copy with other leaves at these places in `jax.tree.leaves(tree)`."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changed.get(*pair) for pair in enumerate(leaves)])


def is_numeric(leaf: object) -> bool:
    return isinstance(leaf, int | float | complex) or hasattr(leaf, "dtype")


def is_real(leaf: PyTree) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def with_fields(node: Node, **changes: object) -> Node:
    """A copy with some fields changed and nothing checked."""
    copy, names = object.__new__(type(node)), _declared(node).fields
    values = zip(names, map(node.__getattribute__, names), strict=True)
    vars(copy).update(values, **_with_parts_changed(node, changes, with_fields))
    return copy


def _with_parts_changed(
    node: Pytree, changes: dict[str, object], change: Callable[..., Pytree]
) -> dict[str, Any]:
    """`changes`, with a changed part in place of its dotted names."""
    if "." not in "".join(changes):
        return changes
    own = {name: value for name, value in changes.items() if "." not in name}
    by_part: dict[str, dict[str, object]] = {}
    for name in changes.keys() - own.keys():
        owner, _, rest = name.partition(".")
        by_part.setdefault(owner, {})[rest] = changes[name]
    return own | {k: change(own.get(k, getattr(node, k)), **x) for k, x in by_part.items()}
