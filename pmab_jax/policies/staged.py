"""The paper's two stages, each of which can be swapped."""

import functools
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import Float, Int, PyTree

from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.checks import MAX_PERIOD, whole_number
from pmab_jax.core.code import has_own_code, has_own_methods
from pmab_jax.core.pytree import (
    Pytree,
    has_last_word,
    overrides,
    part,
    static,
    structure_and_shapes,
    with_fields,
)
from pmab_jax.core.types import Arm, Key, Number, Periods, Reward, State, Step
from pmab_jax.paper.parameters import MAX_SAMPLES, check_opening, default_n
from pmab_jax.paper.peak_search import Search
from pmab_jax.paper.period_estimate import PeakSearch, search_for
from pmab_jax.paper.tournament import StageTwo, Tournament
from pmab_jax.paper.two_stage import Padded
from pmab_jax.periods.phase_evidence import Candidates, PhaseEvidence
from pmab_jax.policies.baselines.phase_softmax import PhaseSoftmax
from pmab_jax.policies.baselines.thompson import PhaseThompson
from pmab_jax.policies.baselines.ucb import PhaseUCB
from pmab_jax.protocols.estimator import PeriodEstimator, periods_by
from pmab_jax.protocols.policy import Policy, Problem, standardised, untried_arms
from pmab_jax.protocols.schedule import QuotaPolicy, QuotaState, Schedule, pulls_left
from pmab_jax.protocols.shared_opening import (
    SecondStage,
    SharedOpeningPolicy,
    before_estimates,
    told,
)


class SteppedState(NamedTuple):
    """With a player that follows no schedule."""

    problem: Problem
    samples: Float[Array, "K n"]
    estimates: Periods
    player: State


