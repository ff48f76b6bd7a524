"""Policies that keep a count and a sum for each arm, or for each arm and phase."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from pmab_jax.backends.hints import barrier, either
from pmab_jax.core.arrays import (
    FEW_ROWS,
    Sum,
    floats,
    in_own_run,
    ints,
    iota,
    one_hot,
    pick,
    put_flat,
    put_row,
    remainder,
    take,
)
from pmab_jax.core.pytree import Pytree, field_names, static
from pmab_jax.core.types import Arm, PerArm, Periods, PerRun, Reward, Step
from pmab_jax.protocols.policy import Policy, check_period_count
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.true_periods import PeriodsLike, as_periods, told_periods

MOST_BY_CELL = 8  # runs
MOST_MASKED = 256  # rows, up to which rewriting them all is one kernel of a masking device


class _Rewards(Pytree):
    """What is known of them, as part of a state's structure."""

    are_continuous: bool = static(False)


class Tallies(NamedTuple):
    """One row for each (arm, phase)."""

    counts: Int[Array, " rows *runs"]
    sums: Sum
    sigma: PerRun
    horizon: PerRun
    periods: Periods | None = None  # where they came from the problem; arms then have equal rows
    rewards: _Rewards = _Rewards()


class ArmStatistics(Pytree):
    """What an `IndexPolicy` knows of an arm at its present phase.

    Attributes:
        count: its pulls there as a float, and 1 while it has none.
        total: the sum of their rewards.
        is_new: whether it has none.
        sigma: the policy's field `sigma` if it has one that is set, and otherwise the bandit's.
        horizon: T, as a float.
        arms: K.
        uniform: a draw from U(0, 1), which is fresh for each arm and step.
        normal: the draw from N(0, 1) at that quantile.
    """

    count: Array
    total: Array
    is_new: Array
    sigma: Array
    horizon: Array
    arms: int = static()
    uniform: Array = None  # type: ignore[assignment]
    normal: Array = None  # type: ignore[assignment]

    @property
    def mean(self) -> Array:
        """The mean of those rewards."""
        return self.total / self.count


