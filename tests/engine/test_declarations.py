"""A class that declares what a built-in one does is played as that one is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.core.arrays import NEVER
from pmab_jax.engine.request import prepare
from pmab_jax.protocols import SharedOpeningPolicy

KEY = jax.random.key(0)
BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.45, 0.55]], 0.3)


class Commit(NamedTuple):
    """The arm with the best mean of the opening at each phase."""

    periods: jax.Array
    plan: jax.Array
    pulls_left: jax.Array
    anchors: jax.Array

    def choose(self, steps):
        return self.plan[steps % 2], 0 * steps

    def absorb(self, pulls, sums):
        return self


class Committing(NamedTuple):
    def start(self, samples, n, periods, phases):
        by_phase = samples.reshape(2, -1, 2).sum(axis=1)
        sums = jnp.where(periods[:, None] == 2, by_phase, by_phase.mean(axis=1, keepdims=True))
        return Commit(periods, sums.argmax(axis=0), jnp.full(1, NEVER), jnp.zeros(1))

    def rounded_up(self):
        return self


class Alternation(SharedOpeningPolicy):
    """Takes an arm to have period 2 if its even and odd rewards differ by more than `level`."""

    level: float = 0.3

    def opening_pulls(self, problem):
        return 10

    def longest_period(self, problem):
        return 2

    def periods_from(self, problem, samples):
        swing = (samples[:, ::2] - samples[:, 1::2]).mean(axis=1)
        return jnp.where(self.level < 0, 3, 1 + (abs(swing) > self.level))

    def second_stage(self, problem):
        return Committing()


class AlternationByStep(Alternation):
    def select(self, state, t, key):
        return super().select(state, t, key)


def test_a_users_grid_points_share_openings_and_each_estimate_is_played_once(played):
    levels = np.linspace(0.01, 1.5, 1100)
    data = pm.sweep(BANDIT, Alternation(), 500, 4, {"level": levels[::-1]}, engine="step")
    assert sum(played) == sum(len(np.unique(data.periods[:, i], axis=0)) for i in range(4)) <= 12
    for level in levels[[0, 300, 1099]].tolist():
        stepped = pm.simulate(KEY, BANDIT, AlternationByStep(level), 500, 4)
        assert (data.pulls.sel(level=level).values == stepped.pulls).all()
        assert np.allclose(data.curve.sel(level=level), stepped.curve, rtol=1e-4)
    assert (
        pm.sweep(BANDIT, Alternation(), 500, 4, {"level": [-1.0] * 999}, engine="step")
        .regret.isnull()
        .all()
    )


def test_a_subclass_keeps_its_parents_path_until_it_overrides_what_that_rests_on():
    class Empty(pm.TwoStage):
        pass

    class OwnSchedule(pm.TwoStage):
        def schedule(self, problem, samples):
            return super().schedule(problem, samples - samples.mean())

    requests = [prepare(BANDIT, cls(), 1000, 1) for cls in (pm.TwoStage, Empty, OwnSchedule)]
    assert all(x.plan.engine == "leap" for x in requests)
    with pytest.raises(ValueError, match="Algorithm 1"):
        pm.regret_over_H(KEY, BANDIT, OwnSchedule(), 1000, 1)

    class Bold(pm.UCB):
        exploration: float = 9.0

    class Helped(Bold):
        def index(self, arm, t):
            return self.bonus(arm) + arm.mean

        def bonus(self, arm):
            return 1 / arm.count

    class Stubborn:
        def select(self, state, t, key):
            return 0

    class Mixed(Stubborn, Bold):
        pass

    plans = [prepare(BANDIT, cls(), 1000, 1).plan for cls in (Bold, Helped, Mixed)]
    assert [plan.runs_last for plan in plans] == [True, True, False]
    assert plans[0].loop == "step" and "only a QuotaPolicy" in plans[0].why
