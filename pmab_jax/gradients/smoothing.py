"""Gradients by antithetic smoothing: differences of simulations that share their noise."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import floats, iota
from pmab_jax.core.checks import LEVEL, REAL, array_module
from pmab_jax.core.noise import MEAN_LIMITS
from pmab_jax.core.streams import DIRECTION, run_stream
from pmab_jax.core.types import Key, Number, Values
from pmab_jax.engine.dispatch import regrets_of
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Request, Sizes, are_valid
from pmab_jax.engine.traced import is_being_transformed, play_traced
from pmab_jax.gradients.parameters import Parameter, leaves_of, with_leaves
from pmab_jax.gradients.scales import Scale
from pmab_jax.protocols import Bandit, Policy

PILOT_RUNS = 256
WIDENING = 4.0
SMALLEST_UNIT = 1e-6  # of the largest, for a parameter at 0

Variants = Mapping[int, Values]  # for some leaves by place, a value for each of several simulations


def default_smoothing(runs: int) -> float:
    """The width h that balances a bias of order h^2 against a variance of order 1 / (h runs)."""
    return 0.25 * runs**-0.2


def play_variants(key: Key, request: Request, variants: Variants) -> Values:
    """[variants, runs] regrets. In a plain call they share batches, or openings."""
    if is_being_transformed(key, request.bandit, request.policy, variants):
        return lax.map(
            lambda one: play_traced(key, with_leaves(request, one)).curve[:, -1], variants
        )
    return regrets_of(key, _each(request, jax.device_get(variants)), range(request.runs))


def differences(
    key: Key,
    request: Request,
    parameters: Sequence[Parameter],
    scales: Sequence[Scale],
    width: float,
) -> list[Values]:
    """For each parameter, [runs, *shape] slopes. Every number is moved alone, both ways.

    In a batch, a number is moved in all instances at once, and the shape is one instance's.
    """
    leaves = leaves_of(request)
    shapes = [
        np.shape(leaves[parameter.place])[request.by_run[parameter.place] :]
        for parameter in parameters
    ]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    variants = {}
    for parameter, scale, shape, first in zip(parameters, scales, shapes, ends, strict=False):
        leaf = leaves[parameter.place]
        is_moved = np.arange(ends[-1])[:, None] == first + np.arange(np.prod(shape))
        steps = width * np.stack([is_moved, -1.0 * is_moved], axis=1).astype(np.float32)
        steps = steps.reshape(-1, *(1,) * request.by_run[parameter.place], *shape)
        variants[parameter.place] = _moved(request, parameter, scale, leaf, steps)
    # At the edge of what is valid the difference becomes one-sided.
    valid = _valid_variants(request.sizes, request.bandit, request.policy, variants)
    xp = array_module(valid)
    variants = {
        place: xp.where(
            xp.asarray(valid).reshape(-1, *(1,) * (x.ndim - 1)),
            x,
            xp.asarray(leaves[place], x.dtype)[None],
        )
        for place, x in variants.items()
    }
    regrets = play_variants(key, request, variants)
    gains, slopes = regrets[::2] - regrets[1::2], []
    for parameter, shape, first, last in zip(parameters, shapes, ends, ends[1:], strict=False):
        values = variants[parameter.place][2 * first : 2 * last].astype(np.float32)
        spans = (values[::2] - values[1::2]).reshape(last - first, -1, last - first).sum(axis=2)
        spans = xp.tile(spans, (1, request.runs // spans.shape[1]))
        slopes.append(_ratio(gains[first:last], spans).T.reshape(request.runs, *shape))
    return slopes


def directions(
    key: Key,
    request: Request,
    parameters: Sequence[Parameter],
    scales: Sequence[Scale],
    width: Number,
) -> list[Values]:
    """As `differences`, in two simulations: each run moves all the numbers, each up or down."""
    gains, spans = _gains_and_spans(key, request, parameters, scales, width)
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
    pilot = dataclasses.replace(
        request, runs=min(request.runs, -(-PILOT_RUNS // instances) * instances)
    )
    pilot_key = jax.random.fold_in(key, DIRECTION)

    def is_ignored(factor: Array) -> Array:
        scales = [Scale(REAL, factor * size) for size in sizes]
        gains, _ = _gains_and_spans(pilot_key, pilot, parameters, scales, width)
        return floats(gains != 0).mean() < width / 2

    def can_widen(factor: Array) -> Array:
        return WIDENING * factor * usual <= largest

    factor = floats(1)
    if is_being_transformed(key, request.bandit, request.policy):
        factor = lax.while_loop(
            lambda x: lax.cond(can_widen(x), is_ignored, lambda _: False, x),
            lambda x: WIDENING * x,
            factor,
        )
    else:
        while can_widen(factor) and is_ignored(factor):
            factor *= WIDENING
    return [factor * size for size in sizes], factor > 1


def _gains_and_spans(
    key: Key,
    request: Request,
    parameters: Sequence[Parameter],
    scales: Sequence[Scale],
    width: Number,
) -> tuple[Array, list[Array]]:
    leaves, runs, variants, by_run = leaves_of(request), request.runs, {}, list(request.by_run)
    for parameter, scale in zip(parameters, scales, strict=True):
        leaf = (
            leaves[parameter.place]
            if by_run[parameter.place]
            else jnp.asarray(leaves[parameter.place])[None]
        )
        signs = _signs((runs // len(leaf), *leaf.shape), key, parameter.place)
        moved = _moved(
            request, parameter, scale, jnp.asarray(leaf), width * jnp.concatenate([signs, -signs])
        )
        variants[parameter.place], by_run[parameter.place] = (
            moved.reshape(2, runs, *leaf.shape[1:]),
            True,
        )
    regrets = play_variants(key, dataclasses.replace(request, by_run=tuple(by_run)), variants)
    return jnp.asarray(regrets[0] - regrets[1]), [floats(x[0] - x[1]) for x in variants.values()]


@program(static=1)
def _signs(shape: tuple[int, ...], key: Key, place: int) -> Array:
    runs, size = shape[0] * shape[1], int(np.prod(shape[2:]))
    coins = run_stream(key, iota(runs)[:, None], DIRECTION).uniform(iota(size)[None], place)
    return jnp.where(coins < 0.5, floats(-1), floats(1)).reshape(shape)


def _moved(
    request: Request, parameter: Parameter, scale: Scale, leaf: Number, steps: Values
) -> Values:
    """The leaf moved by each of `steps`, which has one more axis than it."""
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


def _each(request: Request, variants: Variants) -> list[Request]:
    count = len(next(iter(variants.values())))
    return [with_leaves(request, {k: x[i] for k, x in variants.items()}) for i in range(count)]


@program(static=1)
def _valid_variants(sizes: Sizes, bandit: Bandit, policy: Policy, variants: Variants) -> Array:
    request = sizes.with_nodes((bandit, policy))
    return jax.vmap(lambda one: all_valid(with_leaves(request, one)))(variants)


def all_valid(request: Request) -> Array:
    """Whether every instance, with the policy, is valid."""
    inputs = RunInputs.of(request, iota(request.bandit.instances or 1))
    return inputs.each(lambda bandit, policy: are_valid(bandit, policy, request.plan)).all()
