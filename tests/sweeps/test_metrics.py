"""Checkpoints, metrics and reports in sweeps, their folders and `compare`."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import pmab_jax as pm
from pmab_jax.cli import app
from pmab_jax.sweeps import dataset, executors
from tests.sweeps.small import BANDIT

KEY = jax.random.key(0)
GRID = {"exploration": [0.5, 2.0]}
METRICS = {
    "best": lambda step: step.arm == step.means.argmax(),
    "by arm": lambda step: jax.nn.one_hot(step.arm, len(step.means)),
}
KEPT = {"checkpoints": [3, 50, 200], "metrics": METRICS}


def test_a_point_has_its_simulations_checkpoints_and_metrics():
    data = pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, **KEPT).sel(exploration=2)
    alone = pm.simulate(KEY, BANDIT, pm.UCB(2.0), 200, 8, **KEPT)
    assert data.epochs.values.tolist() == [3, 50, 200]
    assert np.array_equal(data.curve, alone.curve)
    assert all(np.array_equal(data[name], alone.metrics[name]) for name in METRICS)
    assert np.array_equal(data["by arm"][:, -1], alone.pulls)
    assert pm.summarize(data, "best").best.item() == alone.metrics["best"][:, -1].mean()


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["log", [5, 10**4, 10**6], list(range(10, 1020, 10))])
def test_each_horizon_keeps_the_checkpoints_that_it_reaches(steps):
    policy, horizons = pm.TwoStage(20), [1000, 10**7]
    data = pm.sweep(BANDIT, policy, 1000, 4, {"horizon": horizons}, checkpoints=steps)
    for horizon in horizons:
        own = steps if steps == "log" else [x for x in steps if x <= horizon]
        alone = pm.simulate(KEY, BANDIT, policy, horizon, 4, checkpoints=own)
        point = data.sel(horizon=horizon).dropna("checkpoint")
        assert np.array_equal(point.epochs, alone.epochs)
        assert np.allclose(point.curve, alone.curve, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("most_bytes", [0, 2**28])
def test_a_folder_keeps_them_though_later_points_have_more_arms(most_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "MOST_BYTES", most_bytes)
    wide = pm.PeriodicBandit.from_means([[0.1], [0.2], [0.3], [0.9]], 0.1)
    pm.sweep(BANDIT, pm.UCB(), 200, 4, {"bandit": [BANDIT]}, out=tmp_path, **KEPT)
    grid = {"bandit": [BANDIT, wide]}
    grown = pm.sweep(BANDIT, pm.UCB(), 200, 8, grid, out=tmp_path, **KEPT)
    assert np.array_equal(grown["by arm"].isel(checkpoint=-1), grown.pulls)
    assert grown.pulls[1, :, 3].min() > 100
    xr.testing.assert_equal(pm.open_sweep(tmp_path), grown)
    xr.testing.assert_equal(pm.sweep(BANDIT, pm.UCB(), 200, 8, grid, **KEPT), grown)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"checkpoints": [3, 51, 200]},
        {"metrics": METRICS | {"best": lambda step: step.arm == 0}},
        {"report": True},
    ],
)
def test_a_folder_refuses_others(change, tmp_path):
    pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, out=tmp_path, **KEPT)
    with pytest.raises(ValueError, match=f"see its {next(iter(change))}"):
        pm.sweep(BANDIT, pm.UCB(), 200, 16, GRID, out=tmp_path, **KEPT | change)


@pytest.mark.slow
def test_a_report_is_missing_where_a_policy_has_none(tmp_path):
    policies = {"blind": pm.Uniform(), "seasonal": pm.SeasonalThompson(4)}
    options = {"report": True, "checkpoints": [20]}
    data = pm.sweep(BANDIT, pm.UCB(), 200, 4, {"policy": policies}, out=tmp_path, **options)
    reports = pm.simulate(KEY, BANDIT, policies["seasonal"], 200, 4, **options).reports
    assert reports
    for name, values in reports.items():
        assert np.allclose(data[f"report_{name}"].sel(policy="seasonal"), values)
        assert data[f"report_{name}"].sel(policy="blind").isnull().all()
    xr.testing.assert_equal(pm.open_sweep(tmp_path), data)


@pytest.mark.slow
def test_metrics_reach_a_worker(monkeypatch):
    introduce = executors._introduce
    monkeypatch.setattr(executors, "_introduce", lambda x: (introduce(x)[0], "another process"))
    with ThreadPoolExecutor(1) as pool:
        sent = pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, executor=pool, **KEPT)
    xr.testing.assert_equal(sent, pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, **KEPT))


@pytest.mark.parametrize("name", ["regret", "runs", "a/b", "", "report_x", "median", "by arm_0"])
def test_a_metric_cannot_take_another_results_name(name):
    metrics = METRICS | {name: METRICS["best"]}
    with pytest.raises(ValueError, match="cannot be called"):
        pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, metrics=metrics)
    with pytest.raises(ValueError, match="cannot be called"):
        pm.compare(KEY, BANDIT, {"UCB": pm.UCB()}, 200, 8, metrics=metrics)


def test_a_faulty_metric_fails_at_once():
    with pytest.raises(ValueError, match=r"step\.arm"):
        pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID, metrics={"best": lambda step: step.best})


@pytest.mark.slow
def test_a_map_has_a_panel_for_each_entry():
    data = pm.sweep(BANDIT, pm.UCB(), 200, 8, GRID | {"sigma": [0.1, 0.2]}, **KEPT)
    figure = pm.plots.heat_map(data, "by arm", x="exploration", y="sigma").figure
    assert sum("by arm_0" in ax.get_title() for ax in figure.axes) == BANDIT.arms


@pytest.mark.slow
def test_compare_has_a_column_for_each_entry():
    policies = {"UCB": pm.UCB(), "greedy": pm.UCB(0.0)}
    table = pm.compare(KEY, BANDIT, policies, 200, 8, metrics=METRICS)
    alone = pm.simulate(KEY, BANDIT, pm.UCB(), 200, 8, metrics=METRICS)
    assert table.best["UCB"] == alone.metrics["best"][:, -1].mean()
    assert table["by arm[1]"]["UCB"] == alone.pulls[:, 1].mean()
    assert table.to_latex().splitlines()[4].count(r"\pm") >= 4


@pytest.mark.slow
def test_a_specification_names_its_metrics(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_metrics.py").write_text("def first(step):\n    return step.arm == 0\n")
    (tmp_path / "spec.toml").write_text(
        'horizon = 1000\nruns = 4\npolicy = "ucb"\ncheckpoints = "log"\n'
        'metrics = { first = "own_metrics:first" }\n'
        "[bandit]\nmeans = [[0.9, 0.1], [0.5]]\nsigma = 0.1\n[grid]\nexploration = [1, 2]\n"
    )
    assert CliRunner().invoke(app, ["sweep", "spec.toml", "--out", "study"]).exit_code == 0
    data = pm.open_sweep("study")
    assert data.epochs[0, :3].values.tolist() == [1, 2, 3]
    assert np.allclose(pd.read_csv("study/summary.csv")["first"], data.pulls[..., 0].mean("run"))
    assert pm.plots.regret_curves(data).get_xscale() == "log"
