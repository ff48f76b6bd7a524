"""Whether stored work came from the present code: by its trace, and by playing it again."""

from typing import NamedTuple

import numpy as np

from pmab_jax.backends.workers import current_settings
from pmab_jax.core.code import Code
from pmab_jax.core.identity import digest
from pmab_jax.core.pytree import structure_and_shapes
from pmab_jax.engine.request import Request
from pmab_jax.sweeps.description import describe, libraries, versions

LONGEST_ALIKE = 10_000  # steps, within which another device's rounding changes few runs
CALLBACK_REMEDY = (
    "its code calls back into Python, where an edit cannot be seen. If you have not changed that "
    "code, pass trust_callbacks=True"
)
_SETTINGS_IN_CODE = ("enable_x64", "default_matmul_precision", "threefry_partitionable")
_CALLBACK, _BUILT_IN = "+callback", "built in"


class Fingerprint(NamedTuple):
    """A simulation's `Code` as it is stored. Older releases left it empty for built-in classes.

    Attributes:
        conditions: a digest of library versions, JAX's settings, classes, static fields and shapes.
        code: comparable only between equal conditions.
    """

    conditions: str = ""
    code: str = ""

    @classmethod
    def of(cls, request: Request) -> "Fingerprint":
        structure, shapes = structure_and_shapes(request.nodes)
        conditions: list[object] = [
            libraries(),
            [value for name, value in current_settings().items() if name in _SETTINGS_IN_CODE],
            describe(structure, strict=False),
            str(shapes),
            request.plan._replace(code=Code(), metrics=None),
        ]
        code = request.plan.code
        text = (code.digest or _BUILT_IN) + _CALLBACK * bool(code.unknown)
        return cls(digest(conditions)[:12], text)

    @classmethod
    def parse(cls, text: str) -> "Fingerprint":
        return cls(*text.split("/"))

    def __str__(self) -> str:
        return "/".join(self)

    @property
    def is_built_in(self) -> bool:
        return self.code == _BUILT_IN

    @property
    def has_callback(self) -> bool:
        return self.code.endswith(_CALLBACK)

    def contradicts(self, other: "Fingerprint") -> bool:
        return self.conditions == other.conditions and self.code != other.code


def agree(again: np.ndarray, stored: np.ndarray, horizon: int, made_by: set[str]) -> bool:
    """For [3, runs] totals as `totals_of` gives them. The last is NaN if it was not stored.

    Another device or release may round a near tie the other way, and the run then takes another
    path. Long runs from there must begin alike, and end within their noise.
    """
    is_close = np.isclose(again, stored, rtol=1e-4, atol=1e-3, equal_nan=True)
    if is_close[:2].all(axis=0).mean() > 0.5:
        return True
    if horizon <= LONGEST_ALIKE or made_by == {versions()}:
        return False
    error = np.sqrt((again[:2].var(axis=1) + stored[:2].var(axis=1)) / again.shape[1])
    slack = 4 * error + 0.01 * np.abs(stored[:2].mean(axis=1))
    ends_alike = (np.abs((again - stored)[:2].mean(axis=1)) <= slack).all()
    return bool(ends_alike and (is_close[2] | np.isnan(stored[2])).mean() > 0.5)
