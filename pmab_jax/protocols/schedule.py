"""Policies whose choices change only when a cell of samples reaches its quota.

A cell is a store of rewards, such as those of one arm at one phase, and its quota is the count at
which it is full. The opening is the policy's first n pulls of each arm, one arm after another.

Between two moments at which a cell fills, the choices repeat. So an engine can take many steps at
once, and can leap: draw the noise of all those steps as one sum.
"""

from typing import ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import floats, ints, one_hot
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Arm, Key, Periods, Reward, Step
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem


class Schedule(Protocol):
    """A pytree that says which arm is pulled at any step, until the next cell fills."""

    @property
    def periods(self) -> Periods:
        """Periods with whose least common multiple the choices repeat."""

    @property
    def pulls_left(self) -> Int[Array, " cells"]:
        """Pulls until each cell is full; at least 1."""

    @property
    def anchors(self) -> Float[Array, " cells"]:
        """A value near each cell's rewards, or 0. Offsets from it sum accurately in float32."""

    def choose(self, steps: Int[Array, " W"]) -> tuple[Int[Array, " W"], Int[Array, " W"]]:
        """Give the choices at some steps, supposing that no cell fills.

        Args:
            steps: [W] the steps.

        Returns:
            [W] arms, and the [W] cells that take their rewards.
        """

    def absorb(self, pulls: Int[Array, " cells"], sums: Float[Array, " cells"]) -> Self:
        """Add rewards to the cells.

        Args:
            pulls: [cells] new pulls, which never exceed `pulls_left`.
            sums: [cells] sums of their rewards, each less the cell's anchor.

        Returns:
            The new schedule.
        """


class QuotaState(NamedTuple):
    problem: Problem
    samples: Float[Array, "K n"]  # the opening's rewards
    schedule: Schedule


class QuotaPolicy(Policy):
    """An opening that pulls each arm n times in a row, then a `Schedule`. Such a policy can leap.

    A subclass defines `schedule`, and leaves `init`, `select` and `update` as they are.
    """

    _follows_its_stages: ClassVar[bool] = True
    _reports_its_periods: ClassVar[bool] = True
    _cannot_bear_a_delay: ClassVar[bool] = True

    def opening_pulls(self, problem: Problem) -> int:
        """Say how often each arm is pulled in the opening.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            n, which may be 0.
        """
        return 0

    def longest_period(self, problem: Problem) -> int:
        """Bound the schedule's periods.

        Args:
            problem: the `Problem`: K, T and sigma.

        Returns:
            The bound. The schedule has this many cells for each arm.
        """
        return 1

    def schedule(self, problem: Problem, samples: Float[Array, "K n"]) -> Schedule:
        """Make the schedule that follows the opening.

        Args:
            problem: the `Problem`: K, T and sigma.
            samples: [K, n] rewards of the opening.

        Returns:
            A `Schedule`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define schedule(problem, samples).")

    def cell_of(self, schedule: Schedule, t: Step, arm: Arm) -> Int[Array, ""]:
        """Find the cell that takes the reward of a pull.

        By default it is the one chosen for that step, which is right only if no reward is late.

        Args:
            schedule: the current `Schedule`.
            t: the step, counted from 0.
            arm: the arm's number, from 0.

        Returns:
            The cell's number.
        """
        return schedule.choose(ints(t)[None])[1][0]

    def check_delay(self, delay: int) -> None:
        if declares(self, "_cannot_bear_a_delay"):
            raise ValueError(
                f"{type(self).__name__} cannot bear a delay: it would go on pulling for a quota "
                "that late rewards have already met. Use delay=0, or another policy."
            )

    def check_clock(self) -> None:
        raise ValueError(
            f"{type(self).__name__} follows a schedule of one pull a step, so it cannot choose and "
            "observe on a clock: use select and update, or a policy such as PhaseThompson."
        )

    def with_another_arm(self, period: int | None) -> Self:
        raise ValueError(
            f"{type(self).__name__} has a schedule for its arms, and cannot take another."
        )

    def reported_periods(self, schedule: Schedule) -> Periods:
        """Give the periods for `Result.periods`.

        Args:
            schedule: the current `Schedule`.

        Returns:
            [K] periods, by default the schedule's.
        """
        return schedule.periods

    def init(self, problem: Problem) -> QuotaState:
        samples = jnp.zeros((problem.arms, self.opening_pulls(problem)), jnp.float32)
        return QuotaState(problem, samples, self.schedule(problem, samples))

    def select(self, state: QuotaState, t: Step, key: Key) -> Arm:
        scheduled = state.schedule.choose(ints(t)[None])[0][0]
        return jnp.where(t < state.samples.size, t // max(state.samples.shape[1], 1), scheduled)

    def untried_arms(self, state: QuotaState, t: Step, delay: int) -> Array:
        """All of them, from the opening's end until its last reward has come."""
        waited = t - state.samples.size
        is_waiting = (waited >= 0) & (waited < delay) & (state.samples.size > 0)
        return jnp.full(len(state.samples), is_waiting)

    def update(self, state: QuotaState, t: Step, arm: Arm, reward: Reward) -> QuotaState:
        def follow_schedule() -> QuotaState:
            schedule = state.schedule
            pulled = one_hot(self.cell_of(schedule, t, arm), len(schedule.pulls_left))
            offsets = jnp.where(pulled, floats(reward) - schedule.anchors, 0)
            return state._replace(schedule=schedule.absorb(ints(pulled), offsets))

        def open_further() -> QuotaState:
            samples = state.samples.at[arm, t % state.samples.shape[1]].set(floats(reward))
            schedule = lax.cond(
                t == samples.size - 1,
                lambda: self.schedule(state.problem, samples),
                lambda: state.schedule,
            )
            return QuotaState(state.problem, samples, schedule)

        if not state.samples.size:
            return follow_schedule()
        return lax.cond(t < state.samples.size, open_further, follow_schedule)

    def estimated_periods(self, state: QuotaState) -> Periods:
        return self.reported_periods(state.schedule)


class OwnSchedule(Pytree):
    """The `SecondStage` of any `QuotaPolicy`, which compiles for each n and T."""

    policy: QuotaPolicy
    problem: Problem
    n: int = static()

    def start(self, samples: Array, n: int | Array, periods: Periods, phases: int) -> Schedule:
        return self.policy.schedule(self.problem, samples[:, : self.n])

    def reported_periods(self, schedule: Schedule) -> Periods:
        return self.policy.reported_periods(schedule)

    def rounded_up(self) -> Self:
        return self
