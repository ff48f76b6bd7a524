"""Every call plays a user's code as it is now, though the class keeps its name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import io_callback

import pmab_jax as pm
from tests.own import Optimist

KEY, BANDIT = jax.random.key(0), pm.PeriodicBandit.from_means([[0.9], [0.8], [0.5]], 0.1)
GAP, ARM, PERIOD = 0.1, 1, 1


class Gapped(pm.Bandit):
    def mean(self, t):
        return jnp.array([0.5, 0.5 - GAP])

    def repeats_every(self):
        return 1


class Box:
    arm = 0


def the_arm():
    return ARM


class Fixed(pm.Policy):
    box: Box = pm.static(Box())

    def init(self, problem):
        return problem.periods

    def select(self, state, t, key):
        # JAX would keep the trace of a branch that has a name.
        return jax.lax.cond(t >= 0, the_arm, the_arm) + self.box.arm

    def update(self, state, t, arm, reward):
        return state


class Calling(Fixed):
    def select(self, state, t, key):
        return jax.pure_callback(lambda t, arm=ARM: 0 * t + arm, t, t, vmap_method="expand_dims")


class Told(pm.PeriodEstimator):
    def period(self, samples, sigma, max_period):
        return PERIOD


def mean_regret(bandit, policy):
    return pm.simulate(KEY, bandit, policy, 10, 2).regret.mean()


DOORS = {
    "simulate": mean_regret,
    "sweep": lambda *nodes: pm.sweep(*nodes, 10, 2, {"bandit.sigma": [0.1]}).regret.mean(),
    "compare": lambda bandit, policy: pm.compare(KEY, bandit, {"a": policy}, 10, 2).regret["a"],
    "expected_regret": lambda *nodes: pm.expected_regret(KEY, *nodes, 10, 2),
    "vmap": lambda *nodes: jax.vmap(lambda k: pm.simulate(k, *nodes, 10).regret)(KEY[None]).sum(),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.quick_cases("simulate")
def test_a_changed_global_or_static_object_is_seen_at_the_next_call(door, monkeypatch):
    def regret(*nodes):
        return float(DOORS[door](*nodes))

    for gap in (0.1, 0.4, 0.1):
        monkeypatch.setitem(globals(), "GAP", gap)
        assert regret(Gapped(0.1), Fixed()) == pytest.approx(10 * gap)
    policy = Fixed(Box())
    for arm, further, expected in ((1, 0, 1), (0, 0, 0), (0, 2, 4)):
        monkeypatch.setitem(globals(), "ARM", arm)
        policy.box.arm = further
        assert regret(BANDIT, policy) == pytest.approx(expected)


def test_code_that_has_not_changed_is_not_compiled_again(compilations, monkeypatch):
    monkeypatch.setenv("PMAB_NO_CACHE", "1")
    mean_regret(Gapped(0.1), Fixed())
    compilations.clear()
    regret = float(mean_regret(Gapped(0.2), Fixed()))
    assert not compilations and regret == pytest.approx(1)


@pytest.mark.slow
def test_so_is_a_change_in_a_part_a_callback_or_a_built_in_method(monkeypatch):
    for number in (1, 2):
        monkeypatch.setitem(globals(), "ARM", number)
        monkeypatch.setitem(globals(), "PERIOD", number)
        found = pm.simulate(KEY, BANDIT, pm.Staged(Told(), Fixed(), n=1, max_period=2), 13)
        assert (found.periods == number).all() and found.pulls[0, number] == 11
        assert pm.simulate(KEY, BANDIT, Calling(), 10).pulls[0, number] == 10
    before = mean_regret(BANDIT, pm.UCB())
    with monkeypatch.context() as patch:
        patch.setattr(pm.UCB, "select", lambda self, state, t, key: 2)
        assert mean_regret(BANDIT, pm.UCB()) == pytest.approx(4) and before < 2
    assert mean_regret(BANDIT, pm.UCB()) == before


@pytest.mark.slow
def test_stage_one_and_gradients_see_it_too(monkeypatch):
    class Waving(pm.Bandit):
        def mean(self, t):
            return jnp.array([GAP * (t % 2), 0.0])

        def repeats_every(self):
            return 2

    def found(gap):
        monkeypatch.setitem(globals(), "GAP", gap)
        chance = pm.identification_probability(KEY, Waving(0.1), 100, 4)
        slope = jax.grad(lambda x: pm.expected_regret(KEY, Gapped(0), pm.EpsilonGreedy(x), 12, 4))
        return round(float(chance)), float(slope(0.5)) / gap

    (small, large) = found(0.01), found(0.9)
    assert (small[0], large[0]) == (0, 1) and small[1] == pytest.approx(large[1], 0.02)
    assert small[1] > 1


class Logging(Optimist):
    def update(self, state, t, arm, reward):
        io_callback(np.shape, (), reward)
        return super().update(state, t, arm, reward)


def test_io_callback_is_refused():
    with pytest.raises(ValueError, match=r"Logging uses io_callback.*report"):
        pm.simulate(KEY, BANDIT, Logging(), 10)
    with pytest.raises(AssertionError, match="io_callback"):
        pm.check_policy(Logging())


def test_a_new_agent_and_a_rollout_play_the_present_code(monkeypatch):
    for arm in (1, 2):
        monkeypatch.setitem(globals(), "ARM", arm)
        assert pm.Agent(Fixed(), 3, 10).select() == arm
        assert pm.rollout(KEY, BANDIT, Fixed(), 2).arms.tolist() == [arm, arm]


def test_replay_on_a_log_plays_the_present_code(monkeypatch):
    log = pd.DataFrame({"arm": ["a", "b", "c"] * 40, "reward": [0.0, 1.0, 2.0] * 40})
    for arm in (1, 2):
        monkeypatch.setitem(globals(), "ARM", arm)
        assert pm.evaluate(log, Fixed()).reward.iloc[0] == arm
