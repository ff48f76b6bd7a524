"""Choosing an estimator for each parameter, and running it."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import REAL, is_traced, known
from pmab_jax.core.intervals import independent
from pmab_jax.core.noise import WITHOUT_SCORE, has_score
from pmab_jax.core.types import Values
from pmab_jax.engine.request import Request
from pmab_jax.gradients.gaps import step_shares
from pmab_jax.gradients.loss import Loss
from pmab_jax.gradients.parameters import Parameter, known_scale, leaves_of, level_unit, own_shape
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.score import choice_slopes, reward_slopes
from pmab_jax.gradients.smoothing import Scales, differences, directions, trial_units
from pmab_jax.protocols.bandit import sampled_means, sampled_steps
from pmab_jax.protocols.declarations import declares

MOST_DIFFERENCED = 16  # numbers in a policy's or a bandit's arrays, which cost two simulations each
MOST_RECORDED = 2**27  # pulls, in all the runs
SCORE, DENSITY = "score function", "likelihood ratio"
DIFFERENCES, DIRECTIONS = "differences", "random directions"
SERVED = {
    SCORE: "the real fields of a SampledPolicy",
    DENSITY: "a bandit's means, under Gaussian or Student noise with sigma above 0, or Bernoulli "
    "or Poisson noise with no mean at a limit",
    DIRECTIONS: "numbers that need not be whole",
    DIFFERENCES: "any number",
}


class Task(NamedTuple):
    """Parameters that one call of an estimator serves."""

    estimator: str
    parameters: list[Parameter]

    @property
    def is_smoothed(self) -> bool:
        return self.estimator in (DIFFERENCES, DIRECTIONS)

    def sampler(
        self, loss: Loss, width: float, with_errors: bool
    ) -> Callable[[float], Sequence[Values]]:
        """From a width, each parameter's independent estimates of the gradient, on a first axis."""
        if not self.is_smoothed:
            score = choice_slopes if self.estimator == SCORE else reward_slopes
            return lambda _: score(loss, self.parameters, with_errors)
        estimate = differences if self.estimator == DIFFERENCES else directions
        scales, request = self._scales(loss, width), loss.request
        shapes = [np.shape(leaves_of(request)[k.place]) for k in self.parameters]
        return lambda width: [
            # Each instance of a batch has only its own runs, and its share of the mean.
            slopes.reshape(-1, *shape) / shape[0]
            if request.by_run[k.place]
            else independent(slopes, request.bandit.instances)
            for k, shape, slopes in zip(scales, shapes, estimate(loss, scales, width), strict=True)
        ]

    def _scales(self, loss: Loss, width: float) -> Scales:
        request, leaves = loss.request, leaves_of(loss.request)
        level = level_unit(request.bandit, request.plan.horizon)
        found: dict[Parameter, Any] = {k: known_scale(request, k, level) for k in self.parameters}
        unknown = [k for k, scale in found.items() if scale is None]
        for some in [unknown] if self.estimator == DIRECTIONS and unknown else zip(unknown):
            units, is_widened = trial_units(loss.key, request, some, level, width)
            for parameter, unit in zip(some, units, strict=True):
                if self.estimator == DIFFERENCES:  # each keeps a step of its own size if it can
                    unit = jnp.where(is_widened | (leaves[parameter.place] == 0), unit, 0.01 * unit)
                found[parameter] = Scale(REAL, unit)
        return {k: _within_gaps(request, k, scale, level, width) for k, scale in found.items()}


