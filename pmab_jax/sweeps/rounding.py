"""Recognising a grid's numbers through the rounding of float32, `arange` and `linspace`."""

import json
from collections.abc import Callable

import numpy as np

from pmab_jax.core.identity import content
from pmab_jax.core.types import Json


def as_typed(value: object) -> object:
    """A float32 number as the shortest decimal that stands for it: 0.3, not 0.30000001192092896."""
    is_single = getattr(value, "shape", None) == () and getattr(value, "dtype", None) == np.float32
    return float(str(np.asarray(value)[()])) if is_single else value


def speller(own: list[Json], stored: list[Json]) -> Callable[[Json], Json]:
    """A function from one of an axis's descriptions to the stored one that it equals, if any."""
    # Where arange(-0.3, 0.4, 0.1) passes 0 it leaves 2^-54: a few bits, far below all other values.
    sizes = sorted({abs(x) for x in (*own, *stored) if isinstance(x, int | float) and x})
    is_residue = len(sizes) > 1 and sizes[0] < min(1e-9 * sizes[1], 1e-12) and _is_single(sizes[0])
    zeros = (sizes[0], -sizes[0]) if is_residue else ()

    def rough(value: Json) -> str:
        return "0" if value in zeros else repr(json.loads(json.dumps(value), parse_float=_rounded))

    exact = {json.dumps(x): x for x in stored}
    near = {rough(exact[text]): exact[text] for text in sorted(exact)}
    return lambda x: x if json.dumps(x) in exact else near.get(rough(x), x)


def _rounded(text: str) -> object:
    number = float(text)
    return as_typed(np.float32(number)) if _is_single(number) else content(float(f"{number:.12g}"))


def _is_single(number: float) -> bool:
    return abs(number) < 1e38 and float(np.float32(number)) == number
