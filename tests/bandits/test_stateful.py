"""Bandits with a state, against a literal loop on the same draws."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.core.streams import NOISE, run_stream

KEY = jax.random.key(7)


class Tiring(pm.StatefulBandit):
    """Each run draws its means, a pull wears one down, and the noise is AR(1)."""

    wear: float = pm.parameter(0.02, low=0, high=1)

    def init(self, key):
        return jax.random.uniform(key, (3,), jnp.float32), jnp.float32(0)

    def means(self, state, t):
        return state[0] + jnp.float32(t % 2) * jnp.array([0.3, 0, 0])

    def step(self, state, key, t, arm):
        noise = 0.8 * state[1] + 0.6 * self.sigma * jax.random.normal(key, (), jnp.float32)
        return (state[0].at[arm].multiply(1 - self.wear), noise), self.means(state, t)[arm] + noise


def literal(bandit, arms, run):
    """The regret and the rewards of given pulls, in NumPy."""
    keys = run_stream(KEY, jnp.int32(run), NOISE).key(jnp.arange(-1, len(arms)))
    levels, noise = np.array(jax.random.uniform(keys[0], (3,)), float), 0
    shocks, regret, rewards = np.asarray(jax.vmap(jax.random.normal)(keys[1:])), 0, []
    for t, arm in enumerate(np.asarray(arms)):
        means = levels + np.array([0.3 * (t % 2), 0, 0])
        noise = 0.8 * noise + 0.6 * float(bandit.sigma) * shocks[t]
        regret += means.max() - means[arm]
        rewards.append(means[arm] + noise)
        levels[arm] *= 1 - float(bandit.wear)
    return regret, rewards


@pytest.mark.parametrize(
    ("policy", "door"),
    [
        (pm.UCB(), "plain"),
        (pm.UCB(), "jit"),
        (pm.UCB(), "accelerator"),
        (pm.TwoStage(20, max_period=4), "plain"),
        (pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB(), 20), "plain"),
        (pm.HarmonicThompson(2), "plain"),
    ],
)
@pytest.mark.quick_cases(0)
def test_each_run_follows_a_path_of_its_own(policy, door, on_accelerator):
    batch, metrics = pm.stack([Tiring(0.1), Tiring(0.2, 0.05)]), {"top": lambda x: x.means.max()}

    def play(key):
        return pm.simulate(key, batch, policy, 150, 4, record=True, metrics=metrics)

    with on_accelerator(1) if door == "accelerator" else contextlib.nullcontext():
        result = (jax.jit(play) if door == "jit" else play)(KEY)
    pulls = pm.rollout(KEY, batch, policy, 150, 3)
    regret, rewards = literal(batch.instance(1), pulls.arms, 3)
    assert (result.arms[3] == pulls.arms).all() and np.allclose(pulls.rewards, rewards, atol=1e-5)
    assert np.allclose([result.regret[3], result.reward[3]], [regret, sum(rewards)], rtol=1e-4)
    assert len(set(result.metrics["top"][:, 0].tolist())) == 4


@pytest.mark.slow
def test_a_sweep_stores_it_and_a_point_equals_its_simulation(tmp_path):
    grid = {"bandit.wear": [0.01, 0.1], "exploration": [1, 2]}
    pm.sweep(Tiring(0.1), pm.UCB(), 200, 4, grid, seed=7, out=tmp_path, delay=3)
    alone = pm.simulate(KEY, Tiring(0.1, 0.1), pm.UCB(1), 200, 4, delay=3).regret
    assert np.allclose(pm.open_sweep(tmp_path).regret[1, 0], alone, rtol=1e-5)


class Growing(Tiring):
    def step(self, state, key, t, arm):
        return (jnp.append(state[0], 0), state[1]), 0.0


class Cheating(Tiring):
    def step(self, state, key, t, arm):
        state, reward = super().step(state, key, t, arm)
        return state, reward + 0.05 * (arm == 2)


class Exploding(Tiring):
    def means(self, state, t):
        return state[0] / (t != 17)


@pytest.mark.parametrize(
    ("cls", "message"),
    [(Growing, "keep the shapes"), (Cheating, "arm 2 is off"), (Exploding, "step 17")],
)
@pytest.mark.quick_cases(0)
def test_check_bandit_covers_it(cls, message):
    pm.check_bandit(Tiring(0.1))
    with pytest.raises(AssertionError, match=message):
        pm.check_bandit(cls(0.1))


def test_what_needs_fixed_means_is_refused():
    for call, message in (
        (lambda: pm.simulate(KEY, Growing(0.1), pm.UCB(), 9), "keep the shapes"),
        (lambda: pm.simulate(KEY, pm.StatefulBandit(0.1), pm.UCB(), 9), "must define"),
        (lambda: pm.simulate(KEY, Tiring(0.1), pm.TwoStage(), 999, engine="leap"), "every step"),
        (lambda: pm.simulate(KEY, Tiring(0.1), pm.PhaseUCB("true"), 9), "repeats_every"),
        (lambda: pm.regret_over_H(KEY, Tiring(0.1), pm.TwoStage(), 9999, 2), "state"),
        (lambda: Tiring(0.1).mean(0), "no means that hold in every run"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
