"""Long runs are played in turns, which show progress, can be stopped, and change no result."""

import threading

import chex
import jax
import pytest

import pmab_jax as pm
from pmab_jax.backends import devices
from pmab_jax.engine import pacing

pytestmark = pytest.mark.usefixtures("on_cpu")
KEY = jax.random.key(1)
MIXED = pm.families.sinusoids(KEY, [(2, 3, 4), (35, 33, 1)], 0.2)
ORACLE = pm.TwoStage(H=0.7, max_period=7)
JOBS = {
    "stepping": (pm.PhaseUCB((2, 3, 4)), 700, {"delay": 60, "record": True, "report": True}),
    "reviews": (pm.HarmonicThompson((3,)), 1200, {}),
    "leaping": (ORACLE, 10**6, {}),
    "schedules": (ORACLE, 20_000, {"record": True}),
}


@pytest.mark.parametrize("profile", ["CPU", "ACCELERATOR"])
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.quick_cases(0)
def test_where_the_turns_end_changes_nothing(name, profile, monkeypatch):
    policy, horizon, options = JOBS[name]
    if profile == "ACCELERATOR":
        monkeypatch.setattr(devices, "CPU", devices.ACCELERATOR._replace(block=64, unroll=1))
    results, turns, note = [], [], pacing.Pace.note

    for amount in (1e18, 1.0):

        def at_this_pace(self, steps_left, amount=amount):
            note(self, steps_left)
            turns.append(amount)

        monkeypatch.setattr(
            pacing.Pace, "amount", property(lambda _, x=amount: x, lambda *_: None), False
        )
        monkeypatch.setattr(pacing.Pace, "note", at_this_pace)
        results.append(pm.simulate(KEY, MIXED, policy, horizon, 4, **options))
    chex.assert_trees_all_equal(*results)
    assert turns.count(1.0) > 2 * turns.count(1e18)


@pytest.mark.parametrize("policy", [pm.UCB(), pm.TwoStage(n=100)])
@pytest.mark.quick_cases(0)
def test_progress_moves_within_a_run_and_an_interruption_stops_the_work(policy, monkeypatch):
    shown, stopped, note = [], threading.Event(), pacing.Pace.note

    def noting(self, steps_left):
        try:
            note(self, steps_left)
        except BaseException:
            stopped.set()
            raise

    def interrupt(runs):
        shown.append(runs)
        raise KeyboardInterrupt

    monkeypatch.setattr(pacing.Pace, "note", noting)
    with pytest.raises(KeyboardInterrupt):
        pm.simulate(KEY, MIXED.instance(1), policy, 2 * 10**9, engine="step", progress=interrupt)
    assert 0 < shown[0] < 0.5 and stopped.wait(60)


def test_progress_adds_up_to_the_runs():
    shown = []
    pm.simulate(KEY, MIXED, pm.UCB(), 300_000, 6, progress=shown.append)
    assert sum(shown) == 6
