"""Sobol indices are those of the expected output, and their intervals cover them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmab_jax as pm
from pmab_jax.sweeps.specification import read_specification
from tests.sweeps import small
from tests.sweeps.test_storage import contents

ORDERS = ("first_order", "total_order")
ARMS = pm.PeriodicBandit.from_means([[0.6], [0.5]], 0.5)
RANGES = {"exploration": (1, 3), "bandit.sigma": (0.4, 0.6)}
GAP = pm.PeriodicBandit.from_means([[1.0], [0.0]], 0.1)
MIDDLES = (np.arange(200) + 0.5) / 200


class Erring(pm.Uniform):
    """Pulls arm 1 with the chance (x + 2 y) / 3, whatever `idle` is."""

    x: float = 0.0
    y: float = 0.0
    idle: float = 0.0

    def select(self, state, t, key):
        return jnp.int32(jax.random.uniform(key) < (self.x + 2 * self.y) / 3)


def exact(table):
    """[order, parameter] indices of a function of two parameters, from its values on a grid."""
    first = np.array([table.mean(axis=1).var(), table.mean(axis=0).var()]) / table.var()
    return np.array([first, 1 - first[::-1]])


def columns(found, suffix=""):
    return np.array([found[order + suffix] for order in ORDERS])


def covers(found, truth):
    return (columns(found, "_low") <= truth) & (truth <= columns(found, "_high"))


def test_noise_is_not_taken_for_interaction():
    # One run's regret over 10 steps has about the variance that the parameters cause.
    ranges, truth = {"x": (0, 1), "y": (0, 1), "idle": (0, 1)}, np.array([[0.2, 0.8, 0]] * 2)
    found = pm.sobol_indices(GAP, Erring(), 10, 1, ranges, samples=1024)
    assert np.allclose(columns(found), truth, atol=0.06) and covers(found, truth).all()
    assert (columns(found, "_high") - columns(found, "_low") < 0.3).all()


def test_the_logarithm_is_that_of_the_expected_regret():
    ranges, chances = {"x": (0.2, 1), "y": (0.2, 1)}, 0.2 + 0.8 * MIDDLES
    found = pm.sobol_indices(GAP, Erring(), 10, 64, ranges, output="log_regret")
    truth = exact(np.log(chances[:, None] + 2 * chances))
    assert np.allclose(columns(found), truth, atol=0.05) and covers(found, truth).all()
    with pytest.raises(ValueError, match="no logarithm: use more runs"):
        pm.sobol_indices(GAP, Erring(), 10, 1, ranges, output="log_regret")


def test_where_noise_hides_everything_nothing_is_claimed():
    ranges = {"exploration": (2, 2.01), "bandit.sigma": (0.5, 0.501)}
    found = (pm.sobol_indices(ARMS, pm.UCB(), 100, 2, ranges, seed=seed) for seed in range(20))
    hidden = next(x for x in found if x.first_order.isnull().all())
    assert (columns(hidden, "_low") == 0).all() and (columns(hidden, "_high") == 1).all()
    with pytest.raises(ValueError, match="No parameter changed the regret"):
        pm.sobol_indices(GAP, Erring(), 10, 1, {"idle": (0, 1), "x": [0.5]}, samples=32)


def expected(bandit, policy, horizon, ranges, runs):
    """A sweep with many runs, over the middles of ten parts of each range."""
    grid = {k: low + (high - low) * MIDDLES[10::20] for k, (low, high) in ranges.items()}
    return pm.sweep(bandit, policy, horizon, runs, grid, seed=999, curves=False)


def family(seed, instances):
    return pm.families.uniform_phases(jax.random.key(seed), (1, 1, 1), 0.5, instances=instances)


@pytest.mark.slow
@pytest.mark.computes_much
def test_the_intervals_cover_at_any_number_of_runs():
    means = expected(ARMS, pm.UCB(), 1000, RANGES, 8192).regret.mean("run").values
    assert exact(means)[0] == pytest.approx([0.45, 0.53], abs=0.04)
    for output, truth in (("regret", exact(means)), ("log_regret", exact(np.log(means)))):
        for runs in (1, 8, 64):
            call = ARMS, pm.UCB(), 1000, runs, RANGES
            found = [pm.sobol_indices(*call, output=output, seed=seed) for seed in range(10)]
            assert np.mean([covers(x, truth) for x in found]) >= 0.9
        assert np.allclose(np.mean(list(map(columns, found)), axis=0), truth, atol=0.06)


@pytest.mark.slow
@pytest.mark.computes_much
def test_the_intervals_of_a_batch_cover_its_family():
    truth = exact(
        expected(family(99, 4096), pm.UCB(), 1000, RANGES, 4096).regret.mean("run").values
    )
    found = [pm.sobol_indices(family(x, 8), pm.UCB(), 1000, 64, RANGES, seed=x) for x in range(10)]
    assert np.mean([covers(x, truth) for x in found]) >= 0.9
    assert np.mean([columns(x, "_high") - columns(x, "_low") for x in found]) < 0.7


@pytest.mark.slow
def test_the_rate_of_identification_at_one_run():
    bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.5)
    policy, ranges = pm.TwoStage(n=100, max_period=4), {"H": (0.3, 2), "bandit.sigma": (0.2, 0.6)}
    periods = expected(bandit, policy, 200, ranges, 256).periods
    truth = exact((periods == [2, 3]).all("arm").mean("run").values)
    found = pm.sobol_indices(bandit, policy, 200, 1, ranges, output="identified", samples=256)
    assert np.allclose(columns(found), truth, atol=0.1) and covers(found, truth).all()


@pytest.mark.parametrize(
    ("name", "extent", "levels"),
    [
        ("delay", (0, 2), [0, 1, 2]),
        ("delay", (0, 79), range(5, 80, 10)),
        ("horizon", (10, 12), [10, 11, 12]),
    ],
)
@pytest.mark.quick_cases(0)
def test_a_range_of_a_size_is_uniform_over_whole_numbers(name, extent, levels, tmp_path):
    pm.sobol_indices(ARMS, pm.UCB(), 100, 2, {"exploration": (1, 3), name: extent}, out=tmp_path)
    played, counts = np.unique(pm.open_sweep(tmp_path)[name], return_counts=True)
    assert played.tolist() == list(levels) and counts == pytest.approx(counts.mean(), rel=0.05)


def test_a_folder_resumes_and_its_runs_are_those_of_simulate(tmp_path):
    def run(runs=2, **options):
        ranges = {"exploration": [0.5, 8], "bandit.sigma": [0.1, 0.3]}
        return pm.sobol_indices(
            small.BANDIT, pm.PhaseUCB((2, 3)), 200, runs, ranges, samples=8, **options
        )

    found = run(out=tmp_path)
    before = contents(tmp_path)
    xr.testing.assert_identical(run(out=tmp_path), found)
    assert contents(tmp_path) == before
    xr.testing.assert_identical(run(6, out=tmp_path), run(6))
    point = pm.open_sweep(tmp_path).isel(point=7)
    bandit = small.BANDIT.replace(sigma=point["bandit.sigma"].item())
    policy = pm.PhaseUCB((2, 3), exploration=point.exploration.item())
    alone = pm.simulate(jax.random.key(0), bandit, policy, 200, 48).regret
    assert point.finished[42:].all() and np.allclose(point.regret[42:], alone[42:])


def test_a_range_that_leaves_a_domain_is_refused():
    with pytest.raises(ValueError, match="invalid point"):
        pm.sobol_indices(small.BANDIT, pm.TwoStage(), 1000, 1, {"H": (1, 2), "n": [900]})


def test_inputs_may_follow_scipys_distributions():
    ranges = {"x": stats.beta(0.2, 0.2), "y": stats.Uniform(a=0.3, b=0.7), "idle": stats.norm()}
    parts = np.array([ranges["x"].var(), 4 * ranges["y"].variance(), 0])
    found = pm.sobol_indices(GAP, Erring(), 10, 1, ranges, samples=1024)
    assert np.allclose(columns(found), parts / parts.sum(), atol=0.1) and "beta" in found.ranges
    assert covers(found, parts / parts.sum()).all()
    for bad in (stats.gamma, stats.norm(0, -1), stats.norm([0, 1])):
        with pytest.raises(ValueError, match="distribution of x must"):
            pm.sobol_indices(GAP, Erring(), 10, 1, ranges | {"x": bad})


@pytest.mark.slow
def test_a_specifications_distribution_of_a_size_gives_eight_whole_numbers(tmp_path):
    head = 'kind = "sobol"\nruns = 2\nhorizon = 100\npolicy = "ucb"\n'
    head += "bandit = {means = [[0.6], [0.5]], sigma = 0.5}\n[ranges]\nexploration = [1, 3]\n"
    path = tmp_path / "spec.toml"
    path.write_text(head + 'horizon = {distribution = "norm", loc = 100, scale = 10}')
    pm.sobol_indices(**read_specification(path).arguments, out=tmp_path / "out")
    played = np.unique(pm.open_sweep(tmp_path / "out").horizon).tolist()
    assert played == stats.norm(100, 10).ppf(np.arange(0.5, 8) / 8).round().tolist()
    for bad in ('"ttest_ind"', '"lognorm"'):
        path.write_text(head + f"sigma = {{distribution = {bad}}}")
        with pytest.raises(ValueError, match=r"one of scipy\.stats with its parameters"):
            read_specification(path)
