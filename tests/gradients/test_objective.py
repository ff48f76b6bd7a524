import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import pmab_jax as pm
from tests.policies.test_conformance import Greedy

pytestmark = pytest.mark.slow
KEY = jax.random.key(9)
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.5, 0.2, 0.55]], 0.3)


def assert_within_errors(estimate, truth, other_error=0.0):
    error = np.hypot(estimate.error, other_error)
    assert (abs(estimate.value - truth) < 3.5 * error).all()
    assert (error < 0.25 * abs(truth)).all()


@pytest.mark.computes_much
def test_explore_then_commit_has_its_closed_form():
    def closed_form(means, sigma, pulls):
        gap = means[0, 0] - means[1, 0]
        return gap * (pulls + (100 - 2 * pulls) * norm.cdf(-gap * jnp.sqrt(pulls / 2) / sigma))

    bandit = pm.PeriodicBandit.from_means([[0.7], [0.4]], 1.0)
    found = pm.regret_gradient(KEY, bandit, pm.ExploreThenCommit(4), 100, 120_000)
    truth = jax.grad(closed_form, (0, 1, 2))(jnp.array(bandit.means), 1.0, 4.0)
    assert_within_errors(found.regret, closed_form(bandit.means, 1.0, 4))
    for name, value in zip(("bandit.means", "bandit.sigma", "pulls"), truth, strict=True):
        assert_within_errors(found.gradient[name], value)


@pytest.mark.parametrize(
    ("policy", "name", "step"),
    [
        (pm.PhaseSoftmax((2, 3), 2.0), "temperature", 0.2),
        (pm.Exp3S(0.6), "gamma", 0.05),
        (pm.PhaseUCB((2, 3)), "exploration", 0.2),
    ],
)
@pytest.mark.computes_much
def test_agrees_with_finite_differences_of_a_large_simulation(policy, name, step):
    def regrets(shift):
        moved = policy.replace(**{name: getattr(policy, name) + shift})
        return pm.simulate(jax.random.key(10), BANDIT, moved, 200, 16_384).regret

    slopes = (regrets(step) - regrets(-step)) / (2 * step)
    found = pm.regret_gradient(KEY, BANDIT, policy, 200, 16_384, (name,)).gradient[name]
    assert_within_errors(found, slopes.mean(), slopes.std() / 128)


def test_grad_jit_and_vmap_agree_for_a_users_own_policy():
    class Biased(Greedy):
        bonus: float

        def select(self, state, t, key):
            return jnp.argmax(state + self.bonus * jax.random.normal(key, state.shape))

    def objective(bonus, bandit):
        return pm.expected_regret(KEY, bandit, Biased(bonus), 60, 64)

    batched = jax.jit(jax.vmap(jax.value_and_grad(objective, (0, 1)), (0, None)))
    values, (bonuses, bandits) = batched(jnp.array([0.5, 2.0]), BANDIT)
    plain = pm.regret_gradient(KEY, BANDIT, Biased(2.0), 60, 64)
    assert np.isclose(values[1], plain.regret.value) and bonuses[1] != 0
    assert np.isclose(bonuses[1], plain.gradient["bonus"].value, rtol=1e-3)
    assert np.allclose(bandits.means[1], plain.gradient["bandit.means"].value, rtol=1e-3, atol=1e-3)
    assert bandits.means[1, 0, 2] == 0 and not bandits.cycle_lengths.any()


@pytest.mark.computes_much
def test_leaps_and_sees_the_threshold_move():
    slope = jax.grad(lambda H: pm.expected_regret(KEY, BANDIT, pm.TwoStage(H=H, n=100), 10**9, 64))
    assert slope(0.7) > 1e6 and slope(9.0) == 0


@pytest.mark.parametrize("policy", [pm.PhaseSoftmax((1, 1)), pm.EpsilonGreedy(0.0)])
def test_finite_at_zero_counts_ties_and_no_noise(policy):
    tied = pm.PeriodicBandit.from_means([[0.5], [0.5]], 0.0)
    gradients = jax.grad(pm.expected_regret, (1, 2))(KEY, tied, policy, 5, 8)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize(("H", "g"), [(0.4, 10), (0.5, 12)])
@pytest.mark.computes_much
def test_relaxed_identification_approaches_the_measured_rate(H, g):
    measured = float(
        pm.identification_sweep(BANDIT, 100, 256, {"H": [H], "g": [g]}).identified.mean()
    )
    relaxed = pm.identification_probability(
        jax.random.key(0), BANDIT, 100, 256, H=H, g=g, temperature=0.01
    )
    assert 0.1 < measured < 0.9 and abs(relaxed - measured) < 0.03


def test_relaxed_identification_has_the_gradients_of_its_differences():
    @jax.jit
    def chance(point):
        H, g, sigma, lift = point
        bandit = BANDIT.replace(sigma=sigma, means=jnp.asarray(BANDIT.means).at[1, 1].add(lift))
        return pm.identification_probability(KEY, bandit, 100, 256, H=H, g=g, temperature=0.5)

    point = jnp.array([0.4, 10.5, 0.3, 0.0])
    differences = [
        (chance(point + step) - chance(point - step)) / 0.004 for step in 0.002 * np.eye(4)
    ]
    assert (
        np.allclose(jax.grad(chance)(point), differences, rtol=0.03)
        and min(map(abs, differences)) > 0.01
    )
