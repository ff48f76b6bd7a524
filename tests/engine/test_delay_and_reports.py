import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from tests.own import Optimist
from tests.policies.examples import EXAMPLES
from tests.references.draws import reward_table

KEY = jax.random.key(6)
BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.1)


@pytest.mark.parametrize("delay", [1, 45])
def test_late_rewards_are_learnt_at_their_own_phase(delay):
    rewards, pulls = reward_table(KEY, BANDIT, 300), []
    counts, sums = np.ones((6, 2)), np.full((6, 2), 2.0)
    for t in range(300):
        pulls.append(np.argmax(sums[t % 6] / counts[t % 6]))
        if (heard := t - delay) >= 0:
            counts[heard % 6, pulls[heard]] += 1
            sums[heard % 6, pulls[heard]] += rewards[heard, pulls[heard]]
    assert (
        pm.simulate(KEY, BANDIT, Optimist(), 300, delay=delay, record=True).arms[0].tolist()
        == pulls
    )


@pytest.mark.slow
@pytest.mark.computes_much
def test_two_stage_bears_a_delay():
    policy = pm.TwoStage(H=1.0, max_period=3)
    prompt, late = (
        pm.simulate(KEY, BANDIT, policy, 5000, 256, engine="step", delay=d) for d in (0, 30)
    )
    assert late.periods.tolist() == [[2, 3]] * 256
    assert 0 < late.regret.mean() - prompt.regret.mean() < 0.25 * prompt.regret.mean()


@pytest.mark.parametrize("policy", [pm.Exp3S(), pm.SequentialElimination(6)])
def test_a_policy_that_cannot_bear_a_delay_says_so(policy):
    with pytest.raises(ValueError, match="cannot bear a delay"):
        pm.simulate(KEY, BANDIT, policy, 100, delay=1)


def test_a_report_is_the_state_at_each_checkpoint():
    class Counting(Optimist):
        def report(self, state):
            return {"pulls": state[0].sum(axis=0) - self.period}

    result = pm.simulate(KEY, BANDIT, Counting(), 730, 3, record=True, report=True)
    so_far = np.cumsum(result.arms[..., None] == np.arange(2)[None, None], axis=1)
    assert (result.reports["pulls"] == so_far[:, result.epochs - 1]).all()
    assert (result.pulls == so_far[:, -1]).all()


@pytest.mark.slow
def test_reports_show_when_the_periods_were_found():
    result = pm.simulate(KEY, BANDIT, pm.TwoStage(n=600, max_period=3), 4000, 2, report=True)
    is_found = (result.reports["periods"][0] == jnp.array([[2, 3]])).all(axis=1)
    assert result.engine == "leap" and (is_found == (result.epochs >= 1200)).all()


@pytest.mark.parametrize("periods", [(2, 3), (35, 33)])
@pytest.mark.slow
def test_both_engines_count_the_pulls_that_were_made(periods):
    bandit = pm.families.uniform_phases(KEY, periods, 0.0)
    policy = pm.TwoStage(periods=periods, sigma=0.3)
    recorded = pm.simulate(KEY, bandit, policy, 200_001, record=True)
    leapt = pm.simulate(KEY, bandit, policy, 200_001, engine="leap")
    assert (
        recorded.pulls[0].tolist()
        == leapt.pulls[0].tolist()
        == np.bincount(recorded.arms[0]).tolist()
    )


THREE = pm.families.uniform_phases(KEY, (2, 3, 4), 0.2)
OPENING = [x for x in EXAMPLES if x not in ("uniform", "exp3s", "periodic-exp4", "beta-thompson")]


@pytest.mark.parametrize("name", [x for x in OPENING if x != "sequential-elimination"])
@pytest.mark.slow
def test_pending_pulls_are_spread_over_the_arms_and_their_phases(name):
    arms = np.asarray(pm.simulate(KEY, THREE, EXAMPLES[name], 200, 2, delay=200, record=True).arms)
    for pulls in arms:
        assert np.ptp(np.bincount(pulls, minlength=3)) <= 1
        assert len(set(zip(pulls, np.arange(200) % 6, strict=True))) == 18


def test_the_least_pending_untried_arm_stands_in_until_all_are_heard_of():
    delay, rewards = 7, reward_table(KEY, THREE, 60)
    pulls = np.asarray(pm.simulate(KEY, THREE, pm.UCB(), 60, delay=delay, record=True).arms[0])
    for t, arm in enumerate(pulls):
        heard = max(t - delay, 0)
        counts, pending = (np.bincount(x, minlength=3) for x in (pulls[:heard], pulls[heard:t]))
        if (counts == 0).any():
            assert counts[arm] == 0 and pending[arm] == pending[counts == 0].min()
        else:
            sums = np.bincount(pulls[:heard], rewards[np.arange(heard), pulls[:heard]])
            assert arm == np.argmax(sums / counts + 0.2 * np.sqrt(2 * np.log(t + 1) / counts))


def test_a_subclass_that_selects_otherwise_is_left_to_itself():
    class Last(pm.UCB):
        def select(self, state, t, key):
            return 2 + 0 * t

    assert pm.simulate(KEY, THREE, Last(), 9, delay=20).pulls.tolist() == [[0, 0, 9]]
