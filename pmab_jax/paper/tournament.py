"""Algorithm 2, on tensors of fixed shape.

The paper keeps the set Psi(s) of the steps that were played in round s. Here each (arm, phase,
round) has a count and a sum, and is called a cell. Its width, equation (10), depends on counts
alone. So line 8's test comes down to a quota: the first count at which the width is at most 2^-s
sigma. A full cell never changes, and an (arm, phase) fills its cells in order, so one of them is
open at a time. A width is always above sigma / sqrt(T), so lines 11 to 13 never run.
"""

import functools
import math
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from pmab_jax.core.arrays import (
    NEVER,
    Sum,
    fitted,
    floats,
    host_floats,
    ints,
    iota,
    one_hot,
    remainder,
    take,
)
from pmab_jax.core.checks import OPEN_UNIT
from pmab_jax.core.pytree import Pytree, parameter, static, with_fields
from pmab_jax.core.types import Arm, Number, Periods, Step, Values
from pmab_jax.paper.parameters import default_delta
from pmab_jax.protocols import Problem, QuotaPolicy, Schedule

PADDED_ROUNDS = (7, 14)  # enough for T = 10^6, and for any horizon


def reachable_rounds(horizon: int, arms: int, delta: float) -> int:
    """The first round in which no cell can fill within the horizon. It stands in for line 2's S.

    A width is at least 2 sigma sqrt(ln(8 d N / delta) / N) after N <= T pulls, and d >= K.
    """
    narrowest_squared = 4 * math.log(8 * arms * horizon / delta) / horizon
    return max(2, math.floor(-math.log(narrowest_squared, 4)) + 1)


def quotas(opening_counts: Array, log_scale: Array, rounds: int) -> Array:
    """[rounds, *opening_counts.shape] quotas, by line 8. `log_scale` is ln(8 d / delta)."""

    def term(count: Array) -> Array:
        """One of equation (10)'s two terms, times the total count and over sigma."""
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


