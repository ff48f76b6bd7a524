from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pmab_jax as pm
from experiments.simulated_logs import KINDS, simulated_log, spike_verdict, verdicts
from pmab_jax.logs.mixed_model import Group, MixedModel
from pmab_jax.plots.plans import draw_advice
from tests.references import logs as reference

CASES = Path(__file__).parent / "cases"
HALVES = ["plum"] * 12 + ["lime"] * 12
PLANS = {
    "totals": ({}, ["lime"] * 7),
    "ramp": ({}, ["lime"] * 7),
    "cost": ({"minimize": True}, ["lime"] * 7),
    "no_time": ({}, ["lime"]),
    "month_like_names": ({}, ["may2031"] * 7),
    "quoted_lines": ({}, ["lime"] * 7),
    "monthly": ({"step": "1M"}, HALVES[::2]),
    "hour_only": ({}, HALVES),
    "yymmddhh": ({}, HALVES),
    **{f"zone_{x}": ({"zone": "Asia/Tokyo"}, HALVES) for x in ("z", "plus00", "gmt", "minus05")},
}


@pytest.mark.parametrize("name", PLANS)
@pytest.mark.quick_cases("totals", "ramp", "monthly", "zone_minus05")
def test_the_plan_for_each_shape_of_log(name):
    options, arms = PLANS[name]
    plan = pm.advise(CASES / f"{name}.csv", **options).plan
    assert plan.arm.tolist() == arms and (plan.chance > 0.9).all()
    assert "zone" not in options or plan.index[0].hour == 9


def test_the_means_of_totals_and_of_a_ramp():
    rates = pm.advise(CASES / "totals.csv").means.mean()
    assert rates.to_dict() == pytest.approx({"lime": 0.061, "plum": 0.020}, abs=1e-3)
    means = pm.advise(CASES / "ramp.csv").means
    assert np.allclose(means.lime - means.plum, 1.9, atol=0.25)


def test_an_arm_that_always_wins_is_surely_best():
    frame = pd.DataFrame({"group": ["a", "b"] * 20, "clicked": ["Y", "N"] * 20})
    assert pm.advise(frame).chances.a.item() > 0.99


def test_the_warnings():
    assert "--minimize" in pm.advise(CASES / "cost.csv").notes[-1]
    empty = pm.advise(CASES / "all_zero.csv")
    assert np.allclose(empty.chances, 1 / 3) and "no reward was seen" in empty.notes[-1]
    steps = np.arange(200)
    apart = {
        "step": steps,
        "arm": np.where(steps < 100, "old", "new"),
        "reward": steps / 50 + steps % 3,
    }
    advice = pm.advise(pd.DataFrame(apart), period=1)
    assert "never overlap" in advice.notes[-1] and advice.plan.chance.max() < 0.95


@pytest.mark.slow
def test_the_figure_names_all_twelve_arms():
    advice = pm.advise(CASES / "twelve_arms.csv", period=12)
    names = [f"a{k:02}" for k in range(12)]
    labels = draw_advice(advice, "twelve").axes[-1].get_yticklabels()
    assert advice.plan.arm.tolist() == names == [label.get_text() for label in labels]


@pytest.mark.slow
def test_from_a_log_to_a_comparison():
    bandit = pm.advise(CASES / "monthly.csv").bandit
    policies = {"blind": pm.UCB(), "seasonal": pm.PhaseUCB((12, 12))}
    regret = pm.compare(jax.random.key(0), bandit, policies, 1200, 4).regret
    assert np.allclose(bandit.mean(0), [5, 9], atol=1) and regret.seasonal < regret.blind / 10


@given(st.integers(0, 10**6))
@settings(max_examples=10)
def test_the_sparse_model_agrees_with_the_dense_one(seed):
    random, sizes = np.random.default_rng(seed), (5, 3, 7)
    levels = [random.integers(size, size=30) for size in sizes]
    values, weights = random.normal(size=30), random.uniform(0.5, 4, 30)
    grids = random.lognormal(size=(3, 2))
    designs = [sparse.csr_array(np.eye(n)[x]) for x, n in zip(levels, sizes, strict=True)]
    groups = [Group(*x, np.zeros(2)) for x in zip(designs, grids, strict=True)]
    model = MixedModel(groups, values, weights, 1e7, 0)
    (mean, covariance, first), (*_, second) = (
        reference.posterior(levels, sizes, grid, values, weights) for grid in grids.T
    )
    effects, drawn = model.posterior([np.array([1.0, 0])] * 3, 20_000)
    assert np.allclose(effects, mean) and np.allclose(drawn.var(axis=1), covariance.diagonal(), 0.1)
    odds = model.solve((0, 0, 0)).log_posterior - model.solve((1, 1, 1)).log_posterior
    assert odds == pytest.approx(first - second, abs=1e-3)


