"""Passes over the remembered pulls, less the waves that have been fitted to them.

A CPU takes the rows in chunks, and only as many as are filled. An accelerator takes all at once.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.backends.hints import either, unfused
from pmab_jax.backends.tally import tally
from pmab_jax.core.arrays import floats, ints, iota, one_hot, stored, take
from pmab_jax.core.types import PerArm, Step
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.waves import cosine, rate_of, sine

CHUNK = 32


class Sinusoid(NamedTuple):
    frequency: Float[Array, ""]
    weights: Float[Array, "3 K"]  # of the cosine and the sine of a pull's age, and a constant


class Residuals(NamedTuple):
    values: Float[Array, " C"]
    correlation: Float[Array, ""]  # of one arm's values at consecutive steps


class _Chunk(NamedTuple):
    arms: Array
    ages: Array
    present: Array
    values: Array

    def by_arm(self, arms: int, *columns: Array) -> list[Array]:
        members = stored(floats(one_hot(self.arms, arms)) * self.present[None])
        return [members * column[None] for column in columns]

    def terms(self, frequency: Array) -> tuple[Array, Array]:
        angles = rate_of(frequency) * self.ages
        return stored(cosine(angles)), stored(sine(angles))

    def value_and_slope(self, wave: Sinusoid) -> tuple[Array, Array]:
        (cos, sin), (a, b, c) = (
            self.terms(wave.frequency),
            (take(x, self.arms) for x in wave.weights),
        )
        return self.present * (a * cos + b * sin + c), self.present * (b * cos - a * sin)


class Pulls(NamedTuple):
    """The pulls of the last C steps before `now`, and each arm's count and mean age."""

    memory: Memory
    now: Step
    span: Float[Array, ""]  # the steps from the oldest of them to now
    counts: PerArm
    mean_ages: PerArm

    @classmethod
    def of(cls, memory: Memory, scale: Scale, now: Step) -> tuple["Pulls", Residuals]:
        """Also the rewards, each arm's centred and in its own units."""
        spread = jnp.sqrt(scale.variance)

        def standardise(chunk: _Chunk) -> tuple[Array, list[Array]]:
            lead = chunk.values - take(scale.mean, chunk.arms)
            scaled = lead / take(jnp.where(spread > 0, spread, jnp.inf), chunk.arms)
            scaled = stored(chunk.present * scaled)
            return scaled, chunk.by_arm(len(spread), chunk.present, floats(chunk.ages), scaled)

        pulls = cls(memory, now, floats(0), spread, spread)
        scaled, (counts, ages, totals) = pulls._pass(standardise, memory.rewards)
        scaled, (oldest,) = pulls._pass(lambda x: (x.values, [x.ages]), scaled, largest=True)
        counts = jnp.maximum(counts, 1)
        pulls = cls(memory, now, floats(oldest + 1), counts, ages / counts)
        levels = jnp.stack([0 * counts, 0 * counts, totals / counts])
        return pulls, pulls.take_out(Sinusoid(floats(0), levels), scaled)[0]

    @property
    def arms(self) -> int:
        return len(self.counts)

    def put_back(
        self, wave: Sinusoid, rest: Residuals, frequency: Array
    ) -> tuple[Array, list[PerArm]]:
        """The values with `wave` again, and each arm's sums for a regression at `frequency`."""

        def visit(chunk: _Chunk) -> tuple[Array, list[Array]]:
            y = stored(chunk.values + chunk.value_and_slope(wave)[0])
            cos, sin = chunk.terms(frequency)
            return y, chunk.by_arm(self.arms, cos, sin, cos**2, cos * sin, y * cos, y * sin, y**2)

        return self._pass(visit, rest.values)

    def take_out(self, wave: Sinusoid, values: Array) -> tuple[Residuals, Array, Array]:
        """Also a Gauss-Newton step for the wave's frequency, and that step's standard error."""

        def visit(chunk: _Chunk) -> tuple[Array, list[Array]]:
            value, slope = chunk.value_and_slope(wave)
            times = floats(chunk.ages) - take(self.mean_ages, chunk.arms)
            left, slope = stored(chunk.values - value), stored(2 * math.pi * times * slope)
            is_pair = (chunk.arms[1:] == chunk.arms[:-1]) & (chunk.ages[:-1] == chunk.ages[1:] + 1)
            # No pair spans two chunks, on any device.
            pairs = stored(floats(is_pair & (iota(len(left))[1:] % CHUNK > 0)) * chunk.present[1:])
            lagged = pairs * left[1:] * left[:-1], pairs * (left[1:] ** 2 + left[:-1] ** 2) / 2
            return left, [slope * left, slope * slope, left * left, pairs, *lagged]

        left, (gradient, steepness, squares, pairs, lagged, paired) = self._pass(visit, values)
        correlation = jnp.maximum(lagged / (paired + 1e-20), 0) * pairs / (pairs + 10)
        error = jnp.sqrt(squares / self.counts.sum() / (steepness + 1e-6))
        return Residuals(left, correlation), gradient / (steepness + 1e-6), error

    def with_periodogram(self, read: Callable[[Array, Array], Array], rest: Residuals) -> Array:
        """`read(frequencies, power)`, where each arm's power is 1 on average."""

        def at_size(steps: int, values: Array) -> Array:
            chunk = self._chunk(ints(0), values[:steps])
            series = tally(chunk.arms * steps + chunk.ages, chunk.values, self.arms * steps)
            spectrum = jnp.fft.rfft(series.reshape(self.arms, steps), 2 * steps)
            power = spectrum.real**2 + spectrum.imag**2
            power /= jnp.maximum(power.mean(axis=1, keepdims=True), 1e-20)
            return read(floats(iota(steps + 1)) / (2 * steps), power)

        def at_least_size(values: Array) -> Array:
            sizes = [len(values) // 4**i for i in (4, 3, 2, 1, 0)]
            too_short = jnp.maximum(self.span, floats(self.memory.rows)) > floats(sizes[:-1])
            return lax.switch(
                too_short.sum(), [functools.partial(at_size, n) for n in sizes], values
            )

        return either(at_least_size, lambda values: at_size(len(values), values), rest.values)

    def _chunk(self, start: Array, values: Array) -> _Chunk:
        memory, size = self.memory, len(values)
        arms, steps = (_rows(x, start, size) for x in (memory.arms, memory.steps))
        ages = self.now - steps
        is_present = (start + iota(size) < memory.rows) & (ages < len(memory.steps))
        return _Chunk(arms, ages * ints(is_present), floats(is_present), values)

    def _pass(
        self,
        visit: Callable[[_Chunk], tuple[Array, list[Array]]],
        values: Array,
        largest: bool = False,
    ) -> tuple[Array, list[Array]]:
        """`visit` gives a chunk's new values, and terms of which the sum or `largest` is kept."""
        combine = jnp.maximum if largest else jnp.add

        def next_chunk(index: Array, now: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            # Read apart, or XLA would copy all the values before it wrote these.
            own = unfused(functools.partial(_rows, size=CHUNK), now[0], index * CHUNK)
            new, terms = visit(self._chunk(index * CHUNK, own))
            values = lax.dynamic_update_slice_in_dim(now[0], new, index * CHUNK, 0)
            return values, jax.tree.map(combine, now[1], terms)

        def filled_chunks(values: Array) -> tuple[Array, list[Array]]:
            zeros = jax.tree.map(jnp.zeros_like, visit(self._chunk(ints(0), values[:CHUNK]))[1])
            chunks = (self.memory.rows + CHUNK - 1) // CHUNK
            values, terms = lax.fori_loop(ints(0), chunks, next_chunk, (values, zeros))
            return reduced(values, terms)

        def reduced(values: Array, terms: list[Array]) -> tuple[Array, list[Array]]:
            return values, [combine.reduce(x, axis=-1) for x in terms]

        return either(filled_chunks, lambda x: reduced(*visit(self._chunk(ints(0), x))), values)


def _rows(column: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(column, start, size, allow_negative_indices=False)
