"""Lanes that take turns in one kernel, against the same policy stepped side by side."""

import jax
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.engine.in_turn import BLOCK, MOST_ARMS

KEY, STEPS = jax.random.key(6), BLOCK + 40
BANDIT, POLICY = pm.families.harmonic(KEY, 2, 0.2, periods=(7, 7)), pm.HarmonicThompson(7)


class Own(pm.HarmonicThompson):
    """A scatter, which a single kernel cannot hold."""

    def select(self, state, t, key):
        scores = self.preferences(state, t, key)
        return scores.at[scores.argsort()].add(0.0).argmax()


def test_the_choices_are_those_of_lanes_side_by_side():
    in_turn = pm.simulate(KEY, BANDIT, POLICY, STEPS, 5, record=True, report=True)
    together = pm.simulate(KEY, BANDIT, Own(7), STEPS, 5, record=True)
    assert (in_turn.arms == together.arms).all() and len(np.unique(in_turn.regret)) == 5
    assert np.allclose(in_turn.curve, together.curve, atol=1e-4)


@pytest.mark.slow
def test_they_take_turns_under_vmap_and_grad():
    def regret(exploration, sigma):
        policy = POLICY.replace(exploration=exploration)
        return pm.simulate(KEY, BANDIT.replace(sigma=sigma), policy, 100, 2).regret.sum()

    both = jax.vmap(jax.value_and_grad(regret, 1), (0, None))
    found, slopes = both(np.float32([1, 3]), np.float32(0.2))
    assert np.allclose(found, [regret(1, 0.2), regret(3, 0.2)], rtol=1e-5) and not slopes.any()


@pytest.mark.as_shipped
@pytest.mark.parametrize(("arms", "seasons"), [(1, ()), (MOST_ARMS, range(2, 34))])
def test_the_smallest_and_the_largest_kernel_compile(arms, seasons):
    bandit = pm.families.harmonic(KEY, arms, 0.2)
    result = pm.simulate(KEY, bandit, pm.HarmonicThompson(seasons), 2 * arms, 2)
    assert (result.pulls > 0).all() and (result.pulls.sum(axis=1) == 2 * arms).all()