@given(st.integers(0, 10**6), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
@settings(max_examples=3)
def test_advice_ignores_the_rewards_scale_and_the_rows_order(seed, shift, scale):
    log = simulated_log(np.random.default_rng(seed), "measurements", "drifting", 200).log
    moved = type(log)(log.names, log.times[::-1], log.arms[::-1], log.rewards[::-1] * scale + shift)
    first, second = (pm.advise(x, period=7) for x in (log, moved))
    assert np.allclose((second.means - shift) / scale, first.means, atol=1e-4)


def test_an_arm_that_is_seldom_pulled_gets_a_smooth_season():
    random, steps = np.random.default_rng(0), np.arange(2400)
    arms, lead = random.random(2400) < 0.02, np.cos(2 * np.pi * steps / 24)
    rewards = random.normal((arms - 0.5) * lead)
    log = pd.DataFrame({"time": steps, "arm": 1 * arms, "reward": rewards})
    means = pm.advise(log, period=24).means.to_numpy()
    assert (means[:, 1] - means[:, 0] - lead[:24]).std() < 0.35


@pytest.mark.slow
def test_nine_in_ten_are_right_where_it_says_so():
    random = np.random.default_rng(3)
    said, right = np.concatenate([verdicts(random, *kind, 120) for kind in KINDS[1::2]], axis=1)
    is_near = np.abs(said - 0.9) <= 0.07
    assert is_near.sum() > 200 and 0.85 <= right[is_near].mean() <= 0.95


def equal_arms(random, name, days=10):
    """Each of 2,000 visitors a day buys for 40 with the chance 1%."""
    rows = {"date": pd.date_range("2031-01-06", periods=days).repeat(2), "arm": ["a", "b"] * days}
    return pd.DataFrame(rows | {"visitors": 2000, name: 40 * random.binomial(2000, 0.01, 2 * days)})


def test_whole_amounts_are_not_taken_for_clicks():
    table = pm.evaluate(CASES / "whole_revenue.csv", ["always:a", "always:b"])
    assert (table.low < 0.4).all() and (table.high > 0.4).all()
    assert not pm.advise(CASES / "whole_revenue.csv").is_clear


@pytest.mark.slow
@pytest.mark.parametrize("name", ["revenue", "clicks"])
def test_totals_that_scatter_widely_get_wide_intervals(name):
    random = np.random.default_rng(0)
    logs = [pm.read_log(equal_arms(random, name)) for _ in range(40)]
    rows = [pm.evaluate(log, "always:a").iloc[0] for log in logs]
    assert sum(row.low < 0.4 < row.high for row in rows) >= 35
    assert sum(pm.advise(log).plan.chance.max() > 0.99 for log in logs) <= 4


@pytest.mark.parametrize("revenues", [(42000, 42000.01), (42000, 84000.5), (4200, 4300)])
def test_one_row_for_each_arm_states_no_chance(revenues):
    frame = pd.read_csv(CASES / "one_row_each.csv").assign(revenue=revenues)
    advice = pm.advise(frame)
    assert advice.plan.arm.item() == "b" and advice.chances.isna().all(axis=None)
    assert "nothing of the noise" in advice.notes[0]
    assert np.isinf(pm.evaluate(frame, ["always:a", "uniform"]).ci95).all()
    with pytest.raises(ValueError, match="nothing of the noise"):
        _ = advice.agent


def test_unless_the_totals_count_successes():
    frame = pd.DataFrame({"variant": ["a", "b"], "visitors": 10_000, "signups": [420, 530]})
    assert pm.advise(frame, success="signups").plan.chance.item() > 0.99
    assert pm.advise(frame.rename(columns={"signups": "clicks"})).plan.chance.item() > 0.99


def test_no_phase_is_surer_than_its_own_pulls():
    found = np.array([spike_verdict(np.random.default_rng(x), 60, 0.2) for x in range(8)])
    chances, are_right = found.T
    assert (are_right == 0).any() and chances[are_right == 0].max() <= 0.9 + 1e-9


def test_a_spike_that_its_own_pulls_show_is_played():
    assert all(spike_verdict(np.random.default_rng(x), 200, 0.3)[1] for x in range(3))


def test_a_log_with_no_clear_difference_says_so_first():
    random = np.random.default_rng(0)
    rows = {"hour": random.integers(24, size=3000), "arm": random.integers(4, size=3000)}
    frame = pd.DataFrame(rows).assign(click=random.random(3000) < 0.1)
    assert pm.advise(frame).notes[0].startswith("The log shows no clear difference")
    better = pm.advise(frame.assign(click=random.random(3000) < 0.1 + 0.1 * (frame.arm == 2)))
    assert better.is_clear and "no clear" not in repr(better)


def test_the_agent_hears_of_every_pull():
    views, clicks = 4 * 10**8, np.array([8_000_000, 8_020_000])
    advice = pm.advise(pd.DataFrame({"arm": ["a", "b"], "views": views, "clicks": clicks}))
    beliefs = advice.agent.beliefs()
    assert advice.plan.chance.item() > 0.999 and beliefs.chance[1] > 0.999
    assert beliefs.mean == pytest.approx(clicks / views, abs=3e-6)
    precision = views / (0.02 * 0.98) + advice.agent.policy.prior_sd**-2
    assert beliefs.std == pytest.approx(precision**-0.5, rel=0.01)
