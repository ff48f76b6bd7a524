"""The coordinates in which `tune` moves a policy's numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pmab_jax.core.checks import LEVEL, POSITIVE, REAL
from pmab_jax.core.pytree import all_fields, with_fields
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.request import Request
from pmab_jax.gradients.parameters import Parameter, known_scale, leaves_of, level_unit, with_leaves
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.smoothing import trial_units
from pmab_jax.protocols.policy import Policy

TRIAL_WIDTH = 0.1

Point = dict[int, PyTree]  # coordinates, by their leaf's place


class Coordinates(NamedTuple):
    request: Request
    parameters: Sequence[Parameter]
    scales: dict[int, Scale]

    @classmethod
    def of(
        cls, key: Key, request: Request, parameters: Sequence[Parameter], are_weights: bool
    ) -> "Coordinates":
        """Weights with no bounds are their own coordinates. Other numbers have natural scales."""
        scales = {k.place: _scale(key, request, k, are_weights) for k in parameters}
        return cls(request, parameters, scales)

    @property
    def start(self) -> Point:
        leaves = leaves_of(self.request)
        return {place: _free_start(scale, leaves[place]) for place, scale in self.scales.items()}

    def values(self, point: Point) -> Point:
        return {place: scale.value(point[place]) for place, scale in self.scales.items()}

    def leaves(self, point: Point) -> Point:
        """The `values`, rounded where they must be whole, and of the policy's own types."""
        types = list(map(jnp.result_type, leaves_of(self.request)))
        return {
            k: np.asarray(np.round(x) if self.scales[k].domain.whole else x, types[k])
            for k, x in self.values(point).items()
        }

    def policy(self, point: Point) -> Policy:
        return with_leaves(self.request, self.leaves(point)).policy

    def is_valid(self, point: Point) -> bool:
        problem = with_fields(self.request.plan.sizes_only, sigma=self.request.bandit.told_sigma())
        try:
            self.policy(point).check(problem)
        except ValueError:
            return False
        return True


def _free_start(scale: Scale, value: Values) -> Values:
    """The coordinate of a starting value. One at a bound is moved a little way inside."""
    value, (_, low, high, *_) = np.asarray(value, np.float64), scale.domain
    inward = 0.01 * (high - low if np.isfinite(high - low) else 1)
    inside = np.where(value <= low, low + inward, np.where(value >= high, high - inward, value))
    return np.asarray(scale.free(inside), np.float32)


def _scale(key: Key, request: Request, parameter: Parameter, is_weight: bool) -> Scale:
    """A number that was not declared counts as positive if it is, and runs respond to its size."""
    value = np.asarray(leaves_of(request)[parameter.place])
    if parameter.is_whole:
        # Counted from 0 rather than from its bound, which it may then reach.
        return Scale((POSITIVE if (value > 0).all() else REAL)._replace(whole=True), 1.0)
    if is_weight:
        declared = Scale(parameter.domain or LEVEL, 1.0)
        return declared if declared.is_bounded else Scale(LEVEL, 1.0)
    level = level_unit(request.bandit, request.plan.horizon)
    if (known := known_scale(request, parameter, level)) is not None:
        return known._replace(unit=float(known.unit))
    [unit], is_widened = jax.device_get(trial_units(key, request, [parameter], level, TRIAL_WIDTH))
    is_declared = "domain" in all_fields(request.policy)[parameter.field].metadata
    is_positive = not (is_declared or is_widened or value.ndim) and value > 0
    return Scale(POSITIVE if is_positive else REAL, float(unit))
