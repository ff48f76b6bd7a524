import json
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.sweeps.specification import read_specification
from tests.cli.conftest import ODD_NAME
from tests.own import Optimist, Rising

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "experiments" / "specs").glob("*.toml"))
STORED = sorted((ROOT / "tests" / "stored").glob("specifications-v*/*.toml"))
SPEC = """
runs = 8
horizon = 200
policy = {name = "phase-ucb", periods = [2, 3]}
[bandit]
means = [[0.7, 0.3], [0.6, 0.2, 0.55]]
sigma = 0.2
[grid]
exploration = {from = 0.5, to = 2, count = 3, log = true}
bandit.noise = ["gaussian", "=cmd"]
"""


@pytest.mark.slow
def test_the_demo_finds_the_periods_and_replaces_no_file(pmab):
    Path("regret.png").write_text("mine")
    code, out, _ = pmab("run", "--runs", 16)
    [row] = [line for line in out.splitlines() if "two-stage" in line and "100.0%" in line]
    assert (
        code == 0 and row.count("2, 3, 4") == 2 and "two-stage - ucb" in out and "fails" not in out
    )
    assert Path("regret.png").read_text() == "mine" and Path("regret-2.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize(("low", "ratio"), [(-0.99, "-"), (0.5, "1.000")])
def test_no_ratio_is_given_to_a_total_in_which_rewards_cancel(pmab, low, ratio):
    Path("twins.csv").write_text("a,b\n" + f"1,1\n{low},{low}\n" * 20)
    code, out, _ = pmab("run", "twins.csv", "--policy", "ucb")
    [row] = [line for line in out.splitlines() if "ucb" in line]
    assert code == 0 and row.split()[-2] == ratio


@pytest.mark.slow
def test_a_table_as_json_with_the_warning_about_reach(pmab):
    code, out, err = pmab("run", "hourly.csv", "--json", "--runs", 2, "--plot", "p.svg")
    report, table = json.loads(out), pd.read_csv("hourly.csv", index_col=0)
    assert code == 0 and report["horizon"] == 240 and report["arms"] == [ODD_NAME, "flat"]
    assert report.keys() >= {"horizon", "arms", "best_fixed_reward", "policies"}
    assert all(x.keys() >= {"regret", "reward", "periods"} for x in report["policies"].values())
    assert report["best_fixed_reward"] == pytest.approx(table.sum().max())
    assert list(report["policies"]) == [
        "two-stage",
        "seasonal-thompson",
        "ucb",
        "harmonic-thompson",
    ]
    assert "is told the seasons 24 from the time column;" in err
    assert "best plan, in hindsight" in Path("p.svg").read_text()
    for policy in report["policies"].values():
        assert policy["regret"] + policy["reward"] == pytest.approx(table.max(axis=1).sum())
    assert "cannot see a period as long as 24" in err and "periods up to 168" in err
    assert all(word in err for word in ("--n", "--g", "--H", "--max-period", "Estimated sigma"))


@pytest.mark.slow
def test_periods_keep_names_as_text(pmab):
    assert json.loads(pmab("periods", "hourly.csv", "--json")[1]) == {ODD_NAME: 24, "flat": 1}
    lengths = json.loads(pmab("periods", "hourly.csv", "--json", "--lengths")[1])
    assert lengths == pytest.approx({ODD_NAME: 24, "flat": 1}, rel=0.005)
    every = json.loads(pmab("periods", "hourly.csv", "--json", "--all-lengths")[1])
    assert every[ODD_NAME] == pytest.approx([24], rel=0.005) and every["flat"] == []
    code, out, _ = pmab("periods", "hourly.csv", "--plot", "p.png")
    assert (
        code == 0
        and "Algorithm 1" in out
        and "=[red]$\\frac{$\\x1b[2J" in out
        and "\x1b" not in out
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nowhere.csv", "does not exist"),
        ("run hourly.csv --horizon 999", "past the table's end"),
        ("run hourly.csv --columns flta", "Did you mean 'flat'"),
        ("run hourly.csv --policy phase-ucb", "--periods"),
        ("run --policy monitored-ucb", "--set window="),
        ("run --policy harmonic-thompson --set seasons=[1]", "seasons must be"),
        ("run --policy two-stag", "Did you mean 'two-stage'"),
        ("run --policy ucb --H 2", "--H applies to none"),
        ("run --runs 0", "--runs must be"),
        ("run --n 9000", "nK"),
        ("run --plot no/such.png", "folder that exists"),
        ("periods hourly.csv --max-period 0", "max_period must be"),
        ("sweep hourly.csv --out out", "not valid TOML"),
    ],
)
def test_errors_are_one_line(pmab, arguments, message):
    code = pmab(*arguments.split())[0]
    assert code.startswith("Error: ") and message in code and "\n" not in code


def test_a_sweep_from_a_file_in_any_encoding(pmab):
    for text, encoding in (
        (SPEC, "utf-8"),
        (SPEC.replace("\n", "\r\n").replace('"', "\u201d"), "utf-16"),
    ):
        Path("spec.toml").write_bytes(text.encode(encoding))
        code, out, _ = pmab("sweep", "spec.toml", "--out", "out")
        assert code == 0 and "3 points are invalid" in out
    summary = pd.read_csv("out/summary.csv")
    assert summary["bandit.noise"].tolist() == ["gaussian", "'=cmd"] * 3
    with xr.open_dataset("out/results.nc") as data:
        assert np.allclose(summary.regret, data.regret.mean("run").values.ravel(), equal_nan=True)
    assert (
        summary.exploration[::2].tolist() == [0.5, 1, 2] and Path("out/regret_curves.png").exists()
    )


