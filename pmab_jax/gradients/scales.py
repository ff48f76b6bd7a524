"""Each parameter's natural scale: the coordinate in which gradients and `tune` take their steps."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import LEVEL, Domain, is_traced
from pmab_jax.core.types import Number, Values


class Scale(NamedTuple):
    """Log odds between two bounds, and the logarithm of the distance from a single one.

    With no bound, a `LEVEL` counts in `unit`s, and any other number in `unit`s near 0 and by its
    logarithm far from 0. At a bound itself, `unit` says how far a step leads away from it.
    Where steps are fitted to a bandit's gaps, each number takes only its `share` of one.
    """

    domain: Domain
    unit: Number
    share: Values | None = None

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.domain.low, self.domain.high]).any())

    def free(self, value: Number) -> Number:
        """The coordinate of a value; infinite at a bound."""
        xp, low, high = self._tools(value)
        if not self.is_bounded:
            return value / self.unit if self.domain is LEVEL else xp.arcsinh(value / self.unit)
        with np.errstate(divide="ignore"):
            above = xp.log(value - low) if np.isfinite(low) else 0
            return above - (xp.log(high - value) if np.isfinite(high) else 0)

    def value(self, free: Number) -> Number:
        xp, low, high = self._tools(free)
        if not self.is_bounded:
            return self.unit * (free if self.domain is LEVEL else xp.sinh(free))
        if np.isfinite(low) and np.isfinite(high):
            return low + (high - low) / (1 + xp.exp(-free))
        return low + xp.exp(free) if np.isfinite(low) else high - xp.exp(-free)

    def moved(self, value: Number, step: Number) -> Values:
        """The float32 that lies `step` from `value` in the coordinate, and is never equal to it."""
        xp, low, high = self._tools(value, step)
        value = floats(value) if xp is jnp else np.asarray(value, np.float64)
        if self.domain.whole:  # from between two whole numbers, it goes to those
            stride = xp.where(value % 1 == 0, xp.maximum(xp.round(xp.abs(step * value)), 1), 0)
            return xp.where(step > 0, xp.ceil(value + stride), xp.floor(value - stride))
        step = step if self.share is None else step * self.share
        if not self.is_bounded:
            size = self.unit if self.domain is LEVEL else xp.maximum(xp.abs(value), self.unit)
            change = step * size
        elif np.isfinite(low) and np.isfinite(high):
            # Written as a change, which keeps the digits of a value near a bound.
            grown = xp.expm1(step) * (value - low)
            change = grown * (high - value) / (high - low + grown)
        else:
            change = (
                xp.expm1(step) * (value - low)
                if np.isfinite(low)
                else xp.expm1(-step) * (value - high)
            )
        is_at_bound = (xp.float32(low) == value) | (xp.float32(high) == value)
        reach = high - low if np.isfinite(high - low) else self.unit
        change = xp.where(is_at_bound, step * xp.abs(step) * reach, change)
        least = xp.abs(value) * 2.0**-22 * xp.sign(xp.abs(step * self.unit))
        return xp.clip(value + xp.sign(step) * xp.maximum(xp.abs(change), least), low, high).astype(
            np.float32
        )

    def _tools(self, *values: Number) -> tuple[ModuleType, float, float]:
        return (
            jnp if is_traced((values, self.unit, self.share)) else np,
            self.domain.low,
            self.domain.high,
        )