class Cells(NamedTuple):
    """Stage two's schedule. The last axis runs over (arm, phase), P phases to an arm."""

    periods: Periods
    sigma: Array
    anchors: Float[Array, " KP"]  # the first reward of stage one, or 0; sums are measured from it
    opening_counts: Int[Array, " KP"]  # equation (8), over stage one
    opening_sums: Float[Array, " KP"]
    quotas: Int[Array, "rounds KP"]
    means: Float[Array, "rounds-1 KP"]  # infinite until the cell is full
    open_round: Int[Array, " KP"]
    pulls_left: Int[Array, " KP"]
    sums: Sum  # of the open cell

    @classmethod
    def start(
        cls,
        samples: Float[Array, "K padded"],
        periods: Periods,
        sigma: Array,
        delta: Array,
        phases: int,
        rounds: int,
        n: int | Array,
    ) -> "Cells":
        """Lines 1 to 3. Stage one's rewards are the first n of each row of `samples`."""
        arms, padded = samples.shape
        arm, period = _column(arms), periods[:, None]
        first_pull = remainder(ints(_column(phases).T - arm * n), period)
        fewest = lax.div(ints(n), period)
        counts = fewest + ints(first_pull < n - fewest * period)
        places = arm * padded + jnp.minimum(first_pull, n - 1)
        anchors, sums = (
            jnp.where(counts > 0, take(table.ravel(), places), 0).ravel()
            for table in (
                samples,
                lax.map(functools.partial(_sums_by_phase, ints(n)), (samples, periods)),
            )
        )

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
        """Lines 5 to 18 at each of the steps: the arm to pull, and its cell."""
        arms, phases = len(self.periods), len(self.pulls_left) // len(self.periods)
        cells = _column(arms) * phases + remainder(steps[None], self.periods[:, None])
        # A round in which no cell is full drops no arm.
        reached = jnp.minimum(self.open_round.max(), len(self.means))
        active = _survivors(reached, *lax.stop_gradient((floats(self.means), self.sigma, cells)))
        cell = jnp.where(active, cells, len(self.pulls_left) - 1).min(axis=0)
        return lax.div(cell, ints(phases)), cell

    def cell_of(self, t: Step, arm: Arm) -> Int[Array, ""]:
        return arm * (len(self.pulls_left) // len(self.periods)) + remainder(t, self.periods[arm])

    def cell_numbers(self, phases: Array) -> Int[Array, " KP"]:
        """Each cell's place, had every arm so many phases."""
        cells, own = iota(len(self.pulls_left)), len(self.pulls_left) // len(self.periods)
        return cells + lax.div(cells, ints(own)) * (phases - own)

    def absorb(self, pulls: Array, sums: Array) -> "Cells":
        """Line 10. A cell that fills gets its mean, by equation (9), and the next one opens."""
        totals = self.sums.add(sums)
        is_full = pulls == self.pulls_left
        size = self.opening_counts + _in_round(self.quotas, self.open_round)
        mean = self.anchors + (self.opening_sums + totals.value) / floats(size)
        closing = is_full[None] & one_hot(self.open_round, len(self.means))
        open_round = self.open_round + ints(is_full)
        return self._replace(
            means=jnp.where(closing, mean[None], self.means),
            open_round=open_round,
            pulls_left=jnp.where(
                is_full, _in_round(self.quotas, open_round), self.pulls_left - pulls
            ),
            sums=Sum.zeros(size.shape).where(is_full, totals),
        )


class StageTwo(Pytree):
    """Line 1's inputs, other than the periods."""

    sigma: Values
    delta: Values
    rounds: int = static()

    @classmethod
    def of(cls, problem: Problem, sigma: Values, delta: Number | None) -> "StageTwo":
        default = default_delta(problem.horizon)
        # A given delta may be traced, so the rounds must suffice for any delta below 1.
        loosest = min(default, 1.0) if delta is None else 1.0
        rounds = reachable_rounds(max(problem.horizon, 2), problem.arms, loosest)
        return cls(sigma, host_floats(default if delta is None else delta), rounds)

    def start(self, samples: Array, n: int | Array, periods: Periods, phases: int) -> Cells:
        sigma, delta = floats(self.sigma), floats(self.delta)
        return Cells.start(samples, periods, sigma, delta, phases, self.rounds, n)

    def rounded_up(self) -> "StageTwo":
        return self.replace(rounds=next(size for size in PADDED_ROUNDS if size >= self.rounds))


class Tournament(QuotaPolicy):
    """The paper's stage two, as the player of a `Staged`.

    In round s at each phase, it pulls the active arms until every confidence interval is narrower
    than `2^-s sigma`. It then drops the arms whose means are over `2^(1-s) sigma` below the best,
    and begins round s + 1.

    Source: Algorithm 2 of Chen, Wang and Wang (2021).

    Args:
        delta: the confidence parameter. None means 8 / T.

    Raises:
        ValueError: if a field is out of range.
    """

    delta: Number | None = parameter(None, OPEN_UNIT)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.periods is None:
            raise ValueError(
                "Tournament needs stage one's rewards and periods: write Staged(estimator, "
                "Tournament()), or TwoStage(periods=...) if the periods are known."
            )

    def with_defaults(self, problem: Problem) -> Self:
        is_default = self.delta is None
        return with_fields(self, delta=default_delta(problem.horizon)) if is_default else self

    def second_stage(self, problem: Problem) -> StageTwo:
        """Set up the rounds, as in line 1.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            The stage.
        """
        return StageTwo.of(problem, problem.sigma, self.delta)

    def schedule(self, problem: Problem, samples: Float[Array, "K n"]) -> Cells:
        periods, phases = cast(Periods, problem.periods), cast(int, problem.max_period)
        return self.second_stage(problem).start(samples, samples.shape[1], periods, phases)

    def cell_of(self, schedule: Schedule, t: Step, arm: Arm) -> Int[Array, ""]:
        """A late reward counts toward the round of its arm and phase that is open by then."""
        return cast(Cells, schedule).cell_of(ints(t), ints(arm))


def _play_rounds(rounds: int | Array, means: Array, sigma: Array, cells: Array) -> Array:
    """Which arms are active after so many rounds, given each one's cell at some steps."""

    def survive(contenders: Array, margin: Array) -> Array:
        # Line 15. An open cell's infinite mean beats every full one, in this round and all later
        # ones, so its arm is left to be pulled, as in lines 8 and 9.
        return contenders >= (contenders.max(axis=0) - margin)[None]

    def next_round(s: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        later = take(means.ravel(), s * means.shape[1] + cells)
        return jnp.where(survive(*now), later, -jnp.inf), now[1] / 2

    first, is_known = (take(means.ravel(), cells), sigma), isinstance(rounds, int)
    return survive(
        *lax.fori_loop(
            1 if is_known else ints(1), rounds, next_round, first, unroll=is_known or None
        )
    )


_survivors = custom_vmap(_play_rounds)


@_survivors.def_vmap
def _in_all_rounds(
    size: int, is_batched: list[bool], _: Array, *given: Array
) -> tuple[Array, bool]:
    """Runs that go side by side would wait for the furthest anyway."""
    play = functools.partial(_play_rounds, given[0].shape[int(is_batched[1])])
    return jax.vmap(play, [0 if flag else None for flag in is_batched[1:]], axis_size=size)(
        *given
    ), True


def _sums_by_phase(n: Array, arm: tuple[Array, Array]) -> Array:
    """At each of an arm's first pulls, the sum of its phase's rewards less the first of them.

    The pulls are folded in half until one cycle is left, so the order is fixed on any device.
    """
    (rewards, period), size = arm, len(arm[0])

    def fold(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, cycles = now
        half = (cycles + 1) >> 1
        later = lax.dynamic_slice_in_dim(fitted(sums, 2 * size), half * period, size)
        return jnp.where(iota(size) < half * period, sums + later, 0), half

    offsets = jnp.where(iota(size) < n, rewards - take(rewards, remainder(iota(size), period)), 0)
    first = (offsets, lax.div(n + period - 1, period))
    return lax.fori_loop(0, (size - 1).bit_length(), fold, first)[0]


def _column(size: int) -> np.ndarray:
    """0 to size - 1 in NumPy: arithmetic on it is done while tracing, and needs no kernel."""
    return np.arange(size, dtype=np.int32)[:, None]


def _in_round(table: Array, rounds: Array) -> Array:
    return jnp.where(one_hot(rounds, len(table)), table, 0).max(axis=0)
