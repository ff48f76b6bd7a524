"""Lists the public names, arguments and flags of whichever pmab_jax is imported.

`python -m tests.released.interface > tests/released/COMMIT.json` records a release.
"""

import dataclasses
import inspect
import json

import typer.main

import pmab_jax as pm
from pmab_jax.cli import app


def arguments(function):
    """[name, kind, default] of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_objects():
    for name in pm.__all__:
        value = getattr(pm, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def attributes(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    names = [*dir(cls), *fields]
    is_tuples_own = issubclass(cls, tuple)
    return sorted({n for n in names if n[0] != "_" and not (is_tuples_own and hasattr(tuple, n))})


def describe():
    calls, members = {}, {}
    for name, value in public_objects():
        calls[name] = arguments(value)
        returned = value if inspect.isclass(value) else inspect.signature(value).return_annotation
        if inspect.isclass(returned) and returned.__module__.startswith("pmab_jax"):
            members[name] = attributes(returned)
        for member in attributes(value) if inspect.isclass(value) else ():
            if inspect.isroutine(method := getattr(value, member, None)) and callable(method):
                calls[f"{name}.{member}"] = arguments(method)
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"calls": calls, "members": members, "flags": flags}


if __name__ == "__main__":
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in table.items())
        + "\n}"
        for part, table in describe().items()
    )
    print("{" + ",\n".join(parts) + "}")
