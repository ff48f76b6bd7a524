"""What `detect_period` returns."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int

from pmab_jax.core.types import Data


class WholePeriod(NamedTuple):
    period: Int[Array, "*batch"]
    evidence: Float[Array, "*batch P"]
    shorter: Int[Array, "*batch"]


class PeriodDetection(WholePeriod):
    """What `detect_period` found. It unpacks as (period, evidence, shorter).

    Attributes:
        period: the whole number of steps after which the series repeats; 1 if it has no season.
        evidence: log odds against no season. Entry i belongs to the period i + 1.
        shorter: a season nested in `period`, or 1.
        length: the season's real length, such as 11.36 where `period` is 34.
    """

    length: Data

    def __new__(
        cls, period: Data, evidence: Data, shorter: Data, length: Data = None
    ) -> "PeriodDetection":
        found = super().__new__(cls, period, evidence, shorter)
        found.length = period if length is None else length
        return found

    def _replace(self, **changes: Data) -> "PeriodDetection":  # type: ignore[override]
        return type(self)(**self._asdict() | {"length": self.length} | changes)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, length={self.length!r})"


jax.tree_util.register_pytree_node(
    PeriodDetection,
    lambda found: ((*found, found.length), None),
    lambda _, parts: PeriodDetection(*parts),
)
