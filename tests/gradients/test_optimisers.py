import jax
import numpy as np
import optax
import pytest

import pmab_jax as pm

KEY = jax.random.key(11)
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.25, 0.55]], 0.3)


@pytest.mark.slow
@pytest.mark.computes_much
def test_tuning_leaves_the_defaults_plateau_and_nears_the_best_of_a_grid():
    policy = pm.TwoStage(max_period=6)
    found = pm.tune(KEY, BANDIT, policy, 50_000, ("H", "g"), steps=4, runs=4)
    assert isinstance(found.policy.g, int) and found.path["H"][0] == pytest.approx(2.462, abs=1e-3)
    assert found.gain.value > 5 * found.gain.error and found.after.value < found.before.value / 2
    points = [{"H": H, "g": g} for H in (0.4, 0.6, 0.8, 1.0) for g in (8, 13, 20)]
    points.append({"H": found.policy.H, "g": found.policy.g})
    *grid, tuned = pm.sweep(BANDIT, policy, 50_000, 96, points).regret.mean("run").values
    assert tuned < 1.05 * min(grid)


@pytest.mark.parametrize("optimizer", [optax.sgd(1e4), optax.lbfgs(1.0, linesearch=None)])
@pytest.mark.slow
def test_any_optimizer_keeps_parameters_valid_over_a_family(optimizer):
    family = pm.families.uniform_phases(KEY, (1, 1, 1), 0.2, instances=64)
    found = pm.tune(
        KEY, family, pm.EpsilonGreedy(0.9), 200, ("epsilon",), optimizer=optimizer, steps=2
    )
    assert ((found.path["epsilon"] > 0) & (found.path["epsilon"] < 1)).all()
    assert found.after.value < found.before.value / 1.5


@pytest.mark.parametrize(("name", "message"), [("h", "Did you mean 'H'"), ("n", "real parameter")])
def test_only_real_parameters_can_be_tuned(name, message):
    with pytest.raises(ValueError, match=message):
        pm.tune(KEY, BANDIT, pm.TwoStage(), 1000, (name,))


@pytest.mark.slow
@pytest.mark.computes_much
def test_ascent_finds_that_seasons_defeat_ucb():
    start = pm.PeriodicBandit.from_means([[0.55, 0.45], [0.48, 0.5]], 0.1)
    found = pm.worst_case(KEY, start, pm.UCB(), 200)
    assert found.path.min() >= 0 and found.path.max() <= 1
    assert found.before.value < 10 and found.after.value > 50
    assert np.ptp(found.bandit.means) > 0.8


@pytest.mark.slow
def test_a_parameter_that_was_none_is_tuned_from_its_default():
    bandit = pm.PeriodicBandit.from_means([[0.6], [0.4]], 0.3)
    tuned = pm.tune(jax.random.key(0), bandit, pm.UCB(), 50, "sigma", steps=1, runs=2)
    assert tuned.path["sigma"][0] == pytest.approx(0.3) and tuned.policy.sigma > 0
