"""What `Staged` and `TwoStage` both are: an opening, an estimator, and then a player."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.checks import MAX_PERIOD, whole_number
from pmab_jax.core.code import has_own_code
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Arm, Key, Number, Periods, Reward, State, Step
from pmab_jax.paper.parameters import MAX_SAMPLES, check_opening, default_n
from pmab_jax.paper.tournament import Tournament
from pmab_jax.protocols import PeriodEstimator, Policy, Problem, QuotaPolicy, Schedule
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.estimator import first_stage_of
from pmab_jax.protocols.policy import untried_arms
from pmab_jax.protocols.schedule import QuotaState
from pmab_jax.protocols.shared_opening import SharedOpeningPolicy, before_estimates, told
from pmab_jax.protocols.stages import FirstStage, SecondStage, Stages


class SteppedState(NamedTuple):
    """With a player that follows no schedule."""

    problem: Problem
    samples: Float[Array, "K n"]
    estimates: Periods
    player: State


class TwoStages(SharedOpeningPolicy):
    """A subclass has `estimator`, `player`, `n` and `max_period`, as fields or as properties."""

    if TYPE_CHECKING:
        estimator: ClassVar[PeriodEstimator]
        player: ClassVar[Policy]
        n: ClassVar[int | None]
        max_period: ClassVar[int | None]

    _follows_its_stages: ClassVar[bool] = True
    _reports_its_periods: ClassVar[bool] = True
    _shares_estimates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in (("n", MAX_SAMPLES), ("max_period", MAX_PERIOD)):
            if getattr(self, name) is not None:
                self._set(name, whole_number(name, getattr(self, name), high=most))

    def opening_pulls(self, problem: Problem) -> int:
        return self.n or default_n(problem.horizon, problem.arms)

    def longest_period(self, problem: Problem) -> int:
        return self._longest(problem)

    def periods_from(self, problem: Problem, samples: Float[Array, "K n"]) -> Periods:
        return ints(self._first_stage(problem).periods(samples))

    def stepped_player(self) -> Policy | None:
        return self.player if self._is_stepped else None

    def second_stage(self, problem: Problem) -> SecondStage:
        if declares(self.player, "second_stage"):
            return cast(Tournament, self.player).second_stage(self._assumed(problem))
        sizes = self.opening_pulls(problem), self.longest_period(problem)
        return _PlayersStage(cast(QuotaPolicy, self.player), problem, *sizes)

    def check(self, problem: Problem) -> None:
        n = self.opening_pulls(problem)
        check_opening(n, problem.arms, problem.horizon)
        super().check(problem)

    def check_delay(self, delay: int) -> None:
        self.player.check_delay(delay)

    def init(self, problem: Problem) -> State:
        n, as_told = self.opening_pulls(problem), self._before_estimates(problem)
        samples, first = jnp.zeros((problem.arms, n), jnp.float32), ints(as_told.periods)  # type: ignore[arg-type]
        if self._is_stepped:
            return SteppedState(problem, samples, first, self.player.init(as_told))
        if not declares(self, "_shares_estimates"):  # it has a schedule of its own
            return super().init(problem)
        schedule = self.second_stage(problem).start(samples, n, first, self.longest_period(problem))
        return QuotaState(problem, samples, schedule)

    def select(self, state: State, t: Step, key: Key) -> Arm:
        if self._is_stepped:
            chosen, n = ints(self.player.select(state.player, t, key)), state.samples.shape[1]
            arm = jnp.where(t < state.samples.size, t // n, chosen)
        else:
            arm = super().select(state, t, key)
        return jnp.where((self.estimated_periods(state) > 0).all(), arm, -1)

    def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State:
        if not self._is_stepped:
            return super().update(state, t, arm, reward)
        cell, size = (arm, t % state.samples.shape[1]), state.samples.size
        kept = jnp.where(t < size, floats(reward), state.samples[cell])
        samples = state.samples.at[cell].set(kept)
        # What the player learns before it has the estimates is dropped, and learnt again with them.
        estimates, player = lax.cond(
            t == size - 1,
            lambda: self._after_opening(state.problem, samples),
            lambda: (state.estimates, self.player.update(state.player, t, arm, reward)),
        )
        return SteppedState(state.problem, samples, estimates, player)

    def untried_arms(self, state: State, t: Step, delay: int) -> Array:
        waiting = super().untried_arms(state, t, delay)
        own = untried_arms(self.player, state.player, t, delay) if self._is_stepped else None
        return waiting if own is None else waiting | (own & (t >= state.samples.size))

    def cell_of(self, schedule: Schedule, t: Step, arm: Arm) -> Int[Array, ""]:
        own = schedule.own if isinstance(schedule, _PlayersSchedule) else schedule
        return cast(QuotaPolicy, self.player).cell_of(own, t, arm)

    def reported_periods(self, schedule: Schedule) -> Periods:
        return schedule.estimates if isinstance(schedule, _PlayersSchedule) else schedule.periods

    def estimated_periods(self, state: State) -> Periods:
        return state.estimates if self._is_stepped else self.reported_periods(state.schedule)

    def report(self, state: State) -> dict[str, Array]:
        own = self.player.report(state.player) if self._is_stepped else {}
        return own | super().report(state)

    def skip(self, state: State, t: int, steps: int) -> State:
        if t < state.samples.size:
            raise ValueError(
                f"{type(self).__name__} cannot skip in stage one: its estimator needs the first "
                f"{state.samples.size:,} steps unbroken. SeasonalThompson can skip at any time."
            )
        if not self._is_stepped:
            return state
        return state._replace(player=self.player.skip(state.player, t, steps))

    def _stages(self, problem: Problem) -> Stages:
        first = self._first_stage(problem)
        if not self._is_stepped:
            return Stages(first, self.second_stage(problem).rounded_up())
        bound = self.longest_period(problem)
        if not has_own_code(self.player):  # it chooses alike under a bound that nearby n share
            bound = self.max_period or getattr(first, "capacity", bound)
        return Stages(first, None, bound)

    def _longest(self, problem: Problem) -> int:
        return self.max_period or self.estimator.longest_period(self.opening_pulls(problem))

    def _first_stage(self, problem: Problem) -> FirstStage:
        n, sigma = self.opening_pulls(problem), self._assumed(problem).sigma
        return first_stage_of(self.estimator, n, sigma, self.max_period)

    def _assumed(self, problem: Problem) -> Problem:
        """The problem as the two stages see it."""
        return problem

    def _reward_range(self) -> tuple[Number, Number] | None:
        return self.player._reward_range()

    @property
    def _is_stepped(self) -> bool:
        return not isinstance(self.player, QuotaPolicy)

    def _before_estimates(self, problem: Problem) -> Problem:
        return before_estimates(problem, self.longest_period(problem))

    def _after_opening(self, problem: Problem, samples: Array) -> tuple[Periods, State]:
        estimates = self.periods_from(problem, samples)

        def learn(state: State, pull: tuple[Step, Reward]) -> tuple[State, None]:
            return self.player.update(state, pull[0], pull[0] // samples.shape[1], pull[1]), None

        first = self.player.init(told(problem, estimates, self.longest_period(problem)))
        return estimates, lax.scan(learn, first, (iota(samples.size), samples.ravel()))[0]


class _PlayersSchedule(NamedTuple):
    """A user's schedule, beside the estimates, which need not be its own periods."""

    own: Schedule
    estimates: Periods

    @property
    def periods(self) -> Periods:
        return self.own.periods

    @property
    def pulls_left(self) -> Array:
        return self.own.pulls_left

    @property
    def anchors(self) -> Array:
        return self.own.anchors

    def choose(self, steps: Array) -> tuple[Array, Array]:
        return self.own.choose(steps)

    def absorb(self, pulls: Array, sums: Array) -> Self:
        return self._replace(own=self.own.absorb(pulls, sums))


class _PlayersStage(Pytree):
    """The `SecondStage` of a player that has only `schedule`."""

    player: QuotaPolicy
    problem: Problem
    n: int = static()
    max_period: int = static()

    def start(self, samples: Array, n: int | Array, periods: Periods, phases: int) -> Schedule:
        as_told = told(self.problem, periods, self.max_period)
        return _PlayersSchedule(self.player.schedule(as_told, samples[:, : self.n]), periods)

    def rounded_up(self) -> Self:
        return self
