"""What the index policies share: a count and a sum for each arm and phase."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import (
    Sum,
    add_at,
    first_best,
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
from pmab_jax.core.checks import period_tuple
from pmab_jax.core.devices import DeviceProfile, on_any_platform
from pmab_jax.core.kernels import materialised
from pmab_jax.core.pytree import static
from pmab_jax.core.types import Arm, Key, Number, PerArm, Periods, PerRun, Reward, Step
from pmab_jax.protocols.policy import Policy, Problem, check_period_count

MOST_BY_CELL = 8  # runs; for more, a CPU is quicker to rewrite each arm's whole row


class Tallies(NamedTuple):
    """One row for each (arm, phase)."""

    counts: Int[Array, " rows *runs"]
    sums: Sum
    sigma: PerRun
    horizon: PerRun
    periods: Periods | None = None  # where they came from the problem; arms then have equal rows


class Arms(NamedTuple):
    """The statistics of each arm's present phase."""

    counts: PerArm  # at least 1
    sums: PerArm
    is_new: Bool[Array, " K *runs"]  # never pulled at this phase
    sigma: Float[Array, " 1 *runs"]
    horizon: Float[Array, " 1 *runs"]

    @property
    def means(self) -> Array:
        return self.sums / self.counts


class TallyPolicy(Policy):
    """Keeps `Tallies`. Seasons are ignored unless the subclass has `periods`."""

    accepts_traced_horizon: ClassVar[bool] = True

    def cycles(self) -> tuple[int, ...] | None:
        """Say how many phases each arm has.

        Returns:
            [K] counts of phases, or None for one each.
        """
        periods = getattr(self, "periods", None)
        return None if periods is None else tuple(periods)

    def uses_sigma(self) -> bool:
        """Say whether the policy reads the noise level.

        Returns:
            True if it has the field `sigma`.
        """
        return hasattr(self, "sigma")

    def beliefs(self, state: Tallies, t: Step) -> tuple[PerArm, PerArm]:
        arms = self.present(state, t)
        # With no sigma to go by, a mean is known but its error is not.
        error = arms.sigma / jnp.sqrt(arms.counts) if self.uses_sigma() else jnp.nan
        return arms.means, jnp.where(arms.is_new, jnp.inf, error)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_period_count(self.cycles(), problem)

    def init(self, problem: Problem) -> Tallies:
        rows, periods = sum(self.cycles() or [problem.arms]), None
        if isinstance(self, ByPhase) and self.periods is None:
            rows, periods = rows * cast(int, problem.max_period), jnp.asarray(problem.periods)
        sigma = self.assumed_sigma(problem) if self.uses_sigma() else floats(0)
        counts = jnp.zeros(rows, jnp.int32)
        return Tallies(counts, Sum.zeros((rows,)), sigma, floats(problem.horizon), periods)

    def present(self, state: Tallies, t: Step) -> Arms:
        """Look up the arms' statistics.

        Args:
            state: the policy's state.
            t: the step, counted from 0.

        Returns:
            Each arm's count and sum at its phase of step t.
        """
        counts, sums = state.counts, state.sums.value
        if (rows := self._rows(state, t)) is not None:
            counts, sums = take(counts, rows), take(sums, rows)
        is_new = counts == 0
        pulls = floats(jnp.where(is_new, 1, counts))  # unlike a maximum, it merges with later tests
        return Arms(pulls, sums, is_new, state.sigma[None], state.horizon[None])

    def update(self, state: Tallies, t: Step, arm: Arm, reward: Reward) -> Tallies:
        given = (state.counts, state.sums, ints(arm), floats(reward))
        if (rows := self._rows(state, t)) is None:
            counts, sums = _add_to_row(*given)
        else:
            add = functools.partial(_add_at_phase, are_shared=state.periods is None)
            counts, sums = on_any_platform(add, rows, *given)
        return state._replace(counts=counts, sums=sums)

    def estimated_periods(self, state: Tallies) -> Periods | None:
        return state.periods if (cycles := self.cycles()) is None else ints(cycles)

    def _rows(self, state: Tallies, t: Step) -> Array | None:
        """Each arm's row at its present phase; None if an arm has only one."""
        if state.periods is not None:
            arms = len(state.periods)
            rows = iota(arms) * (len(state.counts) // arms) + remainder(ints(t), state.periods)
            return materialised(rows)
        if self.cycles() is None:
            return None
        cycles = np.array(self.cycles(), np.uint32)
        firsts, t = cycles.cumsum(dtype=np.uint32) - cycles, ints(t).astype(jnp.uint32)
        return materialised(ints(firsts + lax.rem(t, cycles)))  # or XLA may divide for each run


class ByPhase(TallyPolicy):
    """Keeps a row for each phase of each arm. As the last parent, it makes `periods` come first.

    The player of a `Staged` leaves them out, and reads the estimates from its problem.
    """

    periods: Sequence[int] | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.periods is not None:
            self._set("periods", period_tuple(self.periods))

    def check(self, problem: Problem) -> None:
        if self.periods is None and problem.periods is None:
            raise ValueError(
                f"{type(self).__name__} must be told its periods, one period an arm. Without them "
                "it can only be the player of a Staged."
            )
        super().check(problem)

    def with_another_arm(self, period: int | None) -> Self:
        periods = self.periods or ()
        if period is None and len(set(periods)) > 1:
            raise ValueError(
                "The arms' periods differ, so the new arm needs its own: pass period=."
            )
        grown = self.replace(periods=(*periods, periods[0] if period is None else period))
        if (grown.cycles() or ())[:-1] != self.cycles():
            raise ValueError(
                f"The period {period} would change the other arms' phases: start anew."
            )
        return grown


class IndexPolicy(TallyPolicy):
    """Pulls an arm that is new at this phase if there is one, else the one with the top index.

    Ties go to the lowest-numbered arm.
    """

    def index(self, arms: Arms, t: Step, key: Key) -> PerArm:
        """Score the arms.

        Args:
            arms: each arm's count and sum at its present phase.
            t: the step, counted from 0.
            key: a key from `jax.random.key`.

        Returns:
            [K] scores, whose highest is pulled.
        """
        raise NotImplementedError

    def select(self, state: Tallies, t: Step, key: Key) -> Arm:
        arms = self.present(state, t)
        return first_best(jnp.where(arms.is_new, jnp.inf, self.index(arms, t, key)))

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return self.present(state, t).is_new

    def preferences(self, state: Tallies, t: Step, key: Key) -> PerArm:
        # With many pulls a step, the widths must grow with the pulls and not with the clock.
        arms, elapsed = self.present(state, t), jnp.maximum(t, state.counts.sum(dtype=jnp.int32))
        return jnp.where(arms.is_new, jnp.inf, self.index(arms, elapsed, key))


def log_epoch(t: Step) -> Array:
    """ln t, with time counted from 1."""
    return jnp.log(floats(t) + 1)


def upper_bound(sums: Array, counts: Array, sigma: Array, width: Number) -> Array:
    """mean + sigma * sqrt(width / count), with one division."""
    return (sums + sigma * jnp.sqrt(width * counts)) / counts


def _add_to_row(counts: Array, sums: Sum, arm: Arm, reward: Reward) -> tuple[Array, Sum]:
    pulled = one_hot(arm, len(counts))
    return counts + ints(pulled), sums.add(reward[None]).where(pulled, sums)


def _add_at_phase(
    profile: DeviceProfile,
    rows: Int[Array, " K"],
    counts: Array,
    sums: Sum,
    arm: Arm,
    reward: Reward,
    are_shared: bool,
) -> tuple[Array, Sum]:
    """`rows` has each arm's row at the present phase, and `are_shared` if all runs have those."""
    row = pick(rows[:, None] if arm.ndim else rows, arm)
    if len(counts) <= profile.most_masked:
        return _add_to_row(counts, sums, row, reward)
    if arm.size > MOST_BY_CELL and are_shared and len(rows) <= 8 and not profile.together:
        present = jax.tree.map(lambda table: take(table, rows), (counts, sums))
        changed = _add_to_row(present[0], present[1], arm, reward)
        return jax.tree.map(lambda old, new: _write_rows(old, new, rows), (counts, sums), changed)
    if arm.size <= (MOST_BY_CELL if profile.in_kernel else 1):
        return _add_cell_by_cell(counts, sums, row, reward)
    cell = materialised(in_own_run(counts, row))
    total = jax.tree.map(lambda table: take(table.ravel(), cell), sums).add(reward)
    sums = jax.tree.map(lambda table, values: put_flat(table, cell, values), sums, total)
    return add_at(counts.ravel(), cell, 1).reshape(counts.shape), sums


def _add_cell_by_cell(counts: Array, sums: Sum, row: Array, reward: Reward) -> tuple[Array, Sum]:
    """Within one kernel, a gather's and a scatter's loops cost more than a few runs' cells do."""
    row, one = row.astype(jnp.uint32).ravel(), (1,) * counts.ndim

    def start(run: int) -> Sequence[Number]:
        return (row[run], np.uint32(run))[: counts.ndim]

    def read(table: Array) -> Array:
        cells = [lax.dynamic_slice(table, start(run), one) for run in range(len(row))]
        return jnp.concatenate(cells, axis=None)

    def write(run: int, table: Array, value: Array) -> Array:
        return lax.dynamic_update_slice(table, value.reshape(one), start(run))

    # XLA copies the tables, unless all is read before any write.
    row, total = materialised((row, jax.tree.map(read, sums).add(reward.ravel())))
    for run in range(len(row)):
        counts = write(run, counts, lax.dynamic_slice(counts, start(run), one) + 1)
        sums = Sum(*(write(run, table, x[run]) for table, x in zip(sums, total, strict=True)))
    return counts, sums


def _write_rows(table: Array, values: Array, rows: Array) -> Array:
    for value, row in zip(values, rows, strict=True):
        table = put_row(table, row, value)
    return table
