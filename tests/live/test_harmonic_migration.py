import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm

STORED = Path(__file__).parents[1] / "stored"
# What 1d1b5bb believed of the next day, when it saved each of these agents.
BELIEFS = json.loads((STORED / "agents-v2" / "harmonic-beliefs.json").read_text())


def means(t):
    return np.cos(2 * np.pi * (t / 24 + np.arange(3) / 3)) + 0.3 * np.cos(2 * np.pi * t / 168)


@pytest.mark.parametrize("name", ["harmonic-weekly", "harmonic-learning"])
@pytest.mark.slow
def test_an_old_agent_believes_what_it_did_and_goes_on(name, tmp_path):
    agent = pm.Agent.load(STORED / "agents-v2" / f"{name}.npz")
    believed = [agent.beliefs(agent.t + ahead).mean for ahead in range(24)]
    assert np.allclose(believed, BELIEFS[name], atol=2e-3)
    agent.save(tmp_path / "new")
    agent, lost, random = pm.Agent.load(tmp_path / "new"), 0, np.random.default_rng(0)
    for t in range(agent.t, agent.t + 1500):
        lost += means(t).max() - means(t)[agent.select()]
        agent.update(means(t)[agent.select()] + 0.2 * random.normal())
    assert lost < 20  # a fixed arm loses 1,240


@pytest.mark.slow
def test_packing_an_agents_covariances_keeps_its_doubts():
    agent = pm.Agent.load(STORED / "agents-v4" / "harmonic-thompson.npz")
    beliefs = agent.beliefs(agent.t + 40)  # the figures are what f575954 believed
    assert np.allclose(beliefs.mean, [0.776095, 0.331526, 0.173655], atol=1e-5)
    assert np.allclose(beliefs.std, [0.090602, 0.130920, 0.245180], atol=1e-5)


@pytest.mark.slow
def test_an_old_file_that_lacks_an_array_is_called_damaged(tmp_path):
    with np.load(STORED / "agents-v4" / "harmonic-thompson.npz") as saved:
        np.savez(tmp_path / "agent", **{x: saved[x] for x in saved if "covariance" not in x})
    with pytest.raises(ValueError, match="damaged"):
        pm.Agent.load(tmp_path / "agent.npz")


@pytest.mark.parametrize(
    "path", [*(f"v{version}/harmonic-thompson" for version in "2345"), "v2/harmonic-learning"]
)
@pytest.mark.quick_cases(0)
def test_every_stored_number_is_kept(path):
    agent = pm.Agent.load(STORED / f"agents-{path}.npz")
    leaves = jax.tree.leaves_with_path(agent._state)
    state = {f"state{jax.tree_util.keystr(place)}": np.asarray(x) for place, x in leaves}
    with np.load(STORED / f"agents-{path}.npz") as saved:
        for name in set(saved) - {"header", "stream"}:
            kept = state[name.replace("variety", "distinct_share")]
            if saved[name].ndim > 1 and "findings" not in name:  # these are ordered otherwise
                pairs = zip(saved[name], kept, strict=True)
                assert all(np.isin(then, np.append(now, 0)).all() for then, now in pairs)
            else:
                assert (kept[tuple(map(slice, saved[name].shape))] == saved[name]).all()