@pytest.mark.parametrize(
    ("head", "tail", "plot"),
    [
        ('kind = "identification"\nn = 64', "[grid]\nH = [0.5, 2]\ng = [4, 8]", "heat_map"),
        (
            'kind = "sobol"\nsamples = 8\nhorizon = 200\n'
            'policy = {name = "phase-ucb", periods = [2, 3]}',
            "[ranges]\nexploration = {from = 1, to = 9}\nbandit.sigma = [0.1, 0.4]",
            "sobol",
        ),
    ],
)
@pytest.mark.quick_cases(1)
def test_the_other_kinds_of_study(pmab, head, tail, plot):
    bandit = SPEC[SPEC.index("[bandit]") : SPEC.index("[grid]")]
    Path("spec.toml").write_text(f"runs = 8\n{head}\n{bandit}{tail}")
    assert pmab("sweep", "spec.toml", "--out", "out")[0] == 0 and Path(f"out/{plot}.png").exists()
    assert "other files" in pmab("sweep", "spec.toml", "--out", ".")[0]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("horizon", "horizn", "Did you mean 'horizon'"),
        ("runs = 8", "", "lacks 'runs'"),
        ("runs = 8", "runs = 8\nversion = 2", "upgrade"),
        ("sigma = 0.2", "sigma = 0,2", "line 7"),
        ("sigma = 0.2", 'sigma = "0.2"', "sigma must be"),
        ("exploration", "explore", "Did you mean 'exploration'"),
        ("count = 3", "count = 1e9", "count must be"),
        ("periods = [2, 3]", "period = 6", "Did you mean 'periods'"),
        ("[grid]", "[[grid]]", "must be a table"),
    ],
)
def test_slips_in_a_specification(pmab, right, wrong, message):
    Path("spec.toml").write_text(SPEC.replace(right, wrong))
    assert message in pmab("sweep", "spec.toml", "--out", "out")[0] and not Path("out").exists()


@pytest.mark.parametrize("paths", [EXAMPLES, STORED])
def test_the_shipped_and_the_frozen_specifications_cover_every_kind(paths):
    assert {read_specification(path).kind for path in paths} == {
        "regret",
        "identification",
        "sobol",
    }


MINE = """
from tests.own import Optimist, Rising
class Broken(Optimist):
    def select(self, state, t, key):
        return self.missing
"""


@pytest.mark.slow
def test_a_users_classes_by_module_and_name(pmab, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path[:])
    Path("mine.py").write_text(MINE)
    code, out, _ = pmab(
        "run", "hourly.csv", "--json", "--policy", "mine:Optimist", "--set", "period=24"
    )
    table = pm.ReplayBandit.from_array(pm.read_table("hourly.csv").rewards)
    alone = pm.simulate(jax.random.key(0), table, Optimist(24), 240, 8)
    assert code == 0 and json.loads(out)["policies"]["mine:Optimist"]["regret"] == pytest.approx(
        float(alone.regret.mean())
    )
    bandit = (
        '[bandit]\nclass = "mine:Rising"\nsigma = 0.1\n[grid]\nbandit.slope = [0.01]\nhope = [3]'
    )
    Path("spec.toml").write_text(
        f'runs = 8\nhorizon = 99\ndelay = 2\npolicy = "mine:Optimist"\n{bandit}'
    )
    assert pmab("sweep", "spec.toml", "--out", "out")[0] == 0
    alone = pm.simulate(jax.random.key(0), Rising(0.1, 0.01), Optimist(6, 3), 99, 8, delay=2)
    assert np.allclose(pm.open_sweep("out").regret.squeeze(), alone.regret)
    for name, message in (
        ("mine:Optimst", "Did you mean 'Optimist'"),
        ("yours:A", "PYTHONPATH"),
        ("mine:Broken", "mine.py, line 5"),
    ):
        assert message in pmab("run", "--policy", name)[0]


@pytest.mark.slow
def test_the_best_points_stand_beside_the_papers_default(pmab):
    bandit = SPEC[SPEC.index("[bandit]") : SPEC.index("[grid]")]
    Path("spec.toml").write_text(
        f"runs = 4\nhorizon = 20000\n{bandit}[grid]\nH = [0.5, 1, 2]\ng = [8, 12]"
    )
    [row] = [
        x for x in pmab("sweep", "spec.toml", "--out", "out")[1].splitlines() if "default" in x
    ]
    means = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.2, 0.55]], 0.2)
    regret = np.mean(pm.simulate(jax.random.key(0), means, pm.TwoStage(), 20_000, 4).regret)
    assert "2.3675" in row and f"{regret:.5g}" in row


@pytest.mark.slow
def test_no_n_is_advised_that_the_horizon_cannot_hold(pmab):
    out = pmab("run", "hourly.csv", "--policy", "two-stage", "--runs", 2)[1]
    assert "at most 120 here" in out and not re.search(r"--n \d", out) and "s compiling" in out
