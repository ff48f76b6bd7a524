"""From a sweep to a table: coordinates of instances, intervals, pieces and LaTeX."""

import json
import pickle
import shutil
import subprocess

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmab_jax as pm
from pmab_jax.sweeps import executors, summary
from pmab_jax.sweeps.storage import folder
from tests.own import Rising
from tests.sweeps import small
from tests.sweeps.test_storage import contents, copy_of

CYCLES = ([[0.7, 0.3], [0.6, 0.2, 0.55]], [[0.8], [0.1, 0.9]], [[0.2, 0.5, 0.9], [0.4]])
SIGMAS, PERIODS = [0.1, 0.3, 0.1, 0.3], [[2, 3], [1, 2], [3, 1], [2, 3]]
BATCH = pm.stack([pm.PeriodicBandit.from_means(CYCLES[i % 3], x) for i, x in enumerate(SIGMAS)])


def swept(grid=None, runs=8, **options):
    return pm.sweep(BATCH, pm.UCB(), 60, runs, grid or {"exploration": [0.5, 2, -1]}, **options)


def literal(values, instances):
    """One row of a summary, from the values and the instances of its runs."""
    units = pd.Series(np.float64(values)).groupby(np.asarray(instances)).mean()
    margin = stats.t.ppf(0.975, len(units) - 1) * stats.sem(units)
    quantiles = np.quantile(np.float64(values), [0.05, 0.25, 0.5, 0.75, 0.95, 1])
    return pytest.approx([units.mean(), margin, *quantiles, len(values)], rel=1e-5)


def test_a_stored_batch_answers_regret_by_sigma(tmp_path):
    path = copy_of("batch-sweep-v4", tmp_path)
    before, data = contents(path), pm.open_sweep(path)
    assert data.instance.values.tolist() == [0, 1, 2, 3] * 2
    assert data.true_sigma.values.tolist() == SIGMAS * 2
    assert data.true_periods.values.tolist() == PERIODS * 2
    xr.testing.assert_allclose(data, swept())
    xr.testing.assert_equal(data, swept(out=path))
    assert contents(path) == before

    table, regret = pm.summarize(path, by="true_sigma"), data.regret.values
    assert table.loc[2, 0.3].tolist() == literal(regret[1, 1::2], [1, 3, 1, 3])
    assert table.iloc[4:, :-1].isna().all(axis=None) and table.runs.tolist() == [4] * 4 + [0] * 2
    by_periods = pm.summarize(data, "reward", by="true_periods").sort_index().loc[0.5]
    assert by_periods.index.tolist() == ["1, 2", "2, 3", "3, 1"] and "max" in by_periods
    assert by_periods.loc["2, 3"].tolist() == literal(data.reward[0, [0, 3, 4, 7]], [0, 3, 0, 3])
    for part in (data.isel(run=[1, 3, 5, 7]), data.where(data.true_sigma == 0.3)):
        assert pm.summarize(part).loc[2].tolist() == table.loc[2, 0.3].tolist()
    ax = pm.plots.regret_curves(
        data.isel(exploration=1, run=[1, 3, 5, 7]), pm.plots.new_figure()[1][0, 0]
    )
    steps, heights = ax.collections[0].get_paths()[0].vertices.T
    top = heights[steps == 60].max()
    assert top == pytest.approx(table.loc[2, 0.3][["regret", "ci95"]].sum())


def test_a_folder_from_before_the_coordinates_gains_them_as_it_grows(tmp_path):
    path = copy_of("batch-sweep-v4", tmp_path)
    document = json.loads((path / "sweep.json").read_text())
    del document["truths"]
    for facts in document["facts"]:
        del facts["is_batch"], facts["true_periods"], facts["true_sigma"]
    (path / "sweep.json").write_text(json.dumps(document))
    before, old = contents(path), pm.open_sweep(path)
    assert "instance" in old.coords and "true_sigma" not in old.coords
    assert "true_sigma" in swept(out=path).coords and contents(path) == before
    swept({"exploration": [0.5, 2, 3]}, out=path)
    assert pm.open_sweep(path).true_sigma.values.tolist() == SIGMAS * 2


