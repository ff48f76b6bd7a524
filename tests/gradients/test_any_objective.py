"""Objectives of a run, whole numbers between their values, and derivatives that are not there."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pmab_jax as pm

pytestmark = pytest.mark.slow
KEY = jax.random.key(3)
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.5, 0.2, 0.55]], 0.3)
SOFT, UCB = pm.PhaseSoftmax((2, 3), 2.0), pm.PhaseUCB((2, 3))
OBJECTIVES = {
    "a point on the curve": lambda run: run.curve[24],
    "a square": lambda run: run.regret**2,
    "an excess": lambda run: jnp.maximum(run.regret - 2, 0),
    "the reward": lambda run: -run.reward,
    "pulls": lambda run: run.pulls[0],
}


def lifted(shift):
    return BANDIT.replace(means=jnp.asarray(BANDIT.means).at[0, 0].add(shift)), UCB


@pytest.mark.computes_much
@pytest.mark.parametrize(
    ("estimator", "name", "build", "step"),
    [
        ("score function", "temperature", lambda x: (BANDIT, SOFT.replace(temperature=2 + x)), 0.2),
        ("differences", "exploration", lambda x: (BANDIT, UCB.replace(exploration=2 + x)), 0.2),
        ("likelihood ratio", "bandit.means", lifted, 0.02),
        ("random directions", "bandit.means", lifted, 0.02),
    ],
)
def test_every_estimator_takes_every_objective(estimator, name, build, step):
    ends = [pm.simulate(jax.random.key(4), *build(x), 100, 2**16) for x in (step, -step)]
    for label, objective in OBJECTIVES.items():
        each = jax.vmap(lambda run, f=objective: f(run))
        up, down = (each(x.replace(epochs=None)) for x in ends)
        slopes = np.float64(up - down) / (2 * step)
        options = {"objective": objective, "estimator": estimator}
        found = pm.regret_gradient(KEY, *build(0.0), 100, 2**16, name, **options)
        value, error = (np.ravel(x)[0] for x in found.gradient[name])
        error = np.hypot(error, slopes.std() / 2**8)
        assert abs(value - slopes.mean()) < 4 * error + 0.02 * abs(slopes.mean()), label
        assert error < 0.25 * abs(slopes.mean()), label


def test_the_threshold_of_cvar_has_its_own_gradient():
    def cvar(c):
        def tail(run):
            return c + jnp.maximum(run.regret - c, 0) / 0.1

        return pm.expected_regret(KEY, BANDIT, UCB, 100, 256, objective=tail)

    regrets = pm.simulate(KEY, BANDIT, UCB, 100, 256).regret
    for slope in (jax.grad(cvar), jax.jit(jax.grad(cvar))):
        assert np.isclose(slope(3.01), 1 - (regrets > 3.01).mean() / 0.1, atol=1e-4)


@pytest.mark.computes_much
def test_tuning_for_the_tail_explores_more_than_for_the_mean(tmp_path):
    bandit = pm.PeriodicBandit.from_means([[0.6], [0.4]], 0.3)

    def tuned(**options):
        return pm.tune(KEY, bandit, pm.UCB(1.0), 1000, "exploration", runs=256, **options)

    usual, cautious = tuned(steps=5), tuned(steps=5, objective=lambda run: run.regret**4)
    assert cautious.policy.exploration > 1.1 * usual.policy.exploration
    tuned(steps=1, checkpoint=tmp_path / "file", objective=OBJECTIVES["a square"])
    with pytest.raises(ValueError, match="see its objective"):
        tuned(steps=1, checkpoint=tmp_path / "file", objective=OBJECTIVES["an excess"])


@pytest.mark.parametrize("objective", ["regret", lambda run: run.curve])
def test_an_objective_must_give_one_number(objective):
    with pytest.raises(ValueError, match="such as lambda"):
        pm.expected_regret(KEY, BANDIT, UCB, 100, 4, objective=objective)


@pytest.mark.computes_much
def test_descent_in_h_and_g_together():
    family = pm.families.sinusoids(KEY, (2, 3, 4), 0.5, instances=64)

    def regret(point):
        policy = pm.TwoStage(n=200, H=point[0], g=point[1], max_period=6)
        return pm.expected_regret(KEY, family, policy, 10**5, 64)

    both = jax.jit(jax.value_and_grad(regret))
    low, between, high = (both(jnp.array([0.8, g]))[0] for g in (20.0, 20.25, 21.0))
    assert low != high and np.isclose(between, 0.75 * low + 0.25 * high, rtol=1e-5)
    point, optimizer = jnp.array([0.8, 20.0]), optax.adam(0.05)
    state = optimizer.init(point)
    for _ in range(6):
        value, slope = both(point)
        changes, state = optimizer.update(slope, state)
        point += changes
    assert point[1] % 1 and value < 0.9 * low


@pytest.mark.parametrize("policy", [SOFT, UCB])
@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.jit(jax.grad(jax.grad(f)))])
def test_a_second_derivative_is_refused(policy, twice):
    def regret(sigma):
        return pm.expected_regret(KEY, BANDIT, policy.replace(sigma=sigma), 20, 4)

    with pytest.raises(ValueError, match="only once"):
        twice(regret)(0.3)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_simulate_has_no_derivative_but_may_be_logged(transform):
    def played(sigma):
        return pm.simulate(KEY, BANDIT.replace(sigma=sigma), UCB, 20).regret[0]

    with pytest.raises(ValueError, match="Differentiate expected_regret"):
        transform(played)(0.3)
    assert np.isclose(transform(lambda x: x * played(jax.lax.stop_gradient(x)))(0.3), played(0.3))
    assert jax.grad(lambda x: (x, played(x)), has_aux=True)(0.3)[0] == 1


@pytest.mark.parametrize("temperature", [1e-37, 1e-20, 1e20])
def test_any_temperature_has_a_finite_gradient(temperature):
    def regret(x):
        return pm.expected_regret(KEY, BANDIT, SOFT.replace(temperature=x), 50, 8)

    assert np.isfinite(jax.grad(regret)(temperature))


class Tiring(pm.StatefulBandit):
    """The first arm pays less for each recent pull of it."""

    fatigue: float

    def init(self, key):
        return jnp.float32(0)

    def means(self, state, t):
        return jnp.array([0.8 - self.fatigue * state, 0.4])

    def step(self, state, key, t, arm):
        reward = self.means(state, t)[arm] + self.sigma * jax.random.normal(key)
        return 0.5 * state + (arm == 0), reward


@pytest.mark.computes_much
@pytest.mark.parametrize(
    "build",
    [
        lambda x: (Tiring(0.2, 0.3 * x), pm.UCB()),
        lambda x: (Tiring(0.2, 0.3), pm.EpsilonGreedy(0.5 * x)),
        lambda x: (pm.stack([BANDIT, lifted(0.2)[0]]), pm.PhaseSoftmax("true", 2 * x)),
    ],
)
def test_states_and_true_periods_have_the_gradients_of_their_differences(build):
    up, down = (pm.simulate(KEY, *build(x), 60, 2**15).regret for x in (1.05, 0.95))
    found = jax.grad(lambda x: pm.expected_regret(KEY, *build(x), 60, 2**15))(1.0)
    assert np.isclose(found, (up - down).mean() / 0.1, rtol=0.1)
