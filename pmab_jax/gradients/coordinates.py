"""Coordinates in which every point is a valid policy."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.core.checks import POSITIVE, REAL
from pmab_jax.core.pytree import all_fields
from pmab_jax.core.types import Key, Number
from pmab_jax.engine.request import Request
from pmab_jax.gradients.parameters import Parameter, known_scale, leaves_of, level_unit, with_leaves
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.smoothing import trial_units
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem

FURTHEST = 12.0  # from the start, in each number's natural scale
SCOUTING = 2.5  # a factor of 12
TRIAL_WIDTH = 0.1


class Coordinates(NamedTuple):
    """A vector of a few numbers of a policy, each in its natural scale.

    `low` and `high` bound what the policy accepts, and `scouted` what is worth a first look.
    """

    request: Request
    parameters: Sequence[Parameter]
    scales: Sequence[Scale]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scouted: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, key: Key, request: Request, parameters: Sequence[Parameter]) -> "Coordinates":
        level = np.asarray(level_unit(request.bandit, request.plan.horizon))
        scales = [_scale(key, request, parameter, level) for parameter in parameters]
        parts = []
        for parameter, scale in zip(parameters, scales, strict=True):
            start = np.ravel(free_start(scale, leaves_of(request)[parameter.place]))
            scouted = start - SCOUTING, start + SCOUTING / (2 if scale.is_bounded else 1)
            if scale.domain is REAL:  # a signed number may belong anywhere up to a few times 1
                far = np.maximum(abs(start) + SCOUTING / 2, scale.free(3 * max(1, level.max())))
                scouted = -far, far
            parts.append((start, *scouted))
        start, nearest, furthest = map(np.concatenate, zip(*parts, strict=True))
        space = cls(request, parameters, scales, start, start, start, (nearest, furthest))
        low, high = (
            np.array([space._edge(i, sign) for i in range(len(start))]) for sign in (-1, 1)
        )
        return space._replace(
            low=low, high=high, scouted=(np.maximum(nearest, low), np.minimum(furthest, high))
        )

    def values(self, point: np.ndarray) -> dict[Parameter, Number]:
        leaves, values = leaves_of(self.request), {}
        for parameter, scale in zip(self.parameters, self.scales, strict=True):
            shape = np.shape(leaves[parameter.place])
            free, point = point[: int(np.prod(shape))], point[int(np.prod(shape)) :]
            value = np.asarray(scale.value(free), np.float64).reshape(shape)
            value = value.round().astype(np.int32) if scale.domain.whole else value
            values[parameter] = (
                value.astype(np.result_type(np.float32) if value.dtype.kind == "f" else np.int32)
                if shape
                else value.item()
            )
        return values

    def policy(self, point: np.ndarray) -> Policy:
        return with_leaves(self.request, {k.place: x for k, x in self.values(point).items()}).policy

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.low, self.high)

    def reach(self, point: np.ndarray, width: float) -> np.ndarray:
        """`width` in each coordinate, but enough to change a whole number."""
        pairs = zip(self.scales, self.values(point).values(), strict=True)
        least = [np.ravel(scale.domain.whole / np.maximum(np.abs(x), 1)) for scale, x in pairs]
        return np.maximum(width, np.concatenate(least))

    def _edge(self, index: int, sign: int) -> float:
        """How far one coordinate can go before the policy refuses it, by bisection."""
        plan = self.request.plan
        problem = Problem(plan.arms, plan.horizon, self.request.bandit.told_sigma())
        inside, outside = 0.0, FURTHEST + abs(self.start[index]) * (self.scales[0].domain is REAL)
        for _ in range(16):
            point = self.start.copy()
            point[index] += sign * (inside + outside) / 2
            try:
                standardised(self.policy(point)).check(problem)
                inside = (inside + outside) / 2
            except ValueError:
                outside = (inside + outside) / 2
        return self.start[index] + sign * inside


def free_start(scale: Scale, value: Number) -> Number:
    """The coordinate of a starting value. One at a bound is moved a little way inside."""
    value, (_, low, high, *_) = np.asarray(value, np.float64), scale.domain
    inward = 0.01 * (high - low if np.isfinite(high - low) else 1)
    return scale.free(
        np.where(value <= low, low + inward, np.where(value >= high, high - inward, value))
    )


def _scale(key: Key, request: Request, parameter: Parameter, level: np.ndarray) -> Scale:
    """A number that was not declared counts as positive if it is, and runs respond to its size."""
    value = np.asarray(leaves_of(request)[parameter.place])
    if parameter.domain is not None and parameter.domain.whole:
        # Counted from 0 rather than from its bound, which it may then reach.
        return Scale((POSITIVE if (value > 0).all() else REAL)._replace(whole=True), 1.0)
    if (known := known_scale(request, parameter, level)) is not None:
        return known._replace(unit=float(known.unit))
    [unit], is_widened = jax.device_get(trial_units(key, request, [parameter], level, TRIAL_WIDTH))  # type: ignore[arg-type]
    is_declared = "domain" in all_fields(request.policy)[parameter.field].metadata
    is_positive = not (is_declared or is_widened or value.ndim) and value > 0
    return Scale(POSITIVE if is_positive else REAL, float(unit))