@pytest.mark.slow
def test_coordinates_follow_the_dimensions_that_change_the_bandit(tmp_path):
    data = swept({"exploration": [1, -1], "bandit.sigma": [0.2, [0.1, 0.4]]}, out=tmp_path)
    assert data.true_sigma.dims == ("bandit.sigma", "run") and data.instance.dims == ("run",)
    assert data.true_sigma.values.tolist() == [[0.2] * 8, [0.4] * 8]
    xr.testing.assert_identical(data, pm.open_sweep(tmp_path))
    three = pm.PeriodicBandit.from_means([[0.1], [0.2], [0.9, 0.3]], 0.5)
    mixed = swept({"bandit": {"batch": BATCH, "one": three}}).isel(run=1)
    assert mixed.true_periods.values.tolist() == [[1, 2, 0], [1, 1, 2]]
    assert mixed.instance.values.tolist() == [1, 0] and "instance" not in small.run().coords
    rates = pm.identification_sweep(BATCH, 64, 4, {"H": [1]})
    assert pm.summarize(rates, by="true_sigma").identified.tolist() == pytest.approx(
        rates.identified.groupby("true_sigma").mean().values.ravel()
    )


@pytest.mark.slow
def test_a_batch_of_a_users_class_has_no_periods_unless_it_promises_them():
    batch, grid = pm.stack([Rising(0.1, 0.01), Rising(0.2, 0.02)]), {"bandit.sigma": [[0.1, 0.4]]}
    data = pm.sweep(batch, pm.UCB(), 60, 2, grid)
    assert data.true_sigma.values.tolist() == [0.4, 0.4] and "true_periods" not in data.coords
    alone = pm.simulate(jax.random.key(0), Rising(np.array([0.1, 0.4]), 0.02), pm.UCB(), 60, 2)
    assert data.reward[0, 1] == pytest.approx(alone.reward[1])


def test_a_summary_reads_a_folder_in_pieces_and_counts_only_finished_runs(tmp_path, monkeypatch):
    def watched(locations, name, blank, *indices):
        read.append((name, np.prod(list(map(len, indices)))))
        return read_part(locations, name, blank, *indices)

    small.run(out=tmp_path)
    pm.sweep(
        small.BANDIT, pm.PhaseUCB((2, 3)), 200, 7, small.GRID | {"exploration": [9]}, out=tmp_path
    )
    whole, read, read_part = pm.open_sweep(tmp_path), [], folder.read_part
    expected = {name: pm.summarize(whole, name) for name in ("regret", "curve", "pulls")}
    assert expected["regret"].loc[9, 0.3].tolist() == literal(whole.regret[0, 1, :7], range(7))
    assert expected["curve"].curve.equals(expected["regret"].regret)
    assert expected["pulls"].pulls.groupby(level=[0, 1]).sum().tolist() == pytest.approx([200] * 8)
    monkeypatch.setattr(folder, "read_part", watched)
    monkeypatch.setattr(summary, "MOST_VALUES", 8)
    for name, table in expected.items():
        read.clear()
        pd.testing.assert_frame_equal(pm.summarize(tmp_path, name), table)
        assert {x for x in read if x[1]} == {(name, 8)}


def test_any_variable_is_stored_and_may_stay_on_disk(tmp_path, monkeypatch):
    def with_more(outcome, *options):
        by_arm = outcome.curve[..., None] * outcome.pulls[:, None]
        return rows_of(outcome, *options) | {"a metric": np.float32(by_arm)}

    rows_of = executors.rows_of
    monkeypatch.setattr(executors, "rows_of", with_more)
    expected = swept()
    assert expected["a metric"].dims == ("exploration", "run", "checkpoint", "a metric_0")
    np.testing.assert_allclose(expected["a metric"], expected.curve * expected.pulls, rtol=1e-6)
    monkeypatch.setattr("pmab_jax.sweeps.dataset.MOST_BYTES", 0)
    part = {"exploration": [1, 0, 1], "run": [5, 0, 5, 2], "checkpoint": [99, 3], "arm": 1}
    for data in (swept(out=tmp_path), pickle.loads(pickle.dumps(pm.open_sweep(tmp_path)))):
        assert not any(data[x].variable._in_memory for x in ("regret", "finished", "true_sigma"))
        xr.testing.assert_equal(data.isel(part), expected.isel(part))
        xr.testing.assert_equal(data.load(), expected)


