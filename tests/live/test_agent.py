import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm
from tests.policies.examples import EXAMPLES
from tests.policies.test_conformance import Greedy

KEY, STEPS, SAVED_AT = jax.random.key(8), 300, 90
TABLE = np.random.default_rng(0).random((STEPS, 3)) * 0.5 + 0.5 * (
    np.arange(STEPS)[:, None] % [2, 3, 4] == 0
)
STORED = Path(__file__).parents[1] / "stored" / "agents-v1"


def play(agent, steps):
    pulls = []
    for _ in range(steps):
        pulls.append(agent.select())
        agent.update(TABLE[agent.t, pulls[-1]])
    return pulls


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.quick_cases("ucb", "phase-thompson", "exp3s", "sliding-window-ucb")
def test_chooses_as_simulate_does_through_saving_and_from_stored_files(name, tmp_path):
    bandit = pm.ReplayBandit.from_array(TABLE, 0.15)
    expected = pm.simulate(KEY, bandit, EXAMPLES[name], STEPS, record=True)
    agent = pm.Agent(EXAMPLES[name], 3, STEPS, 0.15, KEY)
    first = play(agent, SAVED_AT)
    agent.save(tmp_path / "agent")
    # These two now choose otherwise than those that were saved, and have their own tests.
    versions = {"seasonal-thompson": "2345", "harmonic-thompson": ""}.get(name, "12345")
    stored = (x for v in versions for x in STORED.parent.glob(f"agents-v{v}/{name}.npz"))
    for path in (tmp_path / "agent", *stored):
        loaded = pm.Agent.load(path)
        assert first + play(loaded, STEPS - SAVED_AT) == expected.arms[0].tolist()
        assert loaded.periods == expected.periods[0].tolist()


@pytest.mark.parametrize(
    ("name", "period"), [("v1/seasonal-thompson", 2), ("v5/harmonic-thompson", 3)]
)
@pytest.mark.quick_cases(0)
def test_an_agent_that_chose_otherwise_opens_whole_and_goes_on(name, period):
    path = STORED.parent / f"agents-{name}.npz"
    agent = pm.Agent.load(path)
    state = {
        f"state{jax.tree_util.keystr(k)}": x for k, x in jax.tree.leaves_with_path(agent._state)
    }
    with np.load(path) as saved:
        names = [name for name in saved if name.startswith("state")]
        assert len(names) > 10 and all((state[name] == saved[name]).all() for name in names)
    earned = TABLE[np.arange(SAVED_AT, STEPS), play(agent, STEPS - SAVED_AT)]
    assert earned.mean() > TABLE[SAVED_AT:].mean(axis=0).max() and agent.periods[0] == period


def test_refusals_leave_the_state_unchanged(tmp_path):
    agent, twin = (pm.Agent(pm.Thompson(), 3, 21, 0.15) for _ in range(2))
    with pytest.raises(ValueError, match="out of turn"):
        agent.update(1.0)
    assert agent.select() == agent.select()
    for reward in (np.nan, np.inf, 1e300, "1", None, [1, 2]):
        with pytest.raises(ValueError, match="reward must be"):
            agent.update(reward)
    agent.save(tmp_path / "pending")
    loaded = pm.Agent.load(tmp_path / "pending")
    loaded.update(TABLE[0, agent.select()])
    assert play(agent, 21) == play(twin, 21) == [0, *play(loaded, 20)]
    with pytest.raises(ValueError, match="longer horizon"):
        agent.select()


def test_skipping_keeps_phases_right():
    agent = pm.Agent(pm.PhaseUCB((2, 2), exploration=0), 2, 10**9, 0.1)
    for _ in range(4):
        agent.update(agent.select() == agent.t % 2)
    for steps in (1, 2, 7, 10**8 + 1):
        agent.skip(steps)
        assert agent.select() == agent.t % 2


@pytest.mark.parametrize(
    ("policy", "steps", "arm"),
    [(pm.SlidingWindowUCB(5, 0), s, a) for s, a in ((3, 1), (4, 0), (50, 0))]
    + [(pm.DiscountedUCB(0.5, 0), s, a) for s, a in ((3, 1), (500, 0))],
)
def test_skipped_time_is_forgotten_time(policy, steps, arm):
    def choice(seed):
        agent = pm.Agent(policy, 2, 1000, 0.1, jax.random.key(seed))
        for _ in range(2):
            agent.update(agent.select())
        agent.skip(steps)
        return agent.select()

    assert min(map(choice, range(8))) == arm  # arms that are both forgotten tie


@pytest.mark.parametrize("name", ["two-stage", "sequential-elimination"])
def test_some_policies_cannot_skip(name):
    agent = pm.Agent(EXAMPLES[name], 3, STEPS, 0.15)
    with pytest.raises(ValueError, match="skip"):
        agent.skip()
    assert agent.t == 0


def test_sigma_is_asked_for_only_when_needed():
    with pytest.raises(ValueError, match="pass sigma="):
        pm.Agent(pm.UCB(), 3, 10)
    for policy in (pm.UCB(sigma=1), pm.SeasonalThompson(2), pm.EpsilonGreedy(0), Greedy()):
        assert pm.Agent(policy, 3, 10).select() == 0


def test_a_users_policy_is_passed_again(tmp_path):
    agent = pm.Agent(Greedy(), 3, STEPS)
    play(agent, 9)
    agent.save(tmp_path / "own")
    for wrong in (None, pm.Uniform()):
        with pytest.raises(ValueError, match="saved with"):
            pm.Agent.load(tmp_path / "own", wrong)
    assert play(pm.Agent.load(tmp_path / "own", Greedy()), 50) == play(agent, 50)


def test_damaged_and_future_files(tmp_path):
    path, content = tmp_path / "agent.npz", (STORED / "ucb.npz").read_bytes()
    for damaged in (b"", b"text", content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            pm.Agent.load(path)
    np.savez(path, header=json.dumps({"format": "pmab-jax agent", "version": 99}))
    with pytest.raises(ValueError, match="upgrade"):
        pm.Agent.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "agent").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pm.Agent(pm.Uniform(), 3, 10).save(tmp_path / "agent")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_rewards_too_small_for_float32_are_refused():
    agent = pm.Agent(pm.SeasonalThompson(2), 2, 100)
    agent.observe(0, 0, 0.0)
    with pytest.raises(ValueError, match="multiply the rewards"):
        agent.observe([0, 1], [0, 1], [1e-20, -3e-20])
    agent.observe([0, 1], [0, 1], [1e-20, 0.5])
    agent.observe(2, 0, 1e-20)
    assert agent.t == 2
