"""Checkpoints and metrics, against sums over the pulls of `rollout`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmab_jax as pm
from pmab_jax.engine.result import checkpoints

KEY = jax.random.key(4)
SHORT = pm.families.uniform_phases(KEY, (2, 3, 4), 0.2)
MIXED = pm.families.sinusoids(KEY, [(2, 3, 4), (35, 33, 1)], 0.2)
STEPS, LEVEL = [1, 2, 59, 60, 61, 700], 0.5
METRICS = {
    "best": lambda step: step.arm == step.means.argmax(),
    "by phase": lambda step: jax.nn.one_hot(step.t % 2, 2) * step.reward,
}
JOBS = {
    "stepping": (SHORT, pm.PhaseUCB((2, 3, 4)), 1000),
    "schedules": (MIXED, pm.TwoStage(20, H=0.7, max_period=7), 3000),
    "only an opening": (SHORT, pm.TwoStage(250, max_period=4), 750),
    "a player": (SHORT, pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB(), 20), 1000),
    "run by run": (SHORT, pm.HarmonicThompson((2, 3)), 701),
}


def literal_sums(bandit, policy, horizon, run):
    arms, rewards = map(np.asarray, pm.rollout(KEY, bandit, policy, horizon, run))
    own, t = bandit.instance(run) if bandit.instances else bandit, np.arange(horizon)
    means = np.asarray(own.means)[np.arange(3), t[:, None] % np.asarray(own.periods)]
    terms = (
        means.max(1) - means[t, arms],
        arms == means.argmax(1),
        np.eye(2)[t % 2] * rewards[:, None],
    )
    return [x.cumsum(axis=0)[np.array([*STEPS, horizon]) - 1] for x in terms]


@pytest.mark.parametrize("door", ["plain", "jit", "accelerator"])
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.quick_cases(0)
def test_curves_and_metrics_are_the_sums_over_the_pulls(name, door, on_accelerator):
    bandit, policy, horizon = JOBS[name]

    def play(key):
        return pm.simulate(
            key, bandit, policy, horizon, 2, checkpoints=STEPS[::-1], metrics=METRICS
        )

    with on_accelerator(1) if door == "accelerator" else contextlib.nullcontext():
        result = (jax.jit(play) if door == "jit" else play)(KEY)
    assert result.epochs.tolist() == [*STEPS, horizon] and result.engine == "step"
    found = result.curve, result.metrics["best"], result.metrics["by phase"]
    for table, expected in zip(found, literal_sums(bandit, policy, horizon, 1), strict=True):
        np.testing.assert_allclose(table[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_leap_shows_stage_one_at_log_checkpoints_and_keeps_its_regret():
    policy = pm.TwoStage(H=0.7, max_period=4)
    even, log = (pm.simulate(KEY, SHORT, policy, 10**9, 2, checkpoints=x) for x in (None, "log"))
    assert log.engine == "leap" and log.epochs[0] == 1 and (even.regret == log.regret).all()
    t = np.arange(10_000)  # all of them go to the first arm
    means = np.asarray(SHORT.means)[np.arange(3), t[:, None] % [2, 3, 4]]
    early = np.asarray(log.epochs[log.epochs <= len(t)])
    expected = (means.max(axis=1) - means[:, 0]).cumsum(dtype=float)[early - 1]
    assert len(early) > 40 and np.allclose(log.curve[0, : len(early)], expected, rtol=1e-5)


@given(st.integers(1, 300) | st.integers(1, 2 * 10**9))
def test_log_checkpoints_rise_strictly_from_one_to_the_horizon(horizon):
    steps = checkpoints(horizon, "log")
    assert len(steps) == min(100, horizon) and (np.diff(steps) > 0).all()
    assert (steps[0], steps[-1]) == (1, horizon)


@pytest.mark.slow
def test_every_step_can_be_a_checkpoint_and_an_edited_metric_is_seen(monkeypatch, compilations):
    def above(level):
        monkeypatch.setitem(globals(), "LEVEL", level)
        metrics = {"above": lambda step: step.reward > LEVEL}
        options = {"checkpoints": range(1, 251), "metrics": metrics}
        return np.asarray(pm.simulate(KEY, SHORT, pm.UCB(), 250, 2, **options).metrics["above"])[0]

    rewards = np.asarray(pm.rollout(KEY, SHORT, pm.UCB(), 250).rewards)
    assert all((above(level) == (rewards > level).cumsum()).all() for level in (0.5, 0.7))
    compilations.clear()
    assert above(0.5)[-1] > 0 and not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoints": [10, 101]}, "horizon of 100"),
        ({"checkpoints": [2.5]}, "whole numbers"),
        ({"checkpoints": 50}, "a list"),
        ({"checkpoints": "logs"}, '"log"'),
        ({"metrics": [jnp.sum]}, "map names to functions"),
        ({"metrics": {"x": lambda step: 1 if step.arm else 0}}, "'x' .* jnp.where"),
        ({"metrics": {"x": lambda step: step.regret}}, "step.means"),
        ({"metrics": METRICS, "engine": "leap"}, "metrics see every step"),
    ],
)
def test_bad_ones_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pm.simulate(KEY, SHORT, pm.TwoStage(20, max_period=4), 100, **options)