class Staged(SharedOpeningPolicy):
    """The paper's two-stage policy, with an estimator and a player of your choice.

    It pulls each arm n times in a row, estimates the periods, and lets the player go on. Sweeps,
    gradients and `replace` reach the parts by names such as "estimator.H".

    Source: generalises Chen, Wang and Wang (2021).

    Args:
        estimator: a `PeriodEstimator`, such as `PeakSearch()` or `PhaseEvidence()`.
        player: a policy that reads `problem.periods`: `Tournament()`, `PhaseUCB()`,
            `PhaseThompson()`, `PhaseSoftmax()` or your own. It learns the opening's rewards through
            `update`. A `QuotaPolicy` gets them in `schedule` instead, and can leap.
        n: the pulls of each arm in stage one. None means floor(sqrt(T / K)).
        max_period: the longest period to consider. None means the estimator's own bound.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> policy = Staged(pm.PhaseEvidence(), pm.PhaseUCB(), n=60)
        >>> pm.simulate(key, bandit, policy, 1000).periods[0].tolist()
        [2, 3]
    """

    estimator: PeriodEstimator = part()
    player: Policy = part()
    n: int | None = static(None)
    max_period: int | None = static(None)

    def __post_init__(self) -> None:
        for name, base, example in (
            ("estimator", PeriodEstimator, "PhaseEvidence()"),
            ("player", Policy, "PhaseUCB()"),
        ):
            if not isinstance(getattr(self, name), base):
                raise ValueError(
                    f"{name} must be a {base.__name__} instance, such as {example}; "
                    f"got {getattr(self, name)!r}."
                )
        super().__post_init__()
        if self.n is not None:
            self._set("n", whole_number("n", self.n, high=MAX_SAMPLES))
        if self.max_period is not None:
            self._set("max_period", whole_number("max_period", self.max_period, high=MAX_PERIOD))

    def opening_pulls(self, problem: Problem) -> int:
        return self.n or default_n(problem.horizon, problem.arms)

    def longest_period(self, problem: Problem) -> int:
        return self.max_period or self.estimator.longest_period(self.opening_pulls(problem))

    def periods_from(self, problem: Problem, samples: Float[Array, "K n"]) -> Periods:
        return periods_by(self.estimator, samples, floats(problem.sigma), self.max_period)

    def stepped_player(self) -> Policy | None:
        return self.player if self._is_stepped else None

    def second_stage(self, problem: Problem) -> SecondStage:
        if has_last_word(self.player, "second_stage", "schedule"):
            return cast(SharedOpeningPolicy, self.player).second_stage(problem)
        sizes = self.opening_pulls(problem), self.longest_period(problem)
        return _PlayersStage(cast(QuotaPolicy, self.player), problem, *sizes)

    def rounded_up(self, problem: Problem) -> SharedOpeningPolicy | None:
        n, original = self.opening_pulls(problem), with_fields(self, n=None)
        if type(self.estimator) is PeakSearch:
            search: Search | Candidates = search_for(self.estimator, n, self.max_period)
        elif type(self.estimator) is PhaseEvidence:
            search = Candidates.of(self.estimator, n, self.max_period)
        else:
            return None
        if type(self.player) is Tournament:
            stage = StageTwo.of(problem, problem.sigma, self.player.delta).rounded_up()
            return Padded(original, search, stage)
        # Only these players are known to choose alike under a higher bound on the periods.
        is_known = type(self.player) in (PhaseUCB, PhaseThompson, PhaseSoftmax)
        longest = (self.max_period or search.capacity) if is_known else self.longest_period(problem)
        return Padded(original, search, None, max_period=longest) if self._is_stepped else None

    def check(self, problem: Problem) -> None:
        super().check(problem)
        n, as_told = self.opening_pulls(problem), self._before_estimates(problem)
        check_opening(n, problem.arms, problem.horizon)
        self.estimator.check(n)
        self.player.check(as_told)
        structure, shapes = structure_and_shapes(standardised(self.player))
        _check_player(structure, shapes, problem.arms, problem.horizon, as_told.max_period, n)

    def is_valid(self, problem: Problem) -> Array:
        of_estimator = self.estimator.is_valid(self.opening_pulls(problem))
        of_player = self.player.is_valid(self._before_estimates(problem))
        return super().is_valid(problem) & of_estimator & of_player

    def with_defaults(self, problem: Problem) -> Policy:
        estimator = self.estimator.with_defaults(self.opening_pulls(problem))
        player = self.player.with_defaults(self._before_estimates(problem))
        return with_fields(self, estimator=estimator, player=player)

    def assumed_reward_range(self) -> tuple[Number, Number] | None:
        return self.player.assumed_reward_range()

    def check_delay(self, delay: int) -> None:
        self.player.check_delay(delay)

    def init(self, problem: Problem) -> State:
        n, as_told = self.opening_pulls(problem), self._before_estimates(problem)
        samples, ones = jnp.zeros((problem.arms, n), jnp.float32), jnp.asarray(as_told.periods)
        if self._is_stepped:
            return SteppedState(problem, samples, ones, self.player.init(as_told))
        schedule = self.second_stage(problem).start(samples, n, ones, self.longest_period(problem))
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
                f"Staged cannot skip in stage one: its estimator needs the first "
                f"{state.samples.size:,} steps unbroken. SeasonalThompson can skip at any time."
            )
        if not self._is_stepped:
            return state
        return state._replace(player=self.player.skip(state.player, t, steps))

    def _use(self, problem: Problem, key: Key, t: Step, arm: Arm, reward: Reward) -> PyTree:
        """A built-in part is left out, since tracing it would slow every call."""
        if has_own_methods(self) or (has_own_code(self.player) and not self._is_stepped):
            return super()._use(problem, key, t, arm, reward)
        n, used = self.opening_pulls(problem), []
        if has_own_code(self.estimator):
            samples = jnp.broadcast_to(reward, (problem.arms, n))
            used += [self.periods_from(problem, samples), self.estimator.is_valid(n)]
        if has_own_code(self.player):
            as_told = told(problem, jnp.full(problem.arms, arm), self.longest_period(problem))
            used.append(self.player._use(as_told, key, t, arm, reward))
        return used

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
        return pulls_left(self.own)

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


@functools.lru_cache(maxsize=256)
def _check_player(
    structure: PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    arms: int,
    horizon: int,
    max_period: int,
    n: int,
) -> None:
    """Only its trace can tell whether a player reads the periods."""
    player = jax.tree.unflatten(structure, shapes)
    name, has_schedule = type(player).__name__, isinstance(player, QuotaPolicy)
    if isinstance(player, SharedOpeningPolicy):
        raise ValueError(f"{name} has a stage one of its own: the player may be Tournament().")
    if has_schedule and overrides(player, QuotaPolicy, "init", "select", "update"):
        raise ValueError(
            f"{name} is a QuotaPolicy with its own init, select or update, which Staged would not "
            "call: change its schedule instead, or subclass Policy."
        )

    def start(periods: Array, player: PyTree) -> PyTree:
        problem = Problem(arms, horizon, floats(1), periods, max_period)
        samples = jnp.zeros((arms, n), jnp.float32)
        return player.schedule(problem, samples) if has_schedule else player.init(problem)

    jaxpr = jax.make_jaxpr(start)(np.ones(arms, np.int32), player).jaxpr
    read = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    if not any(x is jaxpr.invars[0] for x in read):
        raise ValueError(
            f"{name} takes no periods from stage one, so it cannot be the player. Use "
            "Tournament(), or PhaseUCB(), PhaseThompson() or PhaseSoftmax() without periods=, or "
            f"a class whose {'schedule' if has_schedule else 'init'} reads problem.periods."
        )
