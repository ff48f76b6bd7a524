import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import pmab_jax as pm
from pmab_jax.protocols.problem import Problem
from tests.references import baselines as literal
from tests.references.draws import policy_uniforms, reward_table

KEY, HORIZON, SIGMA = jax.random.key(2), 400, 0.2
PERIODS, FLAT = (2, 3, 4), (1, 1, 1)
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.2, 0.55], [0.8, 0.5, 0.1, 0.4]], SIGMA)
PAIRS = [
    (pm.UCB(), literal.ucb(FLAT, SIGMA)),
    (pm.PhaseUCB(PERIODS, 0.5, sigma=1), literal.ucb(PERIODS, 1, 0.5)),
    (pm.LcmUCB(PERIODS), literal.ucb((12, 12, 12), SIGMA)),
    (pm.Thompson(), literal.thompson(FLAT, SIGMA)),
    (pm.PhaseThompson(PERIODS), literal.thompson(PERIODS, SIGMA)),
    (pm.PhaseThompson(PERIODS, 0.4, 0.3), literal.thompson_with_prior(PERIODS, SIGMA, 0.4, 0.3)),
    (pm.MOSS(), literal.moss(3, SIGMA, HORIZON)),
    (pm.KLUCB(), literal.kl_ucb(3)),
    (pm.EpsilonGreedy(0.3), literal.epsilon_greedy(3, 0.3)),
    (pm.ExploreThenCommit(7), literal.explore_then_commit(3, 7)),
    (pm.SlidingWindowUCB(25), literal.sliding_window_ucb(3, SIGMA, 25)),
    (pm.DiscountedUCB(0.95), literal.discounted_ucb(3, SIGMA, 0.95)),
    (pm.Exp3S(0.3, 0.01), literal.exp3s(3, 0.3, 0.01)),
    (pm.PhaseSoftmax(PERIODS, 1.5), literal.phase_softmax(PERIODS, SIGMA, 1.5)),
    (pm.PeriodicExp4(4, 0.2), literal.periodic_exp4(3, 4, 0.2, logsumexp)),
    (pm.PeriodicExp4(4, 0.2, maxima=True), literal.periodic_exp4(3, 4, 0.2, max)),
    (pm.RamanujanUCB(6), literal.ramanujan_ucb(3, 6)),
    (pm.MonitoredUCB(10, 0.125, 1.5), literal.monitored_ucb(3, 10, 0.125, 1.5)),
    (pm.Uniform(), literal.uniform(3)),
]


@pytest.mark.parametrize(("policy", "choose"), PAIRS, ids=[type(p).__name__ for p, _ in PAIRS])
@pytest.mark.quick_cases(
    "PhaseUCB", "LcmUCB", "Thompson", "KLUCB", "SlidingWindowUCB", "DiscountedUCB"
)
def test_agrees_with_the_literal_version(policy, choose):
    pulls = pm.simulate(KEY, BANDIT, policy, HORIZON, 2, record=True).arms[1]
    draws = policy_uniforms(KEY, HORIZON, 3, run=1)
    rewards = reward_table(KEY, BANDIT, HORIZON, 1)
    assert (pulls == literal.play(choose, rewards, draws, pulls.tolist())).all()


def test_many_arms_agree_with_the_literal_version():
    periods = tuple(range(1, 13))
    bandit = pm.families.uniform_phases(KEY, periods, SIGMA)
    pulls = pm.simulate(KEY, bandit, pm.PhaseUCB(periods), 300, record=True).arms[0]
    rewards = reward_table(KEY, bandit, 300)
    assert (pulls == literal.play(literal.ucb(periods, SIGMA), rewards, rewards)).all()


@pytest.mark.computes_much
def test_ucb1_matches_other_libraries():
    bandit = pm.PeriodicBandit.from_means([[0.1], [0.3], [0.5], [0.7], [0.9]], 1.0)
    regret = pm.simulate(KEY, bandit, pm.UCB(), 10_000, 1024).regret
    for reported, error in ((147.0, 1.3), (143.8, 2.6)):  # jax-bandits, pymab
        assert abs(regret.mean() - reported) < 2.5 * np.hypot(error, regret.std() / 32)


@pytest.mark.slow
@pytest.mark.computes_much
def test_exponential_weights_survive_ten_million_steps():
    policy = pm.Exp3S(gamma=0.1, alpha=0.0)

    def step(t, state):
        arm = jnp.int32(t % 20 == 0)
        return policy.update(state, t, arm, 1.0 - arm)

    state = jax.lax.fori_loop(0, 10**7, step, policy.init(Problem(2, 10**7, 0.0)))
    assert policy.probabilities(state, 0).tolist() == pytest.approx([0.95, 0.05])


def test_means_stay_accurate_past_float32s_whole_numbers():
    policy, steps = pm.UCB(), 2 * 10**7
    start = policy.init(Problem(1, steps, 0.0))
    state = jax.lax.fori_loop(0, steps, lambda t, s: policy.update(s, t, 0, 0.1), start)
    assert policy.beliefs(state, steps)[0][0] == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.LcmUCB((101, 103, 107, 109)), "too large for memory"),
        (lambda: pm.PhaseUCB((2, 0)), "each period"),
        (lambda: pm.PhaseUCB(7), "one period an arm"),
        (lambda: pm.PhaseUCB((2, 3)), "lists 2 arms but the bandit has 3"),
        (lambda: pm.UCB(-1), "exploration must be"),
        (lambda: pm.UCB(None), "exploration must be"),
        (lambda: pm.UCB([1, 2]), "one number"),
        (lambda: pm.EpsilonGreedy(1.5), "from 0 to 1"),
        (lambda: pm.KLUCB(low=1, high=1), "above low"),
        (lambda: pm.UCB, r"write UCB\(...\)"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        pm.simulate(KEY, BANDIT, build(), 100)
