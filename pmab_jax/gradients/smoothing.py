"""Gradients by antithetic smoothing: differences of simulations that share their noise."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.bandits.noise import MEAN_LIMITS
from pmab_jax.core.arrays import floats, iota
from pmab_jax.core.checks import LEVEL, REAL
from pmab_jax.core.streams import DIRECTION, run_stream
from pmab_jax.core.types import Data, Key
from pmab_jax.engine.chunks import regrets_of
from pmab_jax.engine.lanes import Lanes, are_valid
from pmab_jax.engine.plan import Request
from pmab_jax.engine.traced import is_being_transformed, play_traced
from pmab_jax.gradients.knobs import Knob, leaves_of, with_leaves
from pmab_jax.gradients.scales import Scale

PILOT_RUNS = 256
WIDENING = 4.0
SMALLEST_UNIT = 1e-6  # of the largest, for a parameter at 0

Variants = Mapping[int, Data]  # for some leaves by place, a value for each of several simulations


def default_smoothing(runs: int) -> float:
    """The width h that balances a bias of order h^2 against a variance of order 1 / (h runs)."""
    return 0.25 * runs**-0.2


def play_variants(key: Key, request: Request, variants: Variants) -> Data:
    """[variants, runs] regrets. In a plain call they share lanes, or `TwoStage`'s stage one."""
    if is_being_transformed(key, request.bandit, request.policy, variants):
        return lax.map(
            lambda one: play_traced(key, with_leaves(request, one)).curve[:, -1], variants
        )
    return regrets_of(key, _each(request, jax.device_get(variants)), range(request.runs))