class TallyPolicy(Policy):
    """Keeps `Tallies`. A subclass that follows seasons makes `periods` a static field."""

    periods = cast(PeriodsLike, None)
    accepts_traced_horizon: ClassVar[bool] = True
    _needs_periods: ClassVar[bool] = False
    _uses_sigma: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.periods is not None:
            self._set("periods", as_periods(self.periods))

    def beliefs(self, state: Tallies, t: Step) -> tuple[PerArm, PerArm]:
        arms = self._present(state, t)
        # With no sigma to go by, a mean is known but its error is not.
        error = arms.sigma / jnp.sqrt(arms.count) if self._uses_sigma else jnp.nan
        return arms.mean, jnp.where(arms.is_new, jnp.inf, error)

    def check(self, problem: Problem) -> None:
        if self._needs_periods and self.periods is None and problem.periods is None:
            raise ValueError(
                f"{type(self).__name__} must be told its periods: one period an arm, or "
                '"true". Without them '
                "it can only be the player of a Staged."
            )
        super().check(problem)
        check_period_count(self.periods, problem)

    def init(self, problem: Problem) -> Tallies:
        rows, periods = sum(self._cycles() or [problem.arms]), None
        is_player = self.periods is None and problem.periods is not None
        if self.periods == "true" or (is_player and "periods" in field_names(self)):
            periods = jnp.asarray(told_periods(problem))
            rows *= cast(int, problem.max_period)
        sigma = problem.noise(getattr(self, "sigma", None)) if self._uses_sigma else floats(0)
        counts = jnp.zeros(rows, jnp.int32)
        facts = sigma, floats(problem.horizon), periods, _Rewards(problem.is_continuous)
        return Tallies(counts, Sum.zeros((rows,)), *facts)

    def update(self, state: Tallies, t: Step, arm: Arm, reward: Reward) -> Tallies:
        arm, rows = ints(arm), self._rows(state, t)
        if rows is None:
            return _add_to_all_rows(state, arm, floats(reward))
        row = pick(rows[:, None] if arm.ndim else rows, arm)

        def in_turn(state: Tallies, rows: Array, row: Array, arm: Arm, reward: Reward) -> Tallies:
            if arm.size > MOST_BY_CELL and state.periods is None and len(rows) <= FEW_ROWS:
                return _add_to_rows(state, rows, arm, reward)
            return _add_to_cell(state, row, reward)

        def masked(state: Tallies, rows: Array, row: Array, arm: Arm, reward: Reward) -> Tallies:
            add = _add_to_all_rows if len(state.counts) <= MOST_MASKED else _add_to_cell
            return add(state, row, reward)

        return either(in_turn, masked, state, rows, row, arm, floats(reward))

    def estimated_periods(self, state: Tallies) -> Periods | None:
        return state.periods if (cycles := self._cycles()) is None else ints(cycles)

    def with_another_arm(self, period: int | None) -> Self:
        if not isinstance(periods := self.periods, tuple):
            return super().with_another_arm(period)
        if period is None and len(set(periods)) > 1:
            raise ValueError(
                "The arms' periods differ, so the new arm needs its own: pass period=."
            )
        grown = self.replace(periods=(*periods, periods[0] if period is None else period))
        if (grown._cycles() or ())[:-1] != self._cycles():
            raise ValueError(
                f"The period {period} would change the other arms' phases: start anew."
            )
        return grown

    def _cycles(self) -> Sequence[int] | None:
        """How many phases each arm has, where that is fixed."""
        return self.periods if isinstance(self.periods, tuple) else None

    def _present(self, state: Tallies, t: Step) -> ArmStatistics:
        """Those of all arms, each at its phase of step t."""
        counts, sums = state.counts, state.sums.value
        if (rows := self._rows(state, t)) is not None:
            counts, sums = take(counts, rows), take(sums, rows)
        is_new = counts == 0
        pulls = floats(jnp.where(is_new, 1, counts))  # unlike a maximum, it merges with later tests
        sigma, horizon = (jnp.broadcast_to(x, sums.shape) for x in (state.sigma, state.horizon))
        return ArmStatistics(pulls, sums, is_new, sigma, horizon, len(sums))

    def _rows(self, state: Tallies, t: Step) -> Array | None:
        """Each arm's row at its present phase; None if an arm has only one."""
        if state.periods is not None:
            arms = len(state.periods)
            rows = iota(arms) * (len(state.counts) // arms) + remainder(ints(t), state.periods)
        elif (cycles := self._cycles()) is not None:
            periods = np.array(cycles, np.uint32)
            rows = periods.cumsum(dtype=np.uint32) - periods + lax.rem(jnp.uint32(t), periods)
        else:
            return None
        return barrier(ints(rows))  # or XLA may divide for each run


def _add_to_all_rows(state: Tallies, row: Array, reward: Reward) -> Tallies:
    pulled = one_hot(row, len(state.counts))
    sums = state.sums.add(reward[None]).where(pulled, state.sums)
    return state._replace(counts=state.counts + ints(pulled), sums=sums)


def _add_to_rows(state: Tallies, rows: Array, arm: Arm, reward: Reward) -> Tallies:
    """`_add_to_all_rows` on each arm's present row alone."""
    tables = state.counts, state.sums
    counts, sums = jax.tree.map(lambda table: take(table, rows), tables)
    new = _add_to_all_rows(state._replace(counts=counts, sums=sums), arm, reward)
    for place, row in enumerate(rows):
        tables = jax.tree.map(lambda x, y, i=place, row=row: put_row(x, row, y[i]), tables, new[:2])
    return state._replace(counts=tables[0], sums=tables[1])


def _add_to_cell(state: Tallies, row: Array, reward: Reward) -> Tallies:
    cell, tables = in_own_run(state.counts, row), (state.counts, state.sums)
    cell = barrier(cell) if cell.size > 1 else cell
    count, total = jax.tree.map(lambda table: take(table.ravel(), cell), tables)
    # XLA copies the tables, unless all is read before any write.
    cell, new = barrier((cell, (count + 1, total.add(reward))))
    counts, sums = jax.tree.map(lambda table, values: put_flat(table, cell, values), tables, new)
    return state._replace(counts=counts, sums=sums)
