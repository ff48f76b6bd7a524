"""The paper's policy: estimate the periods, then run the tournament."""

import dataclasses
from collections.abc import Sequence
from typing import cast

from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.arrays import ints
from pmab_jax.core.checks import (
    MAX_PERIOD,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    period_tuple,
    whole_number,
)
from pmab_jax.core.pytree import parameter, part, static, with_fields
from pmab_jax.core.types import Arm, Number, Periods, Step
from pmab_jax.paper import parameters
from pmab_jax.paper.peak_search import Search
from pmab_jax.paper.period_estimate import PeakSearch, run_algorithm_one, search_for
from pmab_jax.paper.threshold import check_g
from pmab_jax.paper.tournament import StageTwo, Tournament
from pmab_jax.periods.phase_evidence import Candidates
from pmab_jax.protocols.policy import Policy, Problem, check_period_count
from pmab_jax.protocols.schedule import QuotaState, Schedule
from pmab_jax.protocols.shared_opening import SharedOpeningPolicy

_PEAK_SEARCH, _TOURNAMENT = PeakSearch(), Tournament()


class TwoStage(SharedOpeningPolicy):
    """The paper's policy: find each arm's period, then run a tournament at each phase.

    It is `Staged(PeakSearch(g, H), Tournament(delta), n, max_period)`, with two more arguments.
    Those two classes give the formulas. Ties go to the lowest arm.

    Source: Algorithms 1 and 2 of Chen, Wang and Wang (2021).

    Args:
        n: the pulls of each arm in stage one. None means floor(sqrt(T / K)).
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).
        delta: the tournament's confidence parameter. None means 8 / T.
        sigma: the noise's standard deviation. None means the bandit's.
        max_period: the longest period to consider. None means the longest below n / 2g.
        periods: [K] periods to use in place of estimates, which makes this the paper's oracle. None
            estimates them.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> result = pm.simulate(key, bandit, TwoStage(), horizon=10**6)
        >>> result.engine, result.periods[0].tolist()
        ('leap', [2, 3])
    """

    n: int | None = static(None)
    g: Number | None = parameter(None, parameters.NEIGHBOURHOOD)
    H: Number | None = parameter(None, POSITIVE)
    delta: Number | None = parameter(None, OPEN_UNIT)
    sigma: Number | None = parameter(None, NON_NEGATIVE)
    max_period: int | None = static(None)
    periods: Sequence[int] | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n is not None:
            self._set("n", whole_number("n", self.n, high=parameters.MAX_SAMPLES))
        if self.max_period is not None:
            self._set("max_period", whole_number("max_period", self.max_period, high=MAX_PERIOD))
        if self.periods is not None:
            self._set("periods", period_tuple(self.periods))

    def opening_pulls(self, problem: Problem) -> int:
        return self.n or parameters.default_n(problem.horizon, problem.arms)

    def longest_period(self, problem: Problem) -> int:
        if self.periods is not None:
            return max(self.periods)
        return self.max_period or peak_search_of(self).longest_period(self.opening_pulls(problem))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_period_count(self.periods, problem)
        n = self.opening_pulls(problem)
        parameters.check_opening(n, problem.arms, problem.horizon)
        if self.periods is None:
            check_g(n, self.g)

    def is_valid(self, problem: Problem) -> Array:
        n = self.opening_pulls(problem)
        return super().is_valid(problem) & (bool(self.periods) or peak_search_of(self).is_valid(n))

    def with_defaults(self, problem: Problem) -> Policy:
        search = peak_search_of(self).with_defaults(self.opening_pulls(problem))
        tournament = cast(Tournament, _tournament_of(self).with_defaults(problem))
        settled = super().with_defaults(problem)
        return with_fields(settled, g=search.g, H=search.H, delta=tournament.delta)

    def periods_from(self, problem: Problem, samples: Float[Array, "K n"]) -> Periods:
        """Algorithm 1, unless the periods are given."""
        if self.periods is not None:
            return ints(self.periods)
        return peak_search_of(self).periods(samples, problem.noise(self.sigma), self.max_period)

    def second_stage(self, problem: Problem) -> StageTwo:
        """Algorithm 2."""
        assumed = with_fields(problem, sigma=problem.noise(self.sigma))
        return _tournament_of(self).second_stage(assumed)

    def rounded_up(self, problem: Problem) -> "Padded":
        n, search = self.opening_pulls(problem), peak_search_of(self)
        stage = StageTwo.of(problem, problem.sigma, self.delta).rounded_up()
        settings = None if self.periods else search_for(search, n, self.max_period)
        checked = with_fields(self, n=None)
        return Padded(checked, settings, stage, self.sigma, self.periods)

    def cell_of(self, schedule: Schedule, t: Step, arm: Arm) -> Int[Array, ""]:
        return _tournament_of(self).cell_of(schedule, t, arm)

    def skip(self, state: QuotaState, t: int, steps: int) -> QuotaState:
        if t < state.samples.size:
            raise ValueError(
                f"TwoStage cannot skip in stage one: its periodogram needs the first "
                f"{state.samples.size:,} steps unbroken. SeasonalThompson can skip at any time."
            )
        return state


class Padded(SharedOpeningPolicy):
    """The stand-in that `rounded_up` gives for a policy whose estimator is built in."""

    original: SharedOpeningPolicy = part()  # without its n; only its numbers' bounds are checked
    search: Search | Candidates | None = dataclasses.field()  # None if the periods are given
    stage: StageTwo | None = dataclasses.field()  # None if a player is stepped
    sigma: Number | None = None
    periods: Sequence[int] | None = static(None)
    max_period: int = static(MAX_PERIOD)

    def __post_init__(self) -> None:
        """Its numbers may be arrays, or invalid."""

    def opening_pulls(self, problem: Problem) -> int:
        return 0 if self.search is None else self.search.padded

    def longest_period(self, problem: Problem) -> int:
        return self.max_period

    def periods_from(self, problem: Problem, samples: Float[Array, "K padded"]) -> Periods:
        if self.search is None:
            return ints(cast(Sequence[int], self.periods))
        if isinstance(self.search, Candidates):
            return self.search.best(samples)
        return run_algorithm_one(self.search, samples, problem.noise(self.sigma)).periods

    def stepped_player(self) -> Policy | None:
        return self.original.stepped_player()

    def second_stage(self, problem: Problem) -> StageTwo:
        return cast(StageTwo, self.stage).replace(sigma=problem.noise(self.sigma))


def peak_search_of(policy: TwoStage) -> PeakSearch:
    return with_fields(_PEAK_SEARCH, g=policy.g, H=policy.H)


def _tournament_of(policy: TwoStage) -> Tournament:
    return with_fields(_TOURNAMENT, delta=policy.delta)