def test_an_interval_over_bandits_counts_the_noise_that_they_share():
    random = np.random.default_rng(0)
    shared, own = random.normal(size=(500, 1, 4)), random.normal(0, 0.3, (500, 24, 1))
    data = xr.Dataset({"regret": (("trial", "bandit", "run"), shared + own)})
    table = pm.summarize(data, over="bandit")
    assert 0.93 < (table.regret.abs() <= table.ci95).mean() < 0.99
    by_bandit = data.regret.mean("run").values
    assert (table.regret.abs() <= 2.07 * stats.sem(by_bandit, axis=1)).mean() < 0.4
    assert pm.summarize(data.isel(run=[0]), over="bandit").ci95.isna().all()


@pytest.mark.slow
def test_intervals_over_a_batch_given_as_an_axis_cover_its_family():
    def family(seed, instances):
        return pm.families.uniform_phases(jax.random.key(seed), (1, 1, 1), 1.0, instances=instances)

    truth = pm.summarize(pm.sweep(family(999, 4096), pm.UCB(), 200, 4096, {})).regret.item()
    covered = 0
    for seed in range(24):
        batch = family(seed, 32)
        data = pm.sweep(batch, pm.UCB(), 200, 4, {"bandit": batch}, seed=seed)
        row = pm.summarize(data, over="bandit").iloc[0]
        covered += abs(row.regret - truth) <= row.ci95 < truth
    assert covered >= 22


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x, {"metric": "regrt"}, "Did you mean 'regret'"),
        (lambda x: x, {"by": "sigma"}, "Did you mean 'true_sigma'"),
        (lambda x: x, {"over": "run"}, "choices are: exploration"),
        (lambda x: x.regret, {}, "Give a Dataset"),
        (lambda x: x.isel(run=0), {}, "Give a Dataset"),
    ],
)
def test_a_bad_request_for_a_summary_names_the_remedy(change, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        pm.summarize(change(pm.open_sweep(copy_of("batch-sweep-v4", tmp_path))), **options)


def printed():
    """Two runs at mean - d and mean + d have the interval mean ± 12.7062 d."""
    means, margins = (
        np.array([[161424.784, -0.04567], [np.nan, 3]]),
        np.array([[1234, 0.00996], [0, 0]]),
    )
    regret = means[..., None] + margins[..., None] / 12.7062 * np.array([[[-1, 1]]])
    labels = {"my_policy": ["[a] 5% <b> ~^\\", "*$#&{|}"], "H": [0.123411, 0.123459]}
    return pm.summarize(xr.Dataset({"regret": (("my_policy", "H", "run"), regret)}, labels))


def test_latex_has_each_mean_beside_its_interval_to_the_digits_that_matter():
    table = printed()
    lines = [line.removesuffix(r" \\") for line in table.to_latex().splitlines()]
    assert lines[0] == r"\begin{tabular}{llrrrr}"
    assert lines[2] == r"my\_policy & H & regret & 5\% & median & 95\%"
    assert [line.split(" & ")[1:4] for line in lines[4:8]] == [
        ["0.1234", r"161,400 $\pm$ 1,200", "161,000"],
        ["0.1235", r"$-$0.046 $\pm$ 0.010", "$-$0.0464"],
        ["0.1234", "--", "--"],
        ["0.1235", "3", "3"],
    ]
    assert (
        r"& 161,400 $\pm$ 1,200 & $-$0.046 $\pm$ 0.010 \\"
        in table[["regret", "ci95"]].unstack().to_latex()
    )
    assert r"& 161,500 & 2 \\" in table.to_latex(columns=["worst", "runs"])
    assert "& 161424.8 & 1234.0 &" in table.to_latex(float_format="%.1f")
    assert "& H = 0.1234 & H = 0.1235" in table[["regret"]].unstack().to_latex()
    assert r"5\%" in table.regret.to_latex()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles(tmp_path):
    table = printed()
    tables = [x.to_latex() for x in (table, table.regret, table[["regret", "ci95"]].unstack(0))]
    body = "\n\n".join([r"\documentclass{article}\usepackage{booktabs}\begin{document}", *tables])
    (tmp_path / "page.tex").write_text(body + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True)
