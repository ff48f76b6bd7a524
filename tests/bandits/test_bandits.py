import jax
import numpy as np
import pytest

from pmab_jax import PeriodicBandit, ReplayBandit, Uniform, families, simulate

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.1, np.nan]], 0.1), "arm 0 at phase 1 is NaN"),
        (([[0.1], []], 0.1), "arm 1 is empty"),
        (([], 0.1), "list of mean rewards"),
        (([0.1, 0.2], 0.1), "list of mean rewards"),
        (([[0.1]], -1), "sigma must be"),
        (([[0.1]], None), "sigma must be"),
        (([[0.1], [0.2]], [0.1, 0.2, 0.3]), "one number, or one for each arm"),
        (([[1.5]], 0.5, "bernoulli"), r"in \[0, 1\]"),
        (([[0.5]], 0.5, "gausian"), "Did you mean 'gaussian'"),
    ],
)
def test_bad_instances_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        PeriodicBandit.from_means(*arguments)


@pytest.mark.parametrize(
    ("noise", "sd"), [("gaussian", 2), ("uniform", 2), ("bernoulli", 0.21**0.5)]
)
def test_each_noise_has_its_mean_and_spread(noise, sd):
    rewards = simulate(KEY, PeriodicBandit.from_means([[0.3]], 2, noise), Uniform(), 1, 8000).reward
    assert rewards.mean() == pytest.approx(0.3, abs=4 * sd / 8000**0.5)
    assert rewards.std() == pytest.approx(sd, rel=0.03)
    assert (rewards.max() > 0.3 + 2 * 3**0.5) == (noise == "gaussian")


def test_minimal_periods():
    bandit = PeriodicBandit.from_means([[1, 0, 1, 0], [2, 2, 2], [1, 2, 1], [5]], 0)
    assert bandit.minimal_periods().tolist() == [2, 1, 3, 1]


def test_an_instance_depends_on_its_key_and_number_alone():
    few = families.uniform_phases(KEY, [[2, 3], [3, 2]], 0.1)
    many = families.uniform_phases(KEY, [[2, 3], [3, 2], [7, 1]], 0.1)
    assert (few.means == many.means[:2, :, :3]).all()
    assert (families.uniform_phases(KEY, (2, 3), 0.1).means == few.means[0]).all()
    assert many.minimal_periods().tolist() == [[2, 3], [3, 2], [7, 1]]


def test_sinusoids_have_one_frequency():
    spectrum = np.abs(np.fft.rfft(families.sinusoids(KEY, [8], 0.1, instances=50).means)) / 8
    assert np.allclose(spectrum[..., 0], 0.5) and spectrum[..., 2:].max() < 1e-6
    assert 0.1 <= spectrum[..., 1].min() < 0.11 and 0.19 < spectrum[..., 1].max() <= 0.2


def test_common_period_can_fix_the_best_arm():
    for fixed in (True, False):
        best = families.common_period(KEY, 4, 6, 0.1, fixed_best=fixed, instances=9).means.argmax(1)
        assert (best == best[:, :1]).all() == fixed


def test_hard_instances_have_the_proofs_gap_and_the_asked_periods():
    bandit = families.hard(KEY, (2, 8, 3), 10_000, instances=20)
    assert np.allclose(abs(bandit.means[:, 1] - 0.5), (8 / 20_000) ** 0.5, rtol=0.011)
    assert (bandit.minimal_periods() == np.array([[2, 8, 3]])).all()


def test_replay_estimates_sigma_through_a_season_and_says_so():
    table = np.random.default_rng(0).normal(10 * (np.arange(4000) % 24)[:, None], 2, (4000, 2))
    estimated, told = ReplayBandit.from_array(table), ReplayBandit.from_array(table, 3)
    assert estimated.sigma == pytest.approx(2, rel=0.05) and estimated.sigma_estimated
    assert told.sigma == 3 and not told.sigma_estimated


def test_replay_regret_is_against_each_rows_best():
    table = np.random.default_rng(0).normal(size=(50, 3))
    result = simulate(KEY, ReplayBandit.from_array(table), Uniform(), 50, record=True)
    paid = table[np.arange(50), result.arms[0]]
    assert np.allclose(result.curve[0], (table.max(1) - paid).cumsum(), atol=1e-4)
    assert result.reward[0] == pytest.approx(paid.sum(), abs=1e-4)


@pytest.mark.parametrize("table", [[[1, np.nan]], [1, 2], [[]], [["a"]]])
def test_bad_tables_are_refused(table):
    with pytest.raises(ValueError, match="reward"):
        ReplayBandit.from_array(table)
