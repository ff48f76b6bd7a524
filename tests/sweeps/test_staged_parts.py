"""Sweeps, gradients, agents and commands reach the parts of a `Staged`."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.sweeps.run_defaults import demo_bandit
from pmab_jax.sweeps.specification import read_specification
from tests.own_parts import Autocorrelation, Greedy
from tests.policies.test_staged import BANDIT, HORIZON, SEARCH, N, Sized, staged

KEY, POLICY = jax.random.key(0), staged(pm.PhaseUCB())


def test_a_map_plays_each_distinct_estimate_once_for_each_player(played):
    grid = {"estimator.H": np.geomspace(0.1, 3, 16), "player.exploration": [0.5, 8.0]}
    data = pm.sweep(BANDIT, POLICY, HORIZON, 4, grid)
    distinct = sum(len(np.unique(data.periods[:, 0, run], axis=0)) for run in range(4))
    assert sum(played) == 2 * distinct < 64 and distinct > 8
    for i, j in ((0, 0), (7, 1), (15, 0)):
        point = {name: x[k] for (name, x), k in zip(grid.items(), (i, j), strict=True)}
        alone = pm.simulate(KEY, BANDIT, POLICY.replace(**point), HORIZON, 4)
        assert (data.curve[i, j].values == alone.curve).all()


def test_a_name_that_no_part_has_is_refused():
    with pytest.raises(ValueError, match=r"Did you mean 'estimator\.H'"):
        pm.sweep(BANDIT, POLICY, HORIZON, 4, {"estimator.h": [1]})


@pytest.mark.slow
def test_whole_parts_are_swept_stored_and_grown(tmp_path):
    def run(estimators, **options):
        grid = {"estimator": estimators, "estimator.level": [0.2, 0.5]}
        return pm.sweep(BANDIT, POLICY, HORIZON, 4, grid, **options)

    run([Autocorrelation(), pm.PhaseEvidence()], out=tmp_path)
    run([Autocorrelation(), SEARCH], out=tmp_path)
    data = pm.open_sweep(tmp_path)
    assert set(data.estimator.values) == {
        "Autocorrelation",
        "phase-evidence",
        "peak-search(g=6, H=0.6, centre=True)",
    }
    both = run([Autocorrelation(), pm.PhaseEvidence()]).regret
    xr.testing.assert_equal(data.regret.sel(estimator=both.estimator), both)
    assert [len(np.unique(x, axis=0)) for x in both.values] == [2, 1]


@pytest.mark.slow
def test_an_edit_to_a_users_part_is_refused(tmp_path, monkeypatch):
    policy = staged(pm.PhaseUCB(), Sized(3.0))
    pm.sweep(BANDIT, policy, HORIZON, 2, {}, out=tmp_path)
    monkeypatch.setattr(Sized, "period", lambda self, samples, sigma, max_period: 4)
    with pytest.raises(ValueError, match="code"):
        pm.sweep(BANDIT, policy, HORIZON, 4, {}, out=tmp_path)


@pytest.mark.slow
def test_identification_and_the_curve_over_h_agree_with_simulations():
    heights = np.geomspace(0.1, 3, 16)
    swept = pm.sweep(BANDIT, POLICY, HORIZON, 4, {"estimator.H": heights, "estimator.g": [6]})
    curve = pm.regret_over_H(KEY, BANDIT, POLICY, HORIZON, 4)
    assert (swept.regret[:, 0].values == curve.at(heights).T).all()
    grid = {"estimator.H": heights, "max_period": [5]}
    rates = pm.identification_sweep(BANDIT, N, 4, grid, estimator=SEARCH).identified
    assert (rates.values == (swept.periods.values == [2, 3, 4]).all(axis=-1)).all() and rates.any()
    assert pm.plots.heat_map(swept).get_xlabel() == "H"
    invalid = pm.identification_sweep(BANDIT, N, 12, {"estimator": [Sized(0.0)]}).identified
    assert 0 < invalid.isnull().sum() < 12
    with pytest.raises(ValueError, match="Algorithm 1"):
        pm.regret_over_H(KEY, BANDIT, POLICY.replace(estimator=pm.PhaseEvidence()), HORIZON, 4)


@pytest.mark.slow
@pytest.mark.computes_much
def test_gradients_agree_with_differences_and_tune_improves():
    values = {"estimator.H": 0.6, "player.exploration": 30.0}
    policy = POLICY.replace(**values)
    found = pm.regret_gradient(KEY, BANDIT, policy, HORIZON, 4096, list(values)).gradient
    for name, x in values.items():
        ends = pm.sweep(BANDIT, policy, HORIZON, 4096, {name: [0.9 * x, 1.1 * x]}, seed=1).regret
        slopes = (ends[1] - ends[0]).values / (0.2 * x)
        error = np.hypot(found[name].error, slopes.std() / 64)
        assert abs(found[name].value - slopes.mean()) < 4 * error < abs(slopes.mean())
    start = staged(pm.PhaseUCB(), SEARCH.replace(H=None))
    tuned = pm.tune(KEY, BANDIT, start, HORIZON, ["estimator.H"])
    assert tuned.gain.value > 3 * tuned.gain.error and tuned.policy.estimator.H < 1


@pytest.mark.slow
def test_an_agent_retunes_its_player_and_needs_a_users_parts_again(tmp_path):
    agent = pm.Agent(pm.Staged(pm.PhaseEvidence(), Greedy(), 8), 2, 100, 0.1)
    with pytest.raises(ValueError, match="cannot skip in stage one"):
        agent.skip()
    for t in range(20):
        agent.update(t % 2 * (agent.select() == 0))
    agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="a part of your own"):
        pm.Agent.load(tmp_path / "agent")
    with pytest.raises(ValueError, match="player"):
        pm.Agent.load(tmp_path / "agent", agent.policy.replace(player=pm.PhaseUCB()))
    assert pm.Agent.load(tmp_path / "agent", agent.policy).periods == agent.periods == [2, 1]
    agent = pm.Agent(POLICY, 3, HORIZON, 0.3)
    agent.retune(**{"player.exploration": 9.0})
    agent.save(tmp_path / "agent")
    assert pm.Agent.load(tmp_path / "agent").policy == staged(pm.PhaseUCB(exploration=9))


SPECIFICATION = """
runs = 2
horizon = 400
[policy]
name = "staged"
estimator = "peak-search"
player = {name = "phase-ucb", exploration = 1}
[bandit]
means = [[0.7, 0.3], [0.5]]
sigma = 0.2
[grid]
estimator.g = {from = 3, to = 4, count = 5}
player = ["tournament", {name = "phase-thompson", prior_sd = 1}]
"""


def test_a_specification_names_them(tmp_path):
    (tmp_path / "spec.toml").write_text(SPECIFICATION)
    arguments = read_specification(tmp_path / "spec.toml").arguments
    assert arguments["policy"] == pm.Staged(pm.PeakSearch(), pm.PhaseUCB(exploration=1))
    players = [pm.Tournament(), pm.PhaseThompson(prior_sd=1)]
    assert arguments["grid"] == {"estimator.g": [3, 4], "player": players}


@pytest.mark.slow
def test_so_does_the_command_line():
    options = "--policy staged --estimator peak-search --H 0.6 --g 6 --n 36 --max-period 5"
    options += " --set estimator.centre=true"
    options += " --set player.exploration=50 --set player.sigma=0.3 --horizon 400 --runs 2 --json"
    printed = subprocess.check_output([sys.executable, "-m", "pmab_jax", "run", *options.split()])
    bandit = demo_bandit()
    expected = pm.simulate(KEY, bandit, staged(pm.PhaseUCB(None, 50, 0.3)), 400, 2).regret.mean()
    assert json.loads(printed)["policies"]["staged"]["regret"] == pytest.approx(float(expected))
