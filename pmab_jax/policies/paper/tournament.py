"""Algorithm 2, on tensors of fixed shape.

A cell is an (arm, phase, round). Its confidence width depends on counts alone, so each has a
quota: the first count at which the width is at most 2^-s sigma. A full cell never changes, and an
(arm, phase) fills its cells in order, so only one of them is open at a time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import (
    NEVER,
    Sum,
    floats,
    ints,
    largest,
    one_hot,
    remainder,
    take,
)
from pmab_jax.core.tactics import Tactics, on_any_platform
from pmab_jax.core.tally import tally
from pmab_jax.core.types import Arm, Number, Periods, Step, Tree

MOST_SELECTED = 8  # phases, up to which trying each is faster than a gather or a scatter


def reachable_rounds(horizon: int, arms: int, delta: float) -> int:
    """The first round in which no cell can fill within the horizon.

    A width is at least 2 sigma sqrt(ln(8 d N / delta) / N) after N <= T pulls, and d >= K.
    """
    narrowest_squared = 4 * math.log(8 * arms * horizon / delta) / horizon
    return max(2, math.floor(-math.log(narrowest_squared, 4)) + 1)


def quotas(opening_counts: Array, log_scale: Array, rounds: int) -> Array:
    """[rounds, *opening_counts.shape] quotas; `log_scale` is ln(8 d / delta)."""

    def term(count: Array) -> Array:
        return jnp.sqrt(4 * count * (log_scale + jnp.log(jnp.maximum(count, 1))))

    # One flat axis, which vectorises however few counts there are.
    old = jnp.tile(floats(opening_counts).ravel(), rounds)
    levels = np.repeat(0.5 ** np.arange(1, rounds + 1, dtype=np.float32), opening_counts.size)
    old_term = term(old)

    def is_narrow(count: Array) -> Array:
        total = old + floats(count)
        return (total > 0) & (old_term + term(floats(count)) <= levels * total)

    def try_bit(bit: Array, wide: Array) -> Array:
        further = wide + (ints(1 << 30) >> ints(bit))
        return jnp.where(is_narrow(further), wide, further)

    # The width may rise at first, but falls for good: bisect for the last count that is too wide.
    zero = jnp.zeros(old.shape, jnp.int32)
    last_wide = lax.fori_loop(0, 31, try_bit, zero)
    first = jnp.where(is_narrow(zero), 0, jnp.minimum(last_wide, NEVER - 1) + 1)
    return first.reshape(rounds, *opening_counts.shape)


class Tournament(NamedTuple):
    """Stage two's schedule. The last axis runs over (arm, phase), P phases to an arm."""

    periods: Periods
    sigma: Array
    anchors: Float[Array, " KP"]  # the first reward of stage one, or 0
    opening_counts: Int[Array, " KP"]
    opening_sums: Float[Array, " KP"]
    quotas: Int[Array, "rounds KP"]
    means: Float[Array, "rounds-1 KP"]  # infinite until the cell is full
    open_round: Int[Array, " KP"]
    room: Int[Array, " KP"]
    sums: Sum  # of the open cell

    @classmethod
    def start(
        cls,
        samples: Float[Array, "K room"],
        periods: Periods,
        sigma: Array,
        delta: Number,
        phases: int,
        rounds: int,
        n: int | Array,
    ) -> "Tournament":
        """The tournament that reuses stage one's rewards: the first n of each row of `samples`."""
        arms, room = samples.shape
        arm, period = _column(arms), periods[:, None]
        first_pull = remainder(ints(_column(phases).T - arm * n), period)
        fewest = lax.div(ints(n), period)
        counts = fewest + ints(first_pull < n - fewest * period)
        anchors = take(samples.ravel(), arm * room + jnp.minimum(first_pull, n - 1))
        anchors = jnp.where(counts > 0, anchors, 0).ravel()
        phase = remainder(ints(arm * n + _column(room).T), period)
        offsets = jnp.where(n > _column(room).T, samples - _at_phases(anchors, phase), 0)
        if phases <= MOST_SELECTED:
            is_at = phase[:, None] == _column(phases)[None]
            sums = jnp.where(is_at, offsets[:, None], 0).sum(axis=2).ravel()
        else:
            sums = tally((arm * phases + phase).ravel(), offsets.ravel(), arms * phases)

        # An arm's phases hold one of two counts, so two quotas an arm and round are enough.
        log_scale = jnp.log(8 * floats(periods.sum())) - jnp.log(floats(delta))
        pair = quotas(fewest + _column(2).T, log_scale, rounds)
        needed = jnp.where((counts == fewest)[None], pair[..., :1], pair[..., 1:])
        needed, counts = needed.reshape(rounds, -1), counts.ravel()
        # With sigma = 0 one reward is exact, and the best mean is played from then on.
        exact = jnp.where(_column(rounds) == 0, ints(counts == 0)[None], NEVER)
        needed = jnp.where(sigma > 0, needed, exact)

        opening_means = anchors + sums / floats(jnp.maximum(counts, 1))
        means = jnp.where(needed[:-1] == 0, opening_means[None], jnp.inf)
        open_round = ints((needed == 0).sum(axis=0))
        left = _in_round(needed, open_round)
        empty = Sum.zeros(left.shape)
        return cls(periods, sigma, anchors, counts, sums, needed, means, open_round, left, empty)

    def choose(self, steps: Int[Array, " W"]) -> tuple[Int[Array, " W"], Int[Array, " W"]]:
        arms, phases = len(self.periods), len(self.room) // len(self.periods)
        phase = remainder(steps[None], self.periods[:, None])

        def play_round(carry: tuple[Array, Array], means: Array) -> tuple[Tree, None]:
            active, margin = carry
            # An open cell's infinite mean beats every full one, in this round and all later ones.
            contenders = jnp.where(active, _at_phases(means, phase), -jnp.inf)
            return (contenders >= (largest(contenders) - margin)[None], margin / 2), None

        def play_rounds(tactics: Tactics) -> Array:
            start = (jnp.ones(phase.shape, bool), self.sigma)
            return lax.scan(play_round, start, self.means, unroll=tactics.unroll)[0][0]

        active = on_any_platform(play_rounds)
        cell = -largest(-jnp.where(active, _column(arms) * phases + phase, len(self.room) - 1))
        return lax.div(cell, ints(phases)), cell

    def cell_of(self, t: Step, arm: Arm) -> Int[Array, ""]:
        return arm * (len(self.room) // len(self.periods)) + remainder(t, self.periods[arm])

    def absorb(self, pulls: Array, sums: Array) -> "Tournament":
        totals = self.sums.add(sums)
        is_full = pulls == self.room
        size = self.opening_counts + _in_round(self.quotas, self.open_round)
        mean = self.anchors + (self.opening_sums + totals.value) / floats(size)
        closing = is_full[None] & one_hot(self.open_round, len(self.means))
        open_round = self.open_round + ints(is_full)
        return self._replace(
            means=jnp.where(closing, mean[None], self.means),
            open_round=open_round,
            room=jnp.where(is_full, _in_round(self.quotas, open_round), self.room - pulls),
            sums=Sum.zeros(size.shape).where(is_full, totals),
        )


def _column(size: int) -> np.ndarray:
    """0 to size - 1 in NumPy: arithmetic on it is done while tracing, and needs no kernel."""
    return np.arange(size, dtype=np.int32)[:, None]


def _at_phases(values: Float[Array, " KP"], phase: Int[Array, "K W"]) -> Float[Array, "K W"]:
    table = values.reshape(len(phase), -1)
    if table.shape[1] > MOST_SELECTED:
        return take(values, _column(len(phase)) * table.shape[1] + phase)
    found = jnp.broadcast_to(table[:, :1], phase.shape)
    for place in range(1, table.shape[1]):
        found = jnp.where(phase == place, table[:, place : place + 1], found)
    return found


def _in_round(table: Array, rounds: Array) -> Array:
    return jnp.where(one_hot(rounds, len(table)), table, 0).max(axis=0)
