import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmab_jax as pm
from pmab_jax.core import noise
from tests.own import Flipping, Rising, Skewed
from tests.references import baselines as literal
from tests.references.draws import reward_table

KEY = jax.random.key(3)
CYCLES = [[0.9, 0.1], [0.2, 0.8, 0.3]]
BANDIT = pm.PeriodicBandit.from_means(CYCLES, 0.1)
UNIFORMS = (np.random.default_rng(0).integers(2**23, size=200_000) + 0.5) / 2**23


def regret_of(arms, table):
    return (table.max(axis=1) - table[np.arange(len(table)), arms]).sum()


def test_a_users_bandit_is_the_table_of_its_means():
    table = np.stack([np.full(600, 0.5), 0.002 * np.arange(600)], axis=1)
    own, listed = (
        pm.simulate(KEY, bandit, pm.UCB(), 600, 2, record=True)
        for bandit in (Rising(sigma=0.1), pm.ReplayBandit.from_means(table, 0.1))
    )
    assert (own.arms == listed.arms).all() and own.reward[0] != own.reward[1]
    assert own.regret[1] == pytest.approx(regret_of(own.arms[1], table), rel=1e-5)
    assert own.pulls[1].tolist() == np.bincount(own.arms[1]).tolist()


class LateMeansAt(pm.PeriodicBandit):
    def means_at(self, steps):
        return super().means_at(steps) + jnp.array([[0.0], [0.001]]) * jnp.atleast_2d(steps)


class LateMean(pm.PeriodicBandit):
    def mean(self, t):
        return super().mean(t) + jnp.array([0.0, 0.001]) * t


@pytest.mark.parametrize(("cls", "slope"), [(pm.PeriodicBandit, 0), (LateMean, 0.001)])
def test_means_at_many_steps_are_those_of_the_table(cls, slope):
    cycles, steps = [[0.7, 0.3], [0.6, 0.2, 0.55]], np.arange(2000) * 1_000_001
    expected = [np.take(cycle, steps % len(cycle)) for cycle in cycles]
    expected[1] += slope * steps
    found = jax.jit(cls.means_at)(cls.from_means(cycles, 0.1), steps)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("cls", [LateMeansAt, LateMean])
@pytest.mark.slow
def test_a_subclass_with_other_means_loses_its_parents_promise(cls):
    bandit, policy, steps = (
        cls.from_means(CYCLES, 0.1),
        pm.TwoStage(periods=(2, 3)),
        np.arange(3000),
    )
    table = np.stack([np.resize(CYCLES[0], 3000), np.resize(CYCLES[1], 3000) + 0.001 * steps], 1)
    result = pm.simulate(KEY, bandit, policy, 3000, record=True)
    assert result.regret[0] == pytest.approx(regret_of(result.arms[0], table), rel=1e-5)
    with pytest.raises(ValueError, match="repeats_every"):
        pm.simulate(KEY, bandit, policy, 3000, engine="leap")
    for needs_periods in (bandit.minimal_periods, lambda: pm.theory.check_assumptions(bandit, 99)):
        with pytest.raises(ValueError, match="true periods"):
            needs_periods()


@pytest.mark.slow
def test_the_engine_leaps_on_a_users_word_but_not_with_their_own_noise():
    table = pm.PeriodicBandit.from_means([[0.8, 0.2], [0.2, 0.8]], 0.1)
    own, listed = (pm.simulate(KEY, b, pm.TwoStage(), 10**4, 4) for b in (Flipping(0.1), table))
    assert own.engine == "leap" and np.allclose(own.curve, listed.curve, rtol=1e-5)
    skewed = pm.simulate(KEY, Skewed(0.1), pm.TwoStage(), 10**4, 64)
    luck = skewed.reward + skewed.regret - 8000
    assert skewed.engine == "step" and luck.std() == pytest.approx(10, rel=0.3)
    first = pm.simulate(KEY, Skewed(0.1), pm.Uniform(), 1, 4000)
    assert stats.skew(np.asarray(first.reward + first.regret)) == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    "bandit",
    [
        Rising(0.1),
        Skewed(0.1),
        pm.families.harmonic(KEY, 2, [0.1, 0.2], instances=3),
        pm.PeriodicBandit.from_means([[0.001, 30]], 1, "poisson"),
    ],
)
def test_sound_bandits_conform(bandit):
    assert pm.check_bandit(bandit) is None


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"mean": lambda self, t: jnp.array([0.1, 0.2] if t > 5 else [0.0, 0.0])}, "one mean"),
        ({"mean": lambda self, t: jnp.ones(2) * np.random.random()}, "be pure"),
        ({"mean": lambda self, t: jnp.log(jnp.ones(2) * t)}, "finite means"),
        ({"repeats_every": lambda self: 3}, "repeat as"),
        ({"draw": lambda self, key, t, arm: jax.random.normal(key)}, "on average"),
        ({"draw": Skewed.draw, "noise_sums_exactly": lambda self: True}, "normal noise"),
    ],
)
def test_each_fault_is_named(methods, message):
    with pytest.raises(AssertionError, match=message):
        pm.check_bandit(type("Faulty", (Flipping,), methods)(0.1))


