"""The paper's policy: estimate the periods, then run the tournament."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from pmab_jax.core.checks import (
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    Constraint,
)
from pmab_jax.core.pytree import parameter, static, with_fields
from pmab_jax.core.types import Number, Values
from pmab_jax.paper import parameters
from pmab_jax.paper.peak_search import PeakSearch
from pmab_jax.paper.threshold import g_constraint
from pmab_jax.paper.tournament import Tournament
from pmab_jax.policies.stages import TwoStages
from pmab_jax.protocols.policy import check_period_count
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.stages import FirstStage, GivenPeriods
from pmab_jax.protocols.true_periods import PeriodsLike, as_periods, told_periods

_PEAK_SEARCH, _TOURNAMENT = PeakSearch(), Tournament()


class TwoStage(TwoStages):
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
        periods: [K] periods to use in place of estimates, which makes this the paper's oracle, or
            "true" for each instance's own. None estimates them.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> result = pm.simulate(key, bandit, pm.TwoStage(), horizon=10**6)
        >>> result.engine, result.periods[0].tolist()
        ('leap', [2, 3])
    """

    n: int | None = static(None)  # type: ignore[misc]
    g: Number | None = parameter(None, parameters.NEIGHBOURHOOD)
    H: Number | None = parameter(None, POSITIVE)
    delta: Number | None = parameter(None, OPEN_UNIT)
    sigma: Number | None = parameter(None, NON_NEGATIVE)
    max_period: int | None = static(None)  # type: ignore[misc]
    periods: PeriodsLike = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.periods is not None:
            self._set("periods", as_periods(self.periods))

    @property
    def estimator(self) -> PeakSearch:  # type: ignore[override]
        """Algorithm 1, at this g and H."""
        return with_fields(_PEAK_SEARCH, g=self.g, H=self.H)

    @property
    def player(self) -> Tournament:  # type: ignore[override]
        """Algorithm 2, at this delta."""
        return with_fields(_TOURNAMENT, delta=self.delta)

    def check(self, problem: Problem) -> None:
        check_period_count(self.periods, problem)
        super().check(problem)

    def with_defaults(self, problem: Problem) -> Self:
        search = self.estimator.with_defaults(self.opening_pulls(problem))
        delta = self.player.with_defaults(problem).delta
        return with_fields(super().with_defaults(problem), g=search.g, H=search.H, delta=delta)

    def _longest(self, problem: Problem) -> int:
        if self.periods == "true":
            return problem.max_period or 1
        return max(self.periods) if self.periods else super()._longest(problem)

    def _first_stage(self, problem: Problem) -> FirstStage:
        if self.periods is None:
            return super()._first_stage(problem)
        return GivenPeriods(self._given(problem))

    def _before_estimates(self, problem: Problem) -> Problem:
        unknown = super()._before_estimates(problem)
        return with_fields(unknown, periods=self._given(problem)) if self.periods else unknown

    def _given(self, problem: Problem) -> Values:
        return told_periods(problem) if self.periods == "true" else np.array(self.periods, np.int32)

    def _assumed(self, problem: Problem) -> Problem:
        return problem if self.sigma is None else with_fields(problem, sigma=self.sigma)

    def _constraints(self, problem: Problem) -> Iterator[Constraint]:
        yield from super()._constraints(problem)
        if self.periods is None:
            yield g_constraint(self.opening_pulls(problem), self.g)

    @property
    def _is_stepped(self) -> bool:
        return False
