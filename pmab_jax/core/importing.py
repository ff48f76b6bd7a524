"""Building a class that is named in text, as on the command line or in a specification."""

import dataclasses
import importlib
import os
import re
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxtyping import PyTree

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.pytree import Pytree, all_fields, field_names

Kind = TypeVar("Kind", bound=Pytree)
USERS_FILES: set[str] = set()  # so that the command line can tell a user's fault from its own


def import_class(name: str, base: type[Kind]) -> type[Kind]:
    """The subclass of `base` called "module:Class"."""
    return _imported(
        name, "Class", base.__name__, lambda x: isinstance(x, type) and issubclass(x, base)
    )


def import_function(name: str) -> Callable:
    return _imported(name, "function", "function", callable)


def _imported(name: str, form: str, kind: str, is_wanted: Callable[[object], bool]) -> PyTree:
    """From the import path or the working folder."""
    found = re.fullmatch(r"(\w+(?:\.\w+)*):(\w+)", name)
    if not found or found[1].endswith(".py"):
        raise ValueError(
            f"Write a {form.lower()} of your own as module:{form}, with no .py; got {name!r}."
        )
    # Last, so that a file in the folder cannot stand in for an installed package.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(found[1])
    except Exception as error:  # a user's module may raise anything
        is_absent = isinstance(error, ImportError) and f"{found[1]}.".startswith(f"{error.name}.")
        remedy = "put it in this folder or on PYTHONPATH" if is_absent else "mend the module"
        raise ValueError(
            f"Cannot import {found[1]} ({type(error).__name__}: {error}): {remedy}."
        ) from None
    USERS_FILES.add(str(getattr(module, "__file__", "")))
    members = {k: v for k, v in vars(module).items() if is_wanted(v)}
    if found[2] not in members:
        raise unknown_name(f"{kind} in {found[1]}", found[2], members)
    return members[found[2]]


def build(cls: type[Kind], name: str, arguments: Mapping[str, object]) -> Kind:
    """`cls(**arguments)`, with clear errors. Lists for static fields become tuples."""
    for argument in arguments:
        if argument not in field_names(cls):
            raise unknown_name(f"parameter of {name}", argument, field_names(cls))
    for field in dataclasses.fields(cls):
        is_needed = field.default is field.default_factory is dataclasses.MISSING
        if is_needed and field.name not in arguments:
            raise ValueError(f"{name} must be told its {field.name}.")
    return cls(**{k: for_field(cls, k, value) for k, value in arguments.items()})


def for_field(node: Pytree | type[Pytree], name: str, value: object) -> object:
    """A list as the field needs it: hashable if the field is static."""
    if all_fields(node)[name].metadata.get("static") and isinstance(value, list):
        return tuple(for_field(node, name, item) for item in value)
    return value
