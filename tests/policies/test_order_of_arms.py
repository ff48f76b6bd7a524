"""Where the best arm stands has no effect on the regret, beyond the opening pulls."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import pmab_jax as pm
from tests.policies.examples import EXAMPLES

KEY, RUNS, HORIZON = jax.random.key(0), 2048, 300
POLICIES = {
    name: policy.replace(periods=(2,) * 5) if getattr(policy, "periods", None) else policy
    for name, policy in EXAMPLES.items()
    if not isinstance(policy, pm.QuotaPolicy)  # the paper's ties go to the lowest arm
} | {
    "greedy": pm.UCB(0.0),
    "greedy by phase": pm.PhaseUCB((2,) * 5, 0.0),
    "greedy filters": pm.HarmonicThompson((), 0.0),
    "greedy and forgetful": pm.DiscountedUCB(exploration=0.0),
    "short window": pm.SlidingWindowUCB(2),
    "sure": pm.Thompson(sigma=0.0),
}


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.quick_cases("epsilon-greedy", "explore-then-commit")
@pytest.mark.computes_much
def test_regret_on_clicks_is_the_same_with_the_best_arm_first_or_last(name):
    means = [np.roll([[0.1], [0.02], [0.02], [0.02], [0.02]], shift, 0) for shift in (0, 4)]
    first, last = (
        np.asarray(pm.simulate(KEY, bandit, POLICIES[name], HORIZON, RUNS).regret)
        for bandit in (pm.PeriodicBandit.from_means(x, 0.2, "bernoulli") for x in means)
    )
    in_turn = 2 * 0.08  # an opening, or a round of forced pulls, may stop partway
    assert abs((first - last).mean()) < in_turn + 3.5 * (first - last).std() / RUNS**0.5


@pytest.mark.parametrize("arms", [5, 12])
@pytest.mark.slow
def test_any_set_of_tied_arms_shares_the_pulls_evenly(arms):
    for tied in itertools.chain(
        *(itertools.combinations((0, 1, 2, 3, arms - 1), k) for k in (2, 3, 5))
    ):
        table = np.isin(np.arange(arms), tied)[:, None]
        bandit = pm.PeriodicBandit.from_means(table, 0.5, "bernoulli")
        pulls = pm.simulate(KEY, bandit, pm.UCB(0.0), 5000, 16).pulls.sum(axis=0)
        assert stats.chisquare(np.asarray(pulls)[list(tied)]).pvalue > 1e-4
