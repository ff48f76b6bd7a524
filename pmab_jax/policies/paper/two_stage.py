"""The paper's policy: estimate the periods, then run the tournament."""

from collections.abc import Sequence

from jax import Array
from jaxtyping import Int

from pmab_jax.core.arrays import ints
from pmab_jax.core.checks import (
    MAX_PERIOD,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    period_tuple,
    whole_number,
)
from pmab_jax.core.pytree import parameter, static, with_fields
from pmab_jax.core.types import Arm, Number, Step
from pmab_jax.periods import settings
from pmab_jax.periods.estimate import map_series, run_algorithm_one
from pmab_jax.policies.base import Policy, Problem, check_period_count
from pmab_jax.policies.paper.tournament import Tournament, reachable_rounds
from pmab_jax.policies.quota import QuotaPolicy, QuotaState


class TwoStage(QuotaPolicy):
    """Algorithms 1 and 2 of Chen, Wang and Wang (2021). Ties go to the lowest-numbered arm.

    Attributes:
        n: pulls of each arm in stage one; floor(sqrt(T / K)) by default.
        g: half-width, in units of 1 / n, of an excluded neighbourhood; ceil(sqrt(n)) by default.
        H: the height of the noise bound in the threshold; sqrt(1 + ln n) by default.
        delta: the tournament's confidence parameter; 8 / T by default.
        sigma: the noise level to assume; the bandit's by default.
        max_period: the largest period to consider; by default the largest below n / 2g.
        periods: the periods to use in place of estimates, which makes this the paper's oracle.
    """

    n: int | None = static(None)
    g: Number | None = parameter(None, settings.NEIGHBOURHOOD)
    H: Number | None = parameter(None, POSITIVE)
    delta: Number | None = parameter(None, OPEN_UNIT)
    sigma: Number | None = parameter(None, NON_NEGATIVE)
    max_period: int | None = static(None)
    periods: Sequence[int] | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n is not None:
            self._set("n", whole_number("n", self.n, high=settings.MAX_SAMPLES))
        if self.max_period is not None:
            self._set("max_period", whole_number("max_period", self.max_period, high=MAX_PERIOD))
        if self.periods is not None:
            self._set("periods", period_tuple(self.periods))

    def opening_pulls(self, problem: Problem) -> int:
        return self.n or settings.default_n(problem.horizon, problem.arms)

    def longest_period(self, problem: Problem) -> int:
        if self.periods is not None:
            return max(self.periods)
        return settings.period_capacity(self.opening_pulls(problem), self.g, self.max_period)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_period_count(self.periods, problem)
        n = self.opening_pulls(problem)
        if n * problem.arms > problem.horizon:
            most = problem.horizon // problem.arms
            raise ValueError(
                f"Stage one needs nK = {n:,} x {problem.arms} = {n * problem.arms:,} steps, more "
                f"than the horizon T = {problem.horizon:,}: raise the horizon"
                + (f", or use n <= {most:,}." if most else ".")
            )
        if self.periods is None:
            settings.check_g(n, self.g)

    def is_valid(self, problem: Problem) -> Array:
        valid = super().is_valid(problem)
        if self.g is None or self.periods is not None:
            return valid
        return valid & (self.g >= settings.smallest_g(self.opening_pulls(problem)))

    def with_defaults(self, problem: Problem) -> Policy:
        n = self.opening_pulls(problem)
        defaults = {
            "g": settings.default_g(n),
            "H": settings.default_H(n),
            "delta": 8 / problem.horizon,
            "sigma": problem.sigma,
        }
        return with_fields(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def schedule(self, problem: Problem, samples: Array) -> Tournament:
        sigma = problem.noise(self.sigma)
        if self.periods is None:
            periods = map_series(
                lambda y: run_algorithm_one(y, sigma, self.g, self.H, self.max_period).period,
                samples,
            )
        else:
            periods = ints(self.periods)
        default = 8 / problem.horizon
        # A given delta may be traced, so the rounds must suffice for any delta below 1.
        loosest = default if self.delta is None else 1.0
        rounds = reachable_rounds(max(problem.horizon, 2), problem.arms, min(loosest, 1.0))
        delta = default if self.delta is None else self.delta
        phases = self.longest_period(problem)
        return Tournament.start(samples, periods, sigma, delta, phases, rounds, samples.shape[1])

    def cell_of(self, schedule: Tournament, t: Step, arm: Arm) -> Int[Array, ""]:
        """A late reward counts toward the round of its arm and phase that is open by then."""
        return schedule.cell_of(ints(t), ints(arm))

    def skip(self, state: QuotaState, t: int, steps: int) -> QuotaState:
        if t < state.samples.size:
            raise ValueError(
                f"TwoStage cannot skip in stage one: its periodogram needs the first "
                f"{state.samples.size:,} steps unbroken. SeasonalThompson can skip at any time."
            )
        return state
