"""Gradients by antithetic smoothing: differences of simulations that share their noise."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import floats, iota
from pmab_jax.core.checks import LEVEL, REAL, array_module
from pmab_jax.core.noise import MEAN_LIMITS
from pmab_jax.core.streams import DIRECTION, run_stream
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Request, Sizes, are_valid
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.traced import play_traced
from pmab_jax.gradients.gaps import overtaking
from pmab_jax.gradients.loss import Loss, Objective, outcomes_of
from pmab_jax.gradients.parameters import Parameter, leaves_of, own_shape, with_leaves
from pmab_jax.gradients.scales import Scale

PILOT_RUNS = 256
WIDENING = 4.0
SMALLEST_UNIT = 1e-6  # of the largest, for a parameter at 0

Scales = Mapping[Parameter, Scale]
Variants = Mapping[int, Values]  # for some leaves by place, a value for each of several simulations


def default_smoothing(runs: int) -> float:
    """The width h that balances a bias of order h^2 against a variance of order 1 / (h runs)."""
    return 0.25 * runs**-0.2


def differences(loss: Loss, scales: Scales, width: float) -> list[Values]:
    """For each parameter, [runs, *shape] slopes. Every number is moved alone, both ways.

    In a batch, a number is moved in all instances at once, and the shape is one instance's.
    """
    request, leaves = loss.request, leaves_of(loss.request)
    shapes = [own_shape(request, k) for k in scales]
    ends, variants = np.cumsum([0, *map(math.prod, shapes)]), {}
    for (parameter, scale), shape, first in zip(scales.items(), shapes, ends, strict=False):
        is_moved = np.arange(ends[-1])[:, None] == first + np.arange(math.prod(shape))
        steps = width * np.stack([is_moved, -1.0 * is_moved], axis=1).astype(np.float32)
        steps = steps.reshape(-1, *(1,) * request.by_run[parameter.place], *shape)
        variants[parameter.place] = _moved(request, parameter, scale, steps)
    # At the edge of what is valid the difference becomes one-sided.
    valid = _valid_variants(request.sizes, request.nodes, variants)
    xp = array_module(valid)
    for place, x in variants.items():
        kept = xp.asarray(leaves[place], x.dtype)[None]
        variants[place] = xp.where(xp.asarray(valid).reshape(-1, *(1,) * (x.ndim - 1)), x, kept)
    gains, slopes = _gains(loss, request, scales, variants), []
    for values, shape, first, last in zip(variants.values(), shapes, ends, ends[1:], strict=False):
        values = values[2 * first : 2 * last].astype(np.float32)
        spans = (values[::2] - values[1::2]).reshape(last - first, -1, last - first).sum(axis=2)
        spans = xp.tile(spans, (1, request.runs // spans.shape[1]))
        slopes.append(_ratio(gains[first:last], spans).T.reshape(request.runs, *shape))
    return slopes


def directions(loss: Loss, scales: Scales, width: float) -> list[Values]:
    """As `differences`, in two simulations: each run moves all the numbers, each up or down."""
    request, variants, by_run = loss.request, {}, list(loss.request.by_run)
    for parameter, scale in scales.items():
        place, shape = parameter.place, own_shape(request, parameter)
        rows = len(leaves_of(request)[place]) if by_run[place] else 1
        signs = _signs((request.runs // rows, rows, *shape), loss.key, place)
        moved = _moved(request, parameter, scale, width * jnp.concatenate([signs, -signs]))
        variants[place], by_run[place] = moved.reshape(2, request.runs, *shape), True
    [gains] = _gains(loss, dataclasses.replace(request, by_run=tuple(by_run)), scales, variants)
    spans = [x[0] - x[1] for x in variants.values()]
    return [_ratio(gains.reshape(-1, *(1,) * (span.ndim - 1)), span) for span in spans]


def trial_units(
    key: Key, request: Request, parameters: Sequence[Parameter], level: Array, width: float
) -> tuple[list[Array], Array]:
    """Units for numbers of unknown scale, and whether they exceed the numbers' own sizes.

    A step in proportion to a number suits a rate, but not an offset that happens to be near 0. So
    the step is widened until a pilot's runs respond, up to that of a number of size 1 or sigma.
    """
    leaves, largest = leaves_of(request), jnp.maximum(level.max(), 1)
    sizes = [jnp.sqrt(jnp.mean(floats(leaves[parameter.place]) ** 2)) for parameter in parameters]
    # Biases often start at 0 beside weights that do not.
    usual = jnp.maximum(jnp.stack(sizes).max(), SMALLEST_UNIT * largest)
    sizes = [jnp.where(size > 0, size, usual) for size in sizes]
    instances = request.bandit.instances or 1
    runs = min(request.runs, math.ceil(PILOT_RUNS / instances) * instances)
    pilot = Loss(
        jax.random.fold_in(key, DIRECTION), dataclasses.replace(request, runs=runs), Objective()
    )

    def is_ignored(factor: Array) -> Array:
        scales = {k: Scale(REAL, factor * size) for k, size in zip(parameters, sizes, strict=True)}
        slopes = directions(pilot, scales, width)[0].reshape(runs, -1)
        return floats(slopes.any(axis=1)).mean() < width / 2

    def can_widen(factor: Array) -> Array:
        return WIDENING * factor * usual <= largest

    factor = floats(1)
    if pilot.is_traced:
        factor = lax.while_loop(
            lambda x: lax.cond(can_widen(x), is_ignored, lambda _: False, x),
            lambda x: WIDENING * x,
            factor,
        )
    else:
        while can_widen(factor) and is_ignored(factor):
            factor *= WIDENING
    return [factor * size for size in sizes], factor > 1


@program(static=1)
def all_valid(sizes: Sizes, nodes: PyTree) -> Array:
    """Whether every instance, with the policy, is valid."""
    inputs = RunInputs.of(sizes.with_nodes(nodes), iota(nodes[0].instances or 1))
    return inputs.each(lambda bandit, policy: are_valid(bandit, policy, sizes.plan)).all()


def _gains(loss: Loss, request: Request, scales: Scales, variants: Variants) -> Values:
    """[pairs, runs] differences of the objective, between variants of `request` in pairs."""
    is_fitted = any(scale.share is not None for scale in scales.values())
    # Runs of one instance have the same kinks, unless each has moved in its own direction.
    rows = (request.bandit.instances or 1) if request is loss.request else request.runs

    def values(moved: Request, outcome: Outcome) -> Values:
        if is_fitted and not request.plan.has_bandit_state:
            both = (RunInputs.of(x, np.arange(rows, dtype=np.int32)) for x in (loss.request, moved))
            with request.plan.code.in_use():
                kinks = jnp.tile(overtaking(request.plan, *both), (request.runs // rows, 1))
            outcome = outcome._replace(curve=outcome.curve - kinks)
        return loss.objective(outcome)

    def play(variant: Variants) -> Values:
        moved = with_leaves(request, variant)
        return values(moved, play_traced(loss.key, moved))

    if loss.is_traced:
        table = lax.map(play, variants)
    else:
        each = zip(*map(np.asarray, variants.values()), strict=True)
        requests = [with_leaves(request, dict(zip(variants, x, strict=True))) for x in each]
        outcomes = outcomes_of(loss.key, requests, range(request.runs))
        table = np.stack([np.array(values(*x)) for x in zip(requests, outcomes, strict=True)])
    return table[::2] - table[1::2]


@program(static=1)
def _signs(shape: tuple[int, ...], key: Key, place: int) -> Array:
    runs, size = shape[0] * shape[1], math.prod(shape[2:])
    coins = run_stream(key, iota(runs)[:, None], DIRECTION).uniform(iota(size)[None], place)
    return jnp.where(coins < 0.5, floats(-1), floats(1)).reshape(shape)


def _moved(request: Request, parameter: Parameter, scale: Scale, steps: Values) -> Values:
    """The parameter's leaf, moved by each of `steps`."""
    leaf = leaves_of(request)[parameter.place]
    with jax.numpy_rank_promotion("allow"):
        moved = scale.moved(leaf, steps)
    limits = MEAN_LIMITS.get(request.bandit.noise_kind())
    if limits and scale.domain is LEVEL and parameter.field in ("bandit.means", "bandit.rewards"):
        moved = moved.clip(*limits)
    return moved.astype(jnp.result_type(leaf) if scale.domain.whole else jnp.float32)


def _ratio(gains: Values, spans: Values) -> Values:
    """0 for a number that could not move, such as the padding of a short cycle."""
    xp = array_module(gains, spans)
    return xp.where(spans == 0, 0, gains / xp.where(spans == 0, 1, spans))


@program(static=1)
def _valid_variants(sizes: Sizes, nodes: PyTree, variants: Variants) -> Array:
    request = sizes.with_nodes(nodes)
    return jax.vmap(lambda one: all_valid(sizes, with_leaves(request, one).nodes))(variants)
