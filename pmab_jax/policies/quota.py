"""Policies whose choices change only when a cell of samples reaches its quota.

Between two such moments the choices repeat, so an engine can take many steps at once, or leap.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core.arrays import floats, ints, one_hot
from pmab_jax.policies.base import Policy, Problem


class Schedule(Protocol):
    """A pytree that says which arm is pulled at any step, until the next cell fills."""

    @property
    def periods(self) -> Array:
        """[K] periods with whose least common multiple the choices repeat."""

    @property
    def room(self) -> Array:
        """[cells] pulls until each is full; at least 1."""

    @property
    def anchors(self) -> Array:
        """[cells] values near each one's rewards. Sums are kept from these, for accuracy."""

    def choose(self, steps: Array) -> tuple[Array, Array]:
        """The arm, and the cell that takes its reward, at each of the steps [W]."""

    def absorb(self, pulls: Array, sums: Array) -> Self:
        """Add `pulls` [cells] rewards, whose offsets from the anchors add up to `sums`."""


class QuotaState(NamedTuple):
    problem: Problem
    samples: Array  # [K, n] rewards of the opening
    schedule: Any


class QuotaPolicy(Policy):
    """An opening that pulls each arm n times in a row, then a `Schedule`."""

    def opening_pulls(self, problem: Problem) -> int:
        """n, which may be 0."""
        return 0

    def longest_period(self, problem: Problem) -> int:
        """A bound on the schedule's periods. It has this many cells an arm."""
        return 1

    def schedule(self, problem: Problem, samples: Array) -> Schedule:
        """The schedule that follows the opening's rewards [K, n]."""
        raise NotImplementedError

    def reported_periods(self, schedule: Any) -> Array:
        return schedule.periods

    def init(self, problem: Problem) -> QuotaState:
        samples = jnp.zeros((problem.arms, self.opening_pulls(problem)), jnp.float32)
        return QuotaState(problem, samples, self.schedule(problem, samples))

    def select(self, state: QuotaState, t: Array, key: Array) -> Array:
        scheduled = state.schedule.choose(ints(t)[None])[0][0]
        return jnp.where(t < state.samples.size, t // max(state.samples.shape[1], 1), scheduled)

    def update(self, state: QuotaState, t: Array, arm: Array, reward: Array) -> QuotaState:
        def follow_schedule() -> QuotaState:
            schedule = state.schedule
            pulled = one_hot(schedule.choose(ints(t)[None])[1][0], len(schedule.room))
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

    def estimated_periods(self, state: QuotaState) -> Array:
        return self.reported_periods(state.schedule)