def by_task(
    loss: Loss,
    parameters: Sequence[Parameter],
    choice: str,
    summary: Callable[[Task, Loss], Sequence[PyTree]],
) -> tuple[dict[int, PyTree], dict[str, str]]:
    """What `summary` makes of each parameter by place, and its estimator by name."""

    def run(task: Task) -> dict[int, PyTree]:
        places = [k.place for k in task.parameters]
        answers = loss.interpolated(functools.partial(summary, task), but=places)
        return dict(zip(places, answers, strict=True))

    def run_smoothed(task: Task) -> dict[int, PyTree]:
        others = _tasks(loss.request, task.parameters, choice, False)
        return {place: x for other in others for place, x in run(other).items()}

    tasks = _tasks(loss.request, parameters, choice, True)
    can_score = all(x.estimator != DENSITY for x in tasks) or _has_score(loss.request)
    if not is_traced(can_score) and not can_score:
        tasks = _tasks(loss.request, parameters, choice, False)
    estimators = {k.name: task.estimator for task in tasks for k in task.parameters}
    if choice not in ("auto", *estimators.values()) and parameters:
        raise ValueError(
            f'estimator="{choice}" serves {SERVED[choice]}, and so not {parameters[0].name} here: '
            'use "auto".'
        )
    found: dict[int, PyTree] = {}
    for task in tasks:
        if task.estimator == DENSITY and is_traced(can_score):
            found |= lax.cond(can_score, *(functools.partial(x, task) for x in (run, run_smoothed)))
        else:
            found |= run(task)
    return found, estimators


def mean_slopes(
    loss: Loss, parameters: Sequence[Parameter], width: float, choice: str = "auto"
) -> dict[int, Array]:
    """The gradient in each parameter, by its place."""

    def means(task: Task, loss: Loss) -> list[Array]:
        return [floats(x.mean(axis=0)) for x in task.sampler(loss, width, False)(width)]

    return by_task(loss, parameters, choice, means)[0]


def _tasks(
    request: Request, parameters: Sequence[Parameter], choice: str, can_score: bool
) -> list[Task]:
    groups = defaultdict(list)
    for k in parameters:
        options = _estimators(request, k, parameters, can_score)
        # A whole number is differenced between its own whole values, and so apart from the others.
        name = choice if choice in options else options[0]
        groups[name, k.is_bandits, k.is_whole and k.name].append(k)
    return [Task(name, some) for (name, *_), some in groups.items()]


def _estimators(
    request: Request, parameter: Parameter, parameters: Sequence[Parameter], can_score: bool
) -> list[str]:
    """Those that can serve it, the best first."""
    if parameter.is_whole:
        return [DIFFERENCES]
    plan, bandit = request.plan, request.bandit
    loose = [k for k in parameters if k.is_bandits == parameter.is_bandits and k.domain is None]
    count = sum(math.prod(own_shape(request, k)) for k in loose)
    is_large = parameter in loose and count > MOST_DIFFERENCED
    smoothed = [DIRECTIONS, DIFFERENCES] if is_large else [DIFFERENCES, DIRECTIONS]
    if not parameter.is_bandits:
        return [SCORE] * declares(request.policy, "_draws_by_its_chances") + smoothed
    can_score &= plan.built_in_noise and bandit.noise_kind() not in WITHOUT_SCORE
    if not (can_score and parameter.may_move_means):
        return smoothed
    # One of a user's numbers may be the time of a jump, which moves no mean smoothly.
    is_array = is_large and own_shape(request, parameter) != ()
    is_smooth = is_array or declares(bandit, "_has_built_in_means")
    is_cheap = plan.engine == "step" and request.runs * plan.horizon <= MOST_RECORDED
    return [DENSITY, *smoothed] if is_smooth and is_cheap else [*smoothed, DENSITY]


def _has_score(request: Request) -> Values | np.bool_:
    bandit, kind = request.bandit, request.bandit.noise_kind()
    means = sampled_means(bandit, sampled_steps(request.plan.horizon))
    return has_score(kind, means, known(bandit.sigma))


def _within_gaps(
    request: Request, parameter: Parameter, scale: Scale, level: Array, width: float
) -> Scale:
    if not parameter.may_move_means:
        return scale
    leaf = leaves_of(request)[parameter.place]
    with request.plan.code.in_use(), jax.numpy_rank_promotion("allow"):
        step = (scale.moved(leaf, width) - scale.moved(leaf, -width)) / (2 * width)
        shares = step_shares(request.sizes, parameter.place, request.nodes, step, level)
    return scale._replace(share=known(shares))
