"""What the index policies share: a count and a sum for each arm and phase."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import (
    Sum,
    add_at,
    first_best,
    floats,
    in_own_run,
    ints,
    one_hot,
    pick,
    put_flat,
    take,
)
from pmab_jax.core.checks import period_tuple
from pmab_jax.policies.base import Policy, Problem, check_period_count

# On CPUs, whole rows are the fastest thing to write from JAX 0.11 on, and single cells before it.
_WRITE_ROWS = jax.__version_info__ >= (0, 11)


class Tallies(NamedTuple):
    """One row for each (arm, phase)."""

    counts: Array
    sums: Sum
    sigma: Array
    horizon: Array


class Arms(NamedTuple):
    """The [K] statistics of each arm's present phase."""

    counts: Array  # at least 1
    sums: Array
    is_new: Array  # never pulled at this phase
    sigma: Array  # broadcasts against the others
    horizon: Array

    @property
    def means(self) -> Array:
        return self.sums / self.counts


class TallyPolicy(Policy):
    """Keeps `Tallies`. Seasons are ignored unless the subclass has a `periods` field."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if "periods" in vars(self):
            self._set("periods", period_tuple(vars(self)["periods"]))

    def cycles(self) -> tuple[int, ...] | None:
        """The number of rows of each arm."""
        return vars(self).get("periods")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_period_count(self.cycles(), problem)

    def init(self, problem: Problem) -> Tallies:
        rows = sum(self.cycles() or [problem.arms])
        sigma = problem.noise(vars(self).get("sigma"))
        return Tallies(
            jnp.zeros(rows, jnp.int32), Sum.zeros((rows,)), sigma, floats(problem.horizon)
        )

    def present(self, state: Tallies, t: Array) -> Arms:
        counts, sums = state.counts, state.sums.value
        if self.cycles():
            counts, sums = take(counts, self._rows(t)), take(sums, self._rows(t))
        pulls = floats(jnp.maximum(counts, 1))
        return Arms(pulls, sums, counts == 0, state.sigma[None], state.horizon[None])

    def update(self, state: Tallies, t: Array, arm: Array, reward: Array) -> Tallies:
        tables, cycles = (state.counts, state.sums), self.cycles()
        arm, reward = ints(arm), floats(reward)
        if cycles is None:
            counts, sums = _add_to_arm(*tables, arm, reward)
        elif _WRITE_ROWS and len(cycles) <= 8:
            rows = self._rows(t)
            present = jax.tree.map(lambda table: take(table, rows), tables)
            changed = _add_to_arm(present[0], present[1], arm, reward)
            counts, sums = jax.tree.map(
                lambda old, new: _write_rows(old, new, rows), tables, changed
            )
        else:
            rows = self._rows(t)
            cell = in_own_run(state.counts, pick(rows[:, None] if arm.ndim else rows, arm))
            total = jax.tree.map(lambda table: take(table.ravel(), cell), state.sums).add(reward)
            sums = jax.tree.map(lambda *pair: put_flat(pair[0], cell, pair[1]), state.sums, total)
            counts = add_at(state.counts.ravel(), cell, 1).reshape(state.counts.shape)
        return state._replace(counts=counts, sums=sums)

    def estimated_periods(self, state: Tallies) -> Array | None:
        return None if self.cycles() is None else ints(self.cycles())

    def _rows(self, t: Array) -> Array:
        cycles = np.array(self.cycles(), np.int32)
        return ints(cycles.cumsum() - cycles) + lax.rem(ints(t), cycles)


class IndexPolicy(TallyPolicy):
    """Pulls an arm that is new at this phase if there is one, else the one with the top index.

    Ties go to the lowest-numbered arm.
    """

    def index(self, arms: Arms, t: Array, key: Array) -> Array:
        """[K] scores."""
        raise NotImplementedError

    def select(self, state: Tallies, t: Array, key: Array) -> Array:
        arms = self.present(state, t)
        return first_best(jnp.where(arms.is_new, jnp.inf, self.index(arms, t, key)))


def log_epoch(t: Array) -> Array:
    """ln t, with time counted from 1."""
    return jnp.log(floats(t) + 1)


def upper_bound(sums: Array, counts: Array, sigma: Any, width: Any) -> Array:
    """mean + sigma * sqrt(width / count), with one division."""
    return (sums + sigma * jnp.sqrt(width * counts)) / counts


def _add_to_arm(counts: Array, sums: Sum, arm: Array, reward: Array) -> tuple[Array, Sum]:
    pulled = one_hot(arm, len(counts))
    return counts + pulled, sums.add(reward[None]).where(pulled, sums)


def _write_rows(table: Array, values: Array, rows: Array) -> Array:
    for value, row in zip(values, rows, strict=True):
        table = lax.dynamic_update_index_in_dim(table, value, row, 0, allow_negative_indices=False)
    return table
