"""Choosing an estimator for each parameter, and running it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pmab_jax.bandits.periodic import has_own_table
from pmab_jax.core.checks import REAL
from pmab_jax.core.intervals import independent
from pmab_jax.core.noise import WITH_DENSITY
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.request import Request
from pmab_jax.gradients import smoothing
from pmab_jax.gradients.parameters import Parameter, known_scale, leaves_of, level_unit
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.score import score_slopes
from pmab_jax.protocols.declarations import declares

MOST_DIFFERENCED = 16  # numbers in a policy's or a bandit's arrays, which cost two simulations each
SCORE, DENSITY = "score function", "likelihood ratio"
DIFFERENCES, DIRECTIONS = "differences", "random directions"


class Task(NamedTuple):
    """Parameters that one call of an estimator serves. Only smoothing needs scales."""

    estimator: str
    parameters: list[Parameter]
    scales: list[Scale]

    def samples(
        self, key: Key, request: Request, width: float, with_errors: bool
    ) -> Sequence[Values]:
        """For each parameter, independent estimates of the gradient along a first axis."""
        if self.estimator in (SCORE, DENSITY):
            return score_slopes(key, request, self.parameters, with_errors)
        estimate = smoothing.differences if self.estimator == DIFFERENCES else smoothing.directions
        slopes, leaves = (
            estimate(key, request, self.parameters, self.scales, width),
            leaves_of(request),
        )
        return [
            # Each instance of a batch has only its own runs, and its share of the mean.
            by_run.reshape(-1, *np.shape(leaves[parameter.place])) / len(leaves[parameter.place])
            if request.by_run[parameter.place]
            else independent(by_run, request.bandit.instances)
            for parameter, by_run in zip(self.parameters, slopes, strict=True)
        ]


def plan_tasks(
    key: Key, request: Request, parameters: Sequence[Parameter], width: float
) -> list[Task]:
    groups = defaultdict(list)
    for parameter in parameters:
        groups[_estimator(request, parameter, parameters), parameter.is_bandits].append(parameter)
    return [
        Task(
            name,
            some,
            [] if name in (SCORE, DENSITY) else scales_for(key, request, some, width, name),
        )
        for (name, _), some in groups.items()
    ]


def scales_for(
    key: Key, request: Request, parameters: Sequence[Parameter], width: float, estimator: str
) -> list[Scale]:
    level = level_unit(request.bandit, request.plan.horizon)
    scales = {parameter: known_scale(request, parameter, level) for parameter in parameters}
    unknown = [parameter for parameter in parameters if scales[parameter] is None]
    for some in (
        [unknown] if estimator == DIRECTIONS and unknown else [[parameter] for parameter in unknown]
    ):
        units, is_widened = smoothing.trial_units(key, request, some, level, width)
        for parameter, unit in zip(some, units, strict=True):
            if estimator == DIFFERENCES:  # each number keeps a step of its own size if it can
                size = jnp.abs(jnp.asarray(leaves_of(request)[parameter.place]))
                unit = jnp.where(is_widened | (size == 0), unit, 0.01 * unit)
            scales[parameter] = Scale(REAL, unit)
    return list(scales.values())  # type: ignore[arg-type]


def _estimator(request: Request, parameter: Parameter, parameters: Sequence[Parameter]) -> str:
    leaves, is_whole = leaves_of(request), bool(parameter.domain and parameter.domain.whole)
    if (
        not parameter.is_bandits
        and declares(request.policy, "_draws_by_its_chances")
        and not is_whole
    ):
        return SCORE
    if parameter.name == "bandit.means" and has_own_table(request.bandit):
        return DIRECTIONS
    loose = [k for k in parameters if k.is_bandits == parameter.is_bandits and k.domain is None]
    count = sum(np.prod(np.shape(leaves[k.place])[request.by_run[k.place] :]) for k in loose)
    if parameter not in loose or count <= MOST_DIFFERENCED:
        return DIFFERENCES
    has_density = request.bandit.noise_kind() in WITH_DENSITY and declares(
        request.bandit, "_has_built_in_noise"
    )
    return (
        DENSITY
        if parameter.is_bandits and has_density and request.plan.engine == "step"
        else DIRECTIONS
    )
