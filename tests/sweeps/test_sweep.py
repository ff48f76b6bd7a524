import json

import jax
import numpy as np
import pandas as pd
import pytest

import pmab_jax as pm
from pmab_jax.sweeps.points import Planner
from pmab_jax.sweeps.specification import read_specification
from tests.references import paper
from tests.references.draws import reward_table
from tests.sweeps import small
from tests.sweeps.small import BANDIT

KEY = jax.random.key(0)


def test_h_and_g_compile_once_and_each_point_is_its_own_simulation(compilations):
    policy = pm.TwoStage(n=250, max_period=4)
    data = pm.sweep(BANDIT, policy, 5000, 5, {"H": [0.5, 2, 9.0], "g": [2, 5, 16]}, seed=3)
    assert compilations.count("jit(_estimate)") == 1
    assert data.regret.dims == ("H", "g", "run") and data.periods.shape == (3, 3, 5, 2)
    point = data.sel(H=2, g=5)
    alone = pm.simulate(jax.random.key(3), BANDIT, policy.replace(H=2, g=5), 5000, 5)
    for name in ("regret", "reward", "curve", "periods", "epochs"):
        assert (point[name].values == getattr(alone, name)).all()
    invalid = data.sel(g=2)
    assert not invalid.valid.any() and invalid.regret.isnull().all()
    assert "pi * U2" in invalid.reason.values[0] and data.sel(g=[5, 16]).regret.notnull().all()
    assert json.loads(data.specification)["policy"] == {
        "name": "two-stage",
        "n": 250,
        "max_period": 4,
    }
    assert data.seed == 3 and jax.__version__ in data.versions


def test_a_point_does_not_depend_on_the_others_or_on_the_batches(monkeypatch):
    whole = small.run()
    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 7)
    listed = small.run([{"exploration": 1, "bandit.sigma": 0.3}, {"exploration": -1}, {}])
    assert (listed.curve[0] == whole.curve[1, 1].values).all()
    assert listed.valid.values.tolist() == [True, False, True]


