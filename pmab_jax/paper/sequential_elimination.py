"""Algorithm 3, for arms that share a period and a best arm."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import NEVER, Sum, first_best, floats, ints
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, whole_number
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.types import Number, Periods, Values
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.schedule import QuotaPolicy, QuotaState, Schedule
from pmab_jax.protocols.stages import GivenPeriods, Stages

MOST_ROUNDS = 15  # round s has over 4^s pulls, so no horizon outlasts these


class Elimination(NamedTuple):
    """The schedule of Algorithm 3. Each arm is one cell."""

    sigma: Array
    lengths: Array  # [R] pulls of each arm in each round
    round: Array
    active: Array  # [K]
    waiting: Array  # [K] active, and not yet done with this round
    pulls_left: Array  # [K]
    anchors: Array  # [K] the previous round's means
    sums: Sum  # [K]

    @property
    def periods(self) -> Periods:
        return jnp.ones_like(self.pulls_left)

    def choose(self, steps: Array) -> tuple[Array, Array]:
        """Line 5."""
        arm = jnp.broadcast_to(first_best(self.waiting), steps.shape)
        return arm, arm

    def absorb(self, pulls: Array, sums: Array) -> "Elimination":
        """Line 6, once every active arm has had its pulls of this round."""
        totals = self.sums.add(sums)
        is_full = pulls == self.pulls_left
        waiting = self.waiting & ~is_full
        is_over = ~waiting.any()
        means = self.anchors + totals.value / floats(self.lengths[self.round])
        best = jnp.where(self.active, means, -jnp.inf).max()
        kept = self.active & (means >= best - self.sigma / floats(2 << self.round))
        following = self.round + ints(is_over)
        return self._replace(
            round=following,
            active=jnp.where(is_over, kept, self.active),
            waiting=jnp.where(is_over, kept, waiting),
            pulls_left=jnp.where(
                is_over | is_full, self.lengths[following], self.pulls_left - pulls
            ),
            anchors=jnp.where(is_over, means, self.anchors),
            sums=Sum.zeros(means.shape).where(is_over, totals),
        )


class Rounds(NamedTuple):
    """Line 1's inputs, as a `SecondStage`."""

    sigma: Number
    lengths: Values

    def start(self, samples: Array, n: int | Array, periods: Periods, phases: int) -> Elimination:
        """Line 2."""
        lengths, everyone = ints(self.lengths), jnp.ones(len(periods), bool)
        empty, left = Sum.zeros(everyone.shape), jnp.full(len(periods), lengths[0], jnp.int32)
        sigma = floats(self.sigma)
        return Elimination(sigma, lengths, ints(0), everyone, everyone, left, empty.value, empty)

    def rounded_up(self) -> "Rounds":
        return self


class SequentialElimination(QuotaPolicy):
    """Finds the best arm when all share a known period, and one is best at every phase.

    Round s pulls each active arm for `ceil(4^(s+1) ln(K T s^2) / period)` whole periods in a row,
    lowest-numbered first. It then drops the arms whose average is over `2^-s sigma` below the best.

    Source: Algorithm 3 of Chen, Wang and Wang (2021).

    Args:
        period: the period that all arms share.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    period: int = static()
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("period", whole_number("period", self.period, high=MAX_PERIOD))

    def schedule(self, problem: Problem, samples: Array) -> Elimination:
        return self._rounds(problem).start(samples, 0, ints(np.ones(problem.arms)), 1)

    def _stages(self, problem: Problem) -> Stages:
        given = GivenPeriods(np.full(problem.arms, self.period, np.int32))
        return Stages(given, self._rounds(problem, MOST_ROUNDS))

    def _rounds(self, problem: Problem, fewest: int = 0) -> Rounds:
        """Line 4, on the host, since the rounding up needs double precision."""
        lengths: list[int] = []
        while sum(lengths) <= problem.horizon:
            s = len(lengths) + 1
            wanted = 4 ** (s + 1) * math.log(problem.arms * problem.horizon * s**2)
            lengths.append(min(max(math.ceil(wanted / self.period), 1) * self.period, NEVER))
        lengths += lengths[-1:] * (fewest - len(lengths))
        return Rounds(
            problem.sigma if self.sigma is None else self.sigma, np.array(lengths, np.int32)
        )

    def reported_periods(self, schedule: Schedule) -> Periods:
        return schedule.periods * self.period

    def skip(self, state: QuotaState, t: int, steps: int) -> QuotaState:
        if steps % self.period:
            raise ValueError(
                "SequentialElimination averages over whole periods, "
                f"so it can only skip a multiple of {self.period} steps."
            )
        return state
