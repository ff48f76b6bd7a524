"""The real length of a season whose whole period is known.

A season of 11.36 steps nearly repeats after 34. Its strongest line in the spectrum gives a first
length. That is multiplied by the least whole number which accounts for the other clear lines, and
then refined by least squares.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pmab_jax.core.arrays import first_best, floats, ints, iota

PADDING = 4
NEAR = 0.15  # how far from a harmonic of the period a line may lie, in harmonics
FLANKS = (*range(-10, -1), *range(2, 11))  # around a line, in cycles over the whole series
MULTIPLES, LINES, FITTED = 64, 12, 6
# A line is clear at this multiple of its flanks' median power: less if the period predicts it.
CLEAR, PREDICTED = 16.0, 5.0
LEAST_SHARE = 0.03  # of the strongest line's power, that other lines need to lengthen the season
UNRESOLVED = 0.02  # turns over the whole series
ROUNDS = 8


def season_length(
    y: Float[Array, " n"], present: Float[Array, " n"], period: Int[Array, ""]
) -> Float[Array, ""]:
    """`y` is centred, and 0 in gaps. The answer is `period` itself unless that is clearly off."""
    size, steps = PADDING * len(y), floats(iota(len(y)))
    power = jnp.abs(jnp.fft.rfft(y, size)) ** 2
    harmonics = floats(iota(len(power))) * (floats(period) / size)
    is_near = (jnp.abs(harmonics - jnp.round(harmonics)) <= NEAR) & (harmonics > 0.5)
    peak = first_best(jnp.where(is_near, power, -1))
    left, top, right = jnp.log(power[_folded(peak + ints([-1, 0, 1]), size)] + 1e-30)
    shift = jnp.clip((left - right) / (2 * jnp.minimum(left - 2 * top + right, -1e-6)), -0.5, 0.5)
    span = (steps * present).max() + 1
    multiple = _multiple(power, floats(peak) + shift, ints(jnp.round(harmonics[peak])), size / span)
    frequency = (floats(peak) + shift) / size / multiple
    frequency, error = _refined(y, present, frequency, multiple, span)
    is_whole = jnp.abs(frequency - 1 / floats(period)) <= 2 * error + UNRESOLVED / span
    return jnp.where(is_whole | (period == 1), floats(period), jnp.maximum(1 / frequency, 2))


def _folded(place: Array, size: int) -> Array:
    return jnp.minimum(jnp.abs(place), size - jnp.abs(place))


def _multiple(power: Array, peak: Array, harmonic: Array, resolution: Array) -> Array:
    """Which harmonic of the season the strongest line is: at most its `harmonic` of the period."""
    size = 2 * (len(power) - 1)
    multiples = jnp.minimum(iota(MULTIPLES) + 1, harmonic).at[-1].set(harmonic)[:, None]
    orders = iota(LINES)[None] + 1
    places = peak * floats(orders) / floats(multiples)

    def at(places: Array) -> Array:
        return power[_folded(ints(jnp.round(places)) % size, size)]

    flanks = jnp.median(at(places[..., None] + resolution * floats(FLANKS)[None, None]), axis=-1)
    excess = at(places) - jnp.where(multiples == harmonic, floats(PREDICTED), CLEAR) * flanks
    is_new = (orders % multiples > 0) & (places <= size / 2 + 1)
    gains = jnp.where(is_new, jnp.maximum(excess, 0), 0).sum(axis=1)
    least = floats(multiples[first_best(gains >= 0.8 * gains.max()), 0])
    return jnp.where(gains.max() > LEAST_SHARE * at(peak), least, 1)


def _refined(
    y: Array, present: Array, frequency: Array, multiple: Array, span: Array
) -> tuple[Array, Array]:
    """The frequency that fits best with its harmonics and a trend, and its standard error."""
    steps = floats(iota(len(y)))
    steps = present * (steps - (steps * present).sum() / jnp.maximum(present.sum(), 1))
    orders = jnp.append(floats(np.arange(1, FITTED + 1)), multiple)
    is_used = (orders * frequency <= 0.5 + 1 / span).at[-1].set(multiple > FITTED)
    used = floats(is_used)[:, None] * present[None]

    def improve(_: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frequency, weights, _ = now
        turns = (orders * frequency)[:, None] * steps[None]
        angles = 2 * math.pi * (turns - jnp.round(turns))
        cos, sin = used * jnp.cos(angles), used * jnp.sin(angles)
        terms = jnp.concatenate([cos, sin, present[None], steps[None] / span])
        # The terms are nearly orthogonal, so each can take its own step.
        rest = y - (weights[:, None] * terms).sum(axis=0)
        weights += (terms * rest[None]).sum(axis=1) / ((terms * terms).sum(axis=1) + 1)
        rest = y - (weights[:, None] * terms).sum(axis=0)
        a, b = weights[:-2].reshape(2, -1, 1)
        slope = 2 * math.pi * steps * (orders[:, None] * (b * cos - a * sin)).sum(axis=0)
        information = (slope * slope).sum() + 1e-20
        limit = 0.1 / (span * multiple)
        frequency += jnp.clip((slope * rest).sum() / information, -limit, limit)
        return frequency, weights, jnp.sqrt((rest * rest).sum() / span / information)

    start = (frequency, jnp.zeros(2 * len(orders) + 2, jnp.float32), floats(0))
    frequency, _, error = lax.fori_loop(0, ROUNDS, improve, start)
    return frequency, error