@pytest.mark.slow
def test_policies_instances_and_horizons():
    three = pm.PeriodicBandit.from_means([[0.1], [0.2], [0.9]], 0.1)
    grid = {"policy": [pm.Uniform(), pm.UCB()], "bandit": {"two": BANDIT, "three": three}}
    data = small.run({**grid, "horizon": [50], "exploration": [0, 90]})
    assert data.policy.values.tolist() == ["uniform", "ucb"] and data.epochs.max() == 50
    uniform, ucb = data.regret.sel(bandit="three").mean("run").squeeze().values
    assert uniform[0] == uniform[1] and ucb[0] < ucb[1] < uniform[0]
    assert data.periods.sel(bandit="two").values.reshape(-1, 3)[0].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"exploraton": [1]}, "Did you mean 'exploration'"),
        ([{"bandit.sgma": 1}], "Did you mean 'bandit.sigma'"),
        ({"exploration": []}, "one or more values"),
        ({"exploration": 2}, "one or more values"),
        ({"policy": ["ucb"]}, "Policy instance"),
        ({"exploration": range(2000), "sigma": range(2000)}, "4,000,000 points"),
        ([], "grid must be"),
    ],
)
def test_a_bad_grid_fails_at_once(grid, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        small.run(grid, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_identification_agrees_with_the_literal_algorithm():
    grid = {"H": [0.05, 0.8, 3], "g": [1, 3, 8], "bandit.sigma": [0.4]}
    data = pm.identification_sweep(BANDIT, 64, 6, grid, seed=1)
    assert data.identified.dims == (*grid, "run") and data.identified.sel(g=1).isnull().all()
    truth, seen = np.array([2, 3]), set()
    for run in range(6):
        rewards = reward_table(jax.random.key(1), BANDIT.replace(sigma=0.4), 128, run)
        for H in grid["H"]:
            for g in (3, 8):
                samples = (rewards[:64, 0], rewards[64:, 1])
                found = np.array([paper.algorithm_one(y, 0.4, g, H)[0] for y in samples])
                expected = ((found == truth).all(), (found % truth).any(), (truth % found).any())
                point = data.sel(H=H, g=g, run=run)
                assert (point.identified, point.missed, point.spurious) == expected
                seen.add(expected)
    assert len(seen) >= 3


class Noiseless(pm.Bandit):
    """Adds no noise, like a replayed table, but tells policies of some."""

    told: float

    def mean(self, t):
        return jax.numpy.array([0.4, 0.6])

    def told_sigma(self):
        return jax.numpy.asarray(self.told)


@pytest.mark.slow
def test_a_sweep_tells_two_stage_the_noise_that_a_users_bandit_names():
    def regrets(policy, grid):
        return pm.sweep(Noiseless(0.0, 0.0), policy, 2000, 1, grid).regret.values.ravel().tolist()

    told = regrets(pm.TwoStage(), {"bandit.told": [0.0, 0.3]})
    assert told == regrets(pm.TwoStage(), {"sigma": [0.0, 0.3]})
    assert told[0] < told[1]


def test_each_point_is_checked_though_an_earlier_one_is_alike():
    planner = Planner(BANDIT, pm.KLUCB(), 200, 8, "auto")
    with pytest.warns(UserWarning, match="high=0.25"):
        requests, facts = planner.plan([{"high": x} for x in (2.0, 0.25, -1.0)])
    assert [float(x.policy.high) for x in requests.values()] == [2.0, 0.25]
    assert "high must be above low" in facts[2].reason
    requests, _ = planner.plan([{"horizon": 50, "delay": 99}, {"horizon": 70}, {"delay": 3}])
    plans = [(x.plan.horizon, x.plan.delay) for x in requests.values()]
    assert plans == [(50, 50), (70, 0), (200, 3)]


def test_a_data_frame_is_a_list_of_points():
    columns = {"exploration": np.float32([0.3, 1, np.nan]), "delay": [0, np.nan, 0]}
    frame = pd.DataFrame(columns | {"sigma": np.array([None, 0.5, np.nan], object)}, [7, 8, 9])
    points = [
        {"exploration": 0.3, "delay": 0, "sigma": None},
        {"exploration": 1.0, "sigma": 0.5},
        {"delay": 0},
    ]
    data = small.run(frame)
    assert data.identical(small.run(points)) and data.valid.all()
    assert pm.summarize(data).index.names == ["exploration", "delay", "sigma"]
    for bad, message in ((frame[:0], "a row for each"), (frame[["delay"] * 2], "two columns")):
        with pytest.raises(ValueError, match=message):
            small.run(bad)


class Wrapper(pm.Policy):
    """Plays another policy, on scaled rewards."""

    policy: pm.Policy
    scale: float = 1.0

    def init(self, problem):
        return self.policy.init(problem)

    def select(self, state, t, key):
        return self.policy.select(state, t, key)

    def update(self, state, t, arm, reward):
        return self.policy.update(state, t, arm, self.scale * reward)


def test_dotted_names_reach_a_users_nested_policy():
    data = pm.sweep(BANDIT, Wrapper(pm.UCB()), 60, 4, {"policy.exploration": [0.1, 9, -1]})
    assert "exploration must be" in data.reason.values[2]
    whole = pm.sweep(BANDIT, pm.UCB(), 60, 4, {"policy": [Wrapper(pm.UCB(x)) for x in (0.1, 9)]})
    assert (data.curve.values[:2] == whole.curve.values)[..., -60:].all()
    assert (data.pulls[0] != data.pulls[1]).any()
    with pytest.raises(ValueError, match=r"Unknown parameter 'policy\.explore'"):
        pm.sweep(BANDIT, Wrapper(pm.UCB()), 60, 4, {"policy.explore": [1]})


class Outer(Wrapper):
    policy: None = None
    inner: pm.Policy = Wrapper(pm.Uniform())

    def init(self, problem):
        return self.inner.init(problem)

    def select(self, state, t, key):
        return self.inner.select(state, t, key)

    def update(self, state, t, arm, reward):
        return self.inner.update(state, t, arm, reward)


@pytest.mark.slow
def test_nested_policies_are_replaced_stored_and_named_in_a_specification(tmp_path):
    def run(values):
        grid = {"inner.policy": [pm.UCB()], "inner.policy.exploration": values, "inner.scale": [2]}
        return pm.sweep(BANDIT, Outer(), 60, 4, grid, out=tmp_path / "out")

    run([0.1])
    alone = pm.simulate(KEY, BANDIT, Outer(inner=Wrapper(pm.UCB(9.0), 2)), 60, 4)
    assert (run([9.0]).reward.values.ravel() == alone.reward).all()
    with pytest.raises(ValueError, match=r"Did you mean 'inner\.scale'"):
        pm.sweep(BANDIT, Outer(), 60, 4, {"inner.scal": [1]})
    head = 'runs = 4\nhorizon = 60\npolicy = "tests.sweeps.test_sweep:Outer"\n'
    head += "bandit = {means = [[1], [0]], sigma = 1}\n"
    for text, grid in (
        ("[grid]\ninner.scale = {from = 1, to = 2, count = 2}", {"inner.scale": [1, 2]}),
        ("[[points]]\ninner.scale = 2\nscale = {w = 1}", [{"inner.scale": 2, "scale": {"w": 1}}]),
    ):
        (tmp_path / "spec.toml").write_text(head + text)
        assert read_specification(tmp_path / "spec.toml").arguments["grid"] == grid