def differences(
    key: Key, request: Request, knobs: Sequence[Knob], scales: Sequence[Scale], width: float
) -> list[Array]:
    """For each knob, [runs, *shape] slopes. Every number is moved alone, both ways.

    In a batch, a number is moved in all instances at once, and the shape is one instance's.
    """
    leaves = leaves_of(request)
    shapes = [np.shape(leaves[knob.place])[request.by_run[knob.place] :] for knob in knobs]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    variants = {}
    for knob, scale, shape, first in zip(knobs, scales, shapes, ends, strict=False):
        leaf = leaves[knob.place]
        is_moved = np.arange(ends[-1])[:, None] == first + np.arange(np.prod(shape))
        steps = width * np.stack([is_moved, -1.0 * is_moved], axis=1).astype(np.float32)
        steps = steps.reshape(-1, *(1,) * request.by_run[knob.place], *shape)
        variants[knob.place] = _moved(request, knob, scale, leaf, steps)
    # At the edge of what is valid the difference becomes one-sided.
    valid = _valid_variants(request.sizes, request.bandit, request.policy, variants)  # type: ignore[arg-type]
    variants = {
        place: jnp.where(
            valid.reshape(-1, *(1,) * (x.ndim - 1)), x, jnp.asarray(leaves[place], x.dtype)[None]
        )
        for place, x in variants.items()
    }
    regrets = play_variants(key, request, variants)
    gains, slopes = regrets[::2] - regrets[1::2], []
    for knob, shape, first, last in zip(knobs, shapes, ends, ends[1:], strict=False):
        values = floats(variants[knob.place][2 * first : 2 * last])
        spans = (values[::2] - values[1::2]).reshape(last - first, -1, last - first).sum(axis=2)
        spans = jnp.tile(spans, (1, request.runs // spans.shape[1]))
        slopes.append(_ratio(gains[first:last], spans).T.reshape(request.runs, *shape))
    return slopes


def directions(
    key: Key, request: Request, knobs: Sequence[Knob], scales: Sequence[Scale], width: Data
) -> list[Array]:
    """As `differences`, in two simulations: each run moves all the numbers, each up or down."""
    gains, spans = _gains_and_spans(key, request, knobs, scales, width)
    return [_ratio(gains.reshape(-1, *(1,) * (span.ndim - 1)), span) for span in spans]


def trial_units(
    key: Key, request: Request, knobs: Sequence[Knob], level: Array, width: float
) -> tuple[list[Data], Data]:
    """Units for numbers of unknown scale, and whether they exceed the numbers' own sizes.

    A step in proportion to a number suits a rate, but not an offset that happens to be near 0. So
    the step is widened until a pilot's runs respond, up to that of a number of size 1 or sigma.
    """
    leaves, largest = leaves_of(request), jnp.maximum(level.max(), 1)
    sizes = [jnp.sqrt(jnp.mean(floats(leaves[knob.place]) ** 2)) for knob in knobs]
    # Biases often start at 0 beside weights that do not.
    usual = jnp.maximum(jnp.stack(sizes).max(), SMALLEST_UNIT * largest)
    sizes = [jnp.where(size > 0, size, usual) for size in sizes]
    instances = request.bandit.instances or 1
    pilot = request._replace(runs=min(request.runs, -(-PILOT_RUNS // instances) * instances))
    pilot_key = jax.random.fold_in(key, DIRECTION)

    def is_ignored(factor: Array) -> Array:
        scales = [Scale(REAL, factor * size) for size in sizes]
        gains, _ = _gains_and_spans(pilot_key, pilot, knobs, scales, width)
        return floats(gains != 0).mean() < width / 2

    def has_room(factor: Array) -> Array:
        return WIDENING * factor * usual <= largest

    factor = floats(1)
    if is_being_transformed(key, request.bandit, request.policy):
        factor = lax.while_loop(
            lambda x: lax.cond(has_room(x), is_ignored, lambda _: False, x),
            lambda x: WIDENING * x,
            factor,
        )
    else:
        while has_room(factor) and is_ignored(factor):
            factor *= WIDENING
    return [factor * size for size in sizes], factor > 1


def _gains_and_spans(
    key: Key, request: Request, knobs: Sequence[Knob], scales: Sequence[Scale], width: Data
) -> tuple[Array, list[Array]]:
    leaves, runs, variants, by_run = leaves_of(request), request.runs, {}, list(request.by_run)
    for knob, scale in zip(knobs, scales, strict=True):
        leaf = leaves[knob.place] if by_run[knob.place] else jnp.asarray(leaves[knob.place])[None]
        signs = _signs(key, knob.place, (runs // len(leaf), *leaf.shape))
        moved = _moved(
            request, knob, scale, jnp.asarray(leaf), width * jnp.concatenate([signs, -signs])
        )
        variants[knob.place], by_run[knob.place] = moved.reshape(2, runs, *leaf.shape[1:]), True
    regrets = play_variants(key, request._replace(by_run=tuple(by_run)), variants)
    return jnp.asarray(regrets[0] - regrets[1]), [floats(x[0] - x[1]) for x in variants.values()]


@functools.partial(jax.jit, static_argnums=2)
def _signs(key: Key, place: int, shape: tuple[int, ...]) -> Array:
    runs, size = shape[0] * shape[1], int(np.prod(shape[2:]))
    coins = run_stream(key, iota(runs)[:, None], DIRECTION).uniform(iota(size)[None], place)
    return jnp.where(coins < 0.5, floats(-1), floats(1)).reshape(shape)


def _moved(request: Request, knob: Knob, scale: Scale, leaf: Data, steps: Data) -> Array:
    """The leaf moved by each of `steps`, which has one more axis than it."""
    with jax.numpy_rank_promotion("allow"):
        moved = jnp.asarray(scale.moved(leaf, steps))
    limits = MEAN_LIMITS.get(request.bandit.noise_kind())
    if limits and scale.domain is LEVEL and knob.field in ("bandit.means", "bandit.rewards"):
        moved = jnp.clip(moved, *limits)
    return moved.astype(jnp.result_type(leaf) if scale.domain.whole else jnp.float32)


def _ratio(gains: Data, spans: Array) -> Array:
    """0 for a number that could not move, such as the padding of a short cycle."""
    return jnp.where(spans == 0, 0, gains / jnp.where(spans == 0, 1, spans))


def _each(request: Request, variants: Variants) -> list[Request]:
    count = len(next(iter(variants.values())))
    return [with_leaves(request, {k: x[i] for k, x in variants.items()}) for i in range(count)]


@functools.partial(jax.jit, static_argnums=0)
def _valid_variants(sizes: Request, bandit: Data, policy: Data, variants: Variants) -> Array:
    request = sizes._replace(bandit=bandit, policy=policy)
    return jax.vmap(lambda one: all_valid(with_leaves(request, one)))(variants)


def all_valid(request: Request) -> Array:
    """Whether every instance, with the policy, is valid."""
    lanes = Lanes.of(request, iota(request.bandit.instances or 1))
    return lanes.each(lambda bandit, policy: are_valid(bandit, policy, request.plan)).all()
