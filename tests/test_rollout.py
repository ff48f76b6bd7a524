"""The engine against the plain simulator, and index policies of a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from tests.own import Optimist, Skewed
from tests.policies.examples import EXAMPLES

KEY = jax.random.key(4)
BATCH = pm.families.uniform_phases(KEY, (2, 3, 4), [0.1, 0.2, 0.3], instances=2)
CLICKS = pm.PeriodicBandit.from_means([[0.1, 0.3], [0.2], [0.1, 0.1, 0.3]], 0.4, "bernoulli")
PERIODS = (2, 3, 4)


class OwnUCB(pm.IndexPolicy):
    exploration: float = pm.parameter(2.0, low=0)

    def index(self, arm, t):
        width = self.exploration * jnp.log(t + jnp.float32(1))
        return (arm.total + arm.sigma * jnp.sqrt(width * arm.count)) / arm.count


class OwnThompson(pm.IndexPolicy):
    def index(self, arm, t):
        return arm.mean + arm.sigma * arm.normal / jnp.sqrt(arm.count)


class Weighted(pm.IndexPolicy):
    """Its formula is right only if it sees one arm of one run."""

    weights: object = (1.0, 0.5)

    def index(self, arm, t):
        return (jnp.asarray(self.weights) * jnp.stack([arm.mean, 1 / arm.count])).sum()


CASES = {name: (BATCH, policy) for name, policy in EXAMPLES.items()} | {
    "clicks": (CLICKS, pm.UCB(0.0)),
    "own noise": (Skewed(0.3), Optimist()),
    "own index": (CLICKS, Weighted((2, 1, 3))),
    "own index with an array": (BATCH, Weighted(PERIODS, np.float32([1, 0.5]))),
    "own player": (BATCH, pm.Staged(pm.PhaseEvidence(), OwnThompson(), n=30)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick_cases("phase-ucb", "own index")
@pytest.mark.filterwarnings("ignore:.*is made for rewards")
def test_it_gives_the_pulls_of_any_run(name):
    bandit, policy = CASES[name]
    result = pm.simulate(KEY, bandit, policy, 300, 4, engine="step", record=True)
    pulls = jax.vmap(lambda run: pm.rollout(KEY, bandit, policy, 300, run))(np.int32([0, 3]))
    np.testing.assert_array_equal(pulls.arms, result.arms[::3])
    np.testing.assert_allclose(pulls.rewards.sum(axis=1), result.reward[::3], rtol=1e-5)


@pytest.mark.parametrize(
    ("own", "built_in", "delay"),
    [
        (OwnUCB(PERIODS), pm.PhaseUCB(PERIODS), 5),
        (OwnUCB(), pm.UCB(), 0),
        (OwnThompson(PERIODS), pm.PhaseThompson(PERIODS), 0),
        (pm.Staged(pm.PhaseEvidence(), OwnUCB()), pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB()), 0),
    ],
)
@pytest.mark.quick_cases(0)
def test_an_index_is_all_that_a_policy_needs(own, built_in, delay):
    first, second = (pm.simulate(KEY, BATCH, x, 900, 4, delay=delay) for x in (own, built_in))
    assert (first.pulls == second.pulls).all() and (first.periods == second.periods).all()


@pytest.mark.slow
def test_it_can_be_checked_swept_and_put_on_a_clock():
    pm.check_policy(Weighted(PERIODS))
    data = pm.sweep(BATCH, OwnUCB(PERIODS), 200, 4, {"exploration": [0.1, 8]})
    alone = pm.simulate(jax.random.key(0), BATCH, OwnUCB(PERIODS, 8), 200, 4)
    assert (data.pulls[1].values == alone.pulls).all() and (
        data.pulls[0].values != alone.pulls
    ).any()
    agent = pm.Agent(OwnUCB((2, 2)), 2, 100, sigma=0.1)
    agent.observe([0, 0, 1, 1], [0, 1, 0, 1], [1, 0, 0, 1])
    assert [agent.choose(t) for t in (2, 3)] == [0, 1]


def test_the_built_in_index_policies_are_written_so():
    classes = (pm.UCB, pm.PhaseUCB, pm.LcmUCB, pm.Thompson, pm.PhaseThompson, pm.MOSS, pm.KLUCB)
    assert all(cls.select is pm.IndexPolicy.select for cls in classes)
    assert [name for name in vars(pm.Policy) if name[0] != "_"] == ["init", "select", "update"]
