"""Every way of learning goes through a subclass's `update`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pmab_jax as pm
from tests.live.test_clock import UNCLOCKED
from tests.policies.examples import EXAMPLES

RANDOM = np.random.default_rng(0)
STEPS, ARMS = RANDOM.integers(200, size=600), RANDOM.integers(3, size=600)
REWARDS = 0.3 * ARMS + RANDOM.uniform(0, 0.2, 600)


def mirrored(policy):
    """The policy as a subclass that takes rewards for costs."""

    class Mirrored(type(policy)):
        def update(self, state, t, arm, reward):
            return super().update(state, t, arm, 1 - reward)

    return Mirrored(**{x.name: getattr(policy, x.name) for x in dataclasses.fields(policy)})


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in UNCLOCKED])
@pytest.mark.quick_cases("discounted-ucb")
def test_observe_learns_as_the_subclass_does(name):
    own, plain = (pm.Agent(x, 3, 999, 0.1) for x in (mirrored(EXAMPLES[name]), EXAMPLES[name]))
    own.observe(STEPS, ARMS, REWARDS)
    plain.observe(STEPS, ARMS, 1 - REWARDS)
    assert np.allclose(own.beliefs(200), plain.beliefs(200), atol=2e-3, equal_nan=True)


class Cautious(pm.DiscountedUCB):
    """Caps a reward by what its arm has paid so far."""

    def update(self, state, t, arm, reward):
        mean = state.sums[arm] / jnp.maximum(state.counts[arm], 1e-9)
        return super().update(state, t, arm, jnp.minimum(reward, mean + 0.1))


class Forgetful(pm.DiscountedUCB):
    """Forgets twice as fast."""

    def update(self, state, t, arm, reward):
        return super().update(super().skip(state, t, 1), t, arm, reward)

    def skip(self, state, t, steps):
        return super().skip(state, t, 2 * steps)


@pytest.mark.parametrize("policy", [Cautious(0.9), Forgetful(0.9)])
def test_observe_agrees_with_an_update_that_reads_or_ages_the_state(policy):
    stepped, told = pm.Agent(policy, 3, 99, 0.1), pm.Agent(policy, 3, 99, 0.1)
    for t, reward in enumerate(REWARDS[:40]):
        told.observe(t, stepped.select(), reward)
        stepped.update(reward)
    assert np.allclose(told.beliefs(40)[:2], stepped.beliefs(40)[:2], rtol=1e-4)


class Choosy(pm.DiscountedUCB):
    """Drops the rewards above 1."""

    def update(self, state, t, arm, reward):
        learnt = super().update(state, t, arm, reward)
        return jax.tree.map(lambda old, new: jnp.where(reward > 1, old, new), state, learnt)


def test_rewards_that_a_subclass_drops_leave_no_trace():
    own, plain = (pm.Agent(x, 3, 999, 0.1) for x in (Choosy(), pm.DiscountedUCB()))
    for agent in (own, plain):
        agent.observe(STEPS, ARMS, REWARDS)
    own.observe(199, ARMS, 7.0)
    assert np.allclose(own.beliefs(200)[:2], plain.beliefs(200)[:2], rtol=1e-5)


def test_replay_learns_as_the_subclass_does():
    log = pd.DataFrame({"step": STEPS, "arm": np.array(list("abc"))[ARMS], "reward": REWARDS})
    policy = pm.DiscountedUCB(exploration=0.1)
    plain, own = pm.evaluate(log, {"plain": policy, "own": mirrored(policy)}, period=1).reward
    assert plain > 0.6 and own < 0.2