@jax.jit
def harmonic_mean(bandit, t):
    return bandit.mean(t)[0]


@given(st.floats(2, 1e6), st.integers(10**9, 2 * 10**9), st.floats(-7, 7))
def test_a_real_period_keeps_its_phase(period, t, phase):
    from fractions import Fraction

    bandit = pm.HarmonicBandit.from_waves([0.5], [[(period, 2.0, phase)]], 0.1)
    angle = 2 * np.pi * float(t / Fraction(period) % 1) + phase
    assert harmonic_mean(bandit, t) == pytest.approx(0.5 + 2 * np.cos(angle), abs=2e-3)


def test_waves_add_up_and_a_family_is_seeded_by_instance():
    bandit = pm.HarmonicBandit.from_waves([0, 1], [[(7.5, 1, 0), (2, 0.5, 1)], []], 0.1)
    assert np.allclose(bandit.mean(4), [np.cos(8 * np.pi / 7.5) + 0.5 * np.cos(1), 1], atol=1e-6)
    few, many = (pm.families.harmonic(KEY, 4, 0.3, instances=count) for count in (2, 50))
    assert (few.periods == many.periods[:2]).all() and (many.periods % 1 > 0).all()
    assert 3 < many.periods.min() < 4 and 29 < many.periods.max() < 30
    assert pm.HarmonicBandit.stack([few.instance(1)] * 3).periods.shape == (3, 4, 1)
    with pytest.raises(ValueError, match="period must be"):
        pm.HarmonicBandit.from_waves([0], [[(1.9, 1, 0)]], 0.1)


@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 16.0, 16.5, 400.0, 1e6])
@pytest.mark.quick_cases(0, 3, 6)
def test_poisson_rewards_are_its_quantiles(mean):
    drawn = noise.after_choice("poisson", jnp.full(len(UNIFORMS), mean), jnp.float32(UNIFORMS))
    counts = np.arange(max(mean - 7 * mean**0.5, 0) // 1, mean + 7 * mean**0.5 + 9)
    errors = np.asarray(drawn) - counts[np.searchsorted(stats.poisson.cdf(counts, mean), UNIFORMS)]
    assert (errors != 0).mean() < 4e-4 and np.quantile(abs(errors), 0.99999) <= 1


@pytest.mark.parametrize(("kind", "degrees"), [("student", 4), ("student-2.5", 2.5)])
def test_student_noise_has_its_quantiles_and_the_deviation_sigma(kind, degrees):
    drawn = noise.before_choice(kind, jnp.float32(UNIFORMS), 3.0)
    truth = 3 * stats.t.ppf(UNIFORMS, degrees) / stats.t.std(degrees)
    assert np.allclose(drawn, truth, rtol=2e-4, atol=1e-5)


def test_each_arm_has_its_own_sigma_and_policies_are_told_the_largest():
    bandit = pm.PeriodicBandit.from_means(CYCLES, [0.05, 0.4])
    unit = reward_table(KEY, BANDIT.replace(sigma=1.0), 300) - reward_table(
        KEY, BANDIT.replace(sigma=0.0), 300
    )
    rewards = reward_table(KEY, BANDIT.replace(sigma=0.0), 300) + unit * [0.05, 0.4]
    pulls = pm.simulate(KEY, bandit, pm.UCB(), 300, record=True).arms[0]
    assert (pulls == literal.play(literal.ucb((1, 1), 0.4), rewards, rewards)).all()


@pytest.mark.parametrize("periods", [(2, 3), (35, 33)])
@pytest.mark.slow
@pytest.mark.computes_much
def test_leaping_adds_each_arms_own_noise(periods):
    cycles = [[0.5] * periods[0], [0.5] * periods[1]]
    bandit = pm.PeriodicBandit.from_means(cycles, [0.1, 0.5])
    result = pm.simulate(KEY, bandit, pm.SequentialElimination(1, sigma=99.0), 400_000, 200)
    expected = np.sqrt(np.asarray(result.pulls)[0] @ [0.01, 0.25])
    assert result.engine == "leap" and result.reward.std() == pytest.approx(expected, rel=0.13)
    assert (result.pulls.sum(axis=1) == 400_000).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.PeriodicBandit.from_means([[-1.0]], 1, "poisson"), "0 or more"),
        (lambda: pm.PeriodicBandit.from_means([[1.0]], 1, "student-2"), "more than 2"),
        (lambda: BANDIT.replace(cycle_lengths=np.array([2, 2.5])), "HarmonicBandit"),
        (lambda: pm.Bandit(0.1), "must define mean"),
        (lambda: Rising, r"write Rising\(...\)"),
        (lambda: Rising([0.1, 0.1, 0.1]), "one for each arm"),
    ],
)
def test_bad_bandits(build, message):
    with pytest.raises(ValueError, match=message):
        pm.simulate(KEY, build(), pm.Uniform(), 10)
