"""Algorithm 2, on tensors of fixed shape.

A cell is an (arm, phase, round). Its confidence width depends on counts alone, so each has a
quota: the first count at which the width is at most 2^-s sigma. A full cell never changes, and an
(arm, phase) fills its cells in order, so only one of them is open at a time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import (
    NEVER,
    Sum,
    floats,
    ints,
    one_hot,
    remainder,
    take,
    tally,
)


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

    old = floats(opening_counts)[None]
    levels = floats([2.0 ** -(s + 1) for s in range(rounds)]).reshape(-1, *(1,) * (old.ndim - 1))

    def is_narrow(count: Array) -> Array:
        total = old + floats(count)
        return (total > 0) & (term(old) + term(floats(count)) <= levels * total)

    def try_bit(bit: Array, wide: Array) -> Array:
        further = wide + (ints(1 << 30) >> ints(bit))
        return jnp.where(is_narrow(further), wide, further)

    # The width may rise at first, but falls for good: bisect for the last count that is too wide.
    zero = jnp.zeros((rounds, *opening_counts.shape), jnp.int32)
    last_wide = lax.fori_loop(0, 31, try_bit, zero)
    return jnp.where(is_narrow(zero), 0, jnp.minimum(last_wide, NEVER - 1) + 1)


class Tournament(NamedTuple):
    """Stage two's schedule. The last axis runs over (arm, phase), P phases to an arm."""

    periods: Array  # [K]
    sigma: Array
    anchors: Array  # [K P] the first reward of stage one, or 0
    opening_counts: Array  # [K P]
    opening_sums: Array  # [K P]
    quotas: Array  # [R, K P]
    means: Array  # [R - 1, K P], infinite until the cell is full
    open_round: Array  # [K P]
    room: Array  # [K P]
    sums: Sum  # [K P] in the open cell

    @classmethod
    def start(
        cls, samples: Array, periods: Array, sigma: Array, delta: Any, phases: int, rounds: int
    ) -> "Tournament":
        """The tournament that reuses stage one's rewards [K, n]."""
        arms, n = samples.shape
        arm, period = _column(arms), periods[:, None]
        first_pull = remainder(_column(phases).T - arm * n, period)
        fewest = lax.div(ints(n), period)
        counts = fewest + (first_pull < n - fewest * period)
        anchors = take(samples.ravel(), arm * n + jnp.minimum(first_pull, n - 1))
        anchors = jnp.where(counts > 0, anchors, 0).ravel()
        cell = (arm * phases + remainder(arm * n + _column(n).T, period)).ravel()
        sums = tally(cell, samples.ravel() - take(anchors, cell), arms * phases)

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
        room = _in_round(needed, open_round)
        empty = Sum.zeros(room.shape)
        return cls(periods, sigma, anchors, counts, sums, needed, means, open_round, room, empty)

    def choose(self, steps: Array) -> tuple[Array, Array]:
        arms, phases = len(self.periods), len(self.room) // len(self.periods)
        cells = _column(arms) * phases + remainder(steps[None], self.periods[:, None])

        def play_round(carry: tuple[Array, Array], means: Array) -> tuple[Any, None]:
            active, margin = carry
            # An open cell's infinite mean beats every full one, in this round and all later ones.
            contenders = jnp.where(active, take(means, cells), -jnp.inf)
            return (contenders >= (contenders.max(axis=0) - margin)[None], margin / 2), None

        (active, _), _ = lax.scan(play_round, (jnp.ones(cells.shape, bool), self.sigma), self.means)
        cell = jnp.where(active, cells, len(self.room) - 1).min(axis=0)
        return lax.div(cell, ints(phases)), cell

    def absorb(self, pulls: Array, sums: Array) -> "Tournament":
        totals = self.sums.add(sums)
        is_full = pulls == self.room
        size = self.opening_counts + _in_round(self.quotas, self.open_round)
        mean = self.anchors + (self.opening_sums + totals.value) / floats(size)
        closing = is_full[None] & one_hot(self.open_round, len(self.means))
        open_round = self.open_round + is_full
        return self._replace(
            means=jnp.where(closing, mean[None], self.means),
            open_round=open_round,
            room=jnp.where(is_full, _in_round(self.quotas, open_round), self.room - pulls),
            sums=Sum.zeros(size.shape).where(is_full, totals),
        )


def _column(size: int) -> Any:
    """0 to size - 1 in NumPy: arithmetic on it is done while tracing, and needs no kernel."""
    return np.arange(size, dtype=np.int32)[:, None]


def _in_round(table: Array, rounds: Array) -> Array:
    return jnp.where(one_hot(rounds, len(table)), table, 0).max(axis=0)
