import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pmab_jax as pm
from pmab_jax.policies.baselines.beta_draws import beta_log_odds

KEY = jax.random.key(0)
# Problem 1 in chapter 6 of Besson's thesis, at 1,000 steps for each row.
SEGMENTS = [(0.3, 0.5, 0.9), (0.3, 0.2, 0.9), (0.3, 0.2, 0.1), (0.7, 0.2, 0.1), (0.7, 0.5, 0.1)]


def test_draws_follow_the_beta_distribution_at_any_size():
    a, b = np.float32([[1, 0.5, 0.05, 3, 1, 2e8], [1, 0.5, 2, 40, 1e6, 7e8]])
    draw = jax.jit(jax.vmap(lambda key: beta_log_odds(key, jnp.asarray(a), jnp.asarray(b))))
    draws = special.expit(np.asarray(draw(jax.random.split(KEY, 50_000)), float))
    chances = stats.beta.cdf(draws, a.astype(float), b.astype(float))
    assert min(stats.kstest(column, "uniform").pvalue for column in chances.T) > 1e-3
    assert np.abs(np.corrcoef(chances.T) - np.eye(6)).max() < 0.02


def literal_regrets(table, periods, runs):
    random, every = np.random.default_rng(0), np.arange(runs)
    counts, regrets, arms = np.ones((2, runs, 3, max(periods))), np.zeros(runs), np.arange(3)
    for t, means in enumerate(table):
        phases = t % np.array(periods)
        arm = random.beta(*counts[:, :, arms, phases]).argmax(axis=1)
        counts[1 * (random.random(runs) >= means[arm]), every, arm, phases[arm]] += 1
        regrets += means.max() - means[arm]
    return regrets


@pytest.mark.slow
@pytest.mark.computes_much
@pytest.mark.parametrize("periods", [None, (2, 3, 1)])
def test_its_regret_is_that_of_a_literal_version(periods):
    table = np.repeat(SEGMENTS, 1000, axis=0)
    if periods:
        table = np.array([[[0.2, 0.6][t % 2], [0.5, 0.1, 0.3][t % 3], 0.4] for t in range(1500)])
    bandit = pm.ReplayBandit.from_means(table, 0.5, "bernoulli")
    found = pm.simulate(KEY, bandit, pm.BetaThompson(periods), len(table), 1024).regret
    assert stats.ks_2samp(found, literal_regrets(table, periods or (1, 1, 1), 1024)).pvalue > 1e-3
    # The thesis reports a mean of 493.
    assert periods or found.mean() == pytest.approx(493, rel=0.06)


def test_beliefs_are_the_posteriors_in_the_rewards_units():
    agent = pm.Agent(pm.BetaThompson(successes=2, low=10, high=20), 2, 100)
    agent.observe([0, 1, 2], [0, 0, 0], [20, 10, 15])
    beliefs, posterior = agent.beliefs(3), stats.beta([3.5, 2], [2.5, 1], 10, 10)
    assert np.allclose([beliefs.mean, beliefs.std], [posterior.mean(), posterior.std()])
