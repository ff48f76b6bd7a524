"""The gradient in the means, where arms are nearly tied."""

import jax
import numpy as np
import pytest

import pmab_jax as pm

pytestmark = [pytest.mark.slow, pytest.mark.computes_much]
UCB, ORACLE = pm.PhaseUCB((2, 2)), pm.TwoStage(periods=(2, 2))


def apart(gap, noise="gaussian"):
    return pm.PeriodicBandit.from_means([[0.1, 0.9], [0.1 + gap, 0.9 + gap]], 0.5, noise)


def true_slope(gap, policy, horizon, noise):
    """In one of the better arm's means, with its error, by a plain difference of many runs."""
    step = gap * (0.005 if policy is ORACLE else np.clip(0.002 / gap, 0.05, 0.5))
    ends = [apart(gap + x, noise) for x in (step, -step)]
    up, down = (pm.simulate(jax.random.key(99), x, policy, horizon, 2**15).regret for x in ends)
    slopes = np.float64(up - down) / (np.float64(ends[0].means) - ends[1].means).sum()
    return slopes.mean(), slopes.std() / len(slopes) ** 0.5


@pytest.mark.filterwarnings("ignore:The gradient in bandit.means is biased")
@pytest.mark.parametrize(
    ("policy", "horizon", "noise", "estimator", "used"),
    [
        (UCB, 2000, "gaussian", "auto", "likelihood ratio"),
        (UCB, 2000, "student", "auto", "likelihood ratio"),
        (UCB, 2000, "uniform", "auto", "differences"),
        (UCB, 2000, "gaussian", "random directions", "random directions"),
        (ORACLE, 10**6, "gaussian", "auto", "differences"),
    ],
)
def test_the_errors_cover_at_every_gap(policy, horizon, noise, estimator, used):
    hits = []
    for gap in (0.001, 0.005, 0.05, 0.5):
        truth, doubt = true_slope(gap, policy, horizon, noise)
        for seed in range(6 if policy is ORACLE else 24):
            found = pm.regret_gradient(
                *(jax.random.key(seed), apart(gap, noise), policy, horizon, 256, "bandit.means"),
                estimator=estimator,
            )
            value, error = found.gradient["bandit.means"]
            reach = 1.96 * np.hypot(error, doubt)
            hits.append(abs(value - np.array([[-truth], [truth]])) <= reach)
            assert gap > 0.005 or (error < 0.5 * truth).all()
    assert found.estimators == {"bandit.means": used}
    assert np.mean(hits) > 0.88


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_grad_sees_a_gap_of_a_hundredth_of_sigma(transform):
    def regret(gap):
        return pm.expected_regret(jax.random.key(0), apart(gap), UCB, 2000, 4096)

    assert np.isclose(transform(jax.grad(regret))(0.005), 901, rtol=0.05)


def test_differences_in_an_amplitude_vary_no_more_than_twice_a_plain_one():
    class Waves(pm.Bandit):
        amplitude: float

        def mean(self, t):
            return 0.5 + self.amplitude * jax.numpy.cos(t * np.float32([2 / 3, 1 / 2]) * np.pi)

    def regret(amplitude, key):
        return pm.expected_regret(key, Waves(0.5, amplitude), pm.PhaseUCB((3, 4)), 500, 128)

    keys, step = jax.random.split(jax.random.key(0), 100), 0.3 * 0.25 * 128**-0.2
    plain = jax.vmap(lambda key: (regret(0.3 + step, key) - regret(0.3 - step, key)) / (2 * step))
    ours = jax.vmap(lambda key: jax.grad(regret)(0.3, key))
    plain, ours = jax.jit(plain)(keys), jax.jit(ours)(keys)
    assert ours.var() < 2 * plain.var()
    assert abs(ours.mean() - plain.mean()) < 0.4 * plain.std()


def test_an_estimator_that_cannot_serve_is_refused():
    arguments = jax.random.key(0), apart(0.1, "uniform"), UCB, 20, 8, "bandit.means"
    with pytest.raises(ValueError, match=r"serves a bandit's means.*Gaussian"):
        pm.regret_gradient(*arguments, estimator="likelihood ratio")
    with pytest.raises(ValueError, match="Did you mean 'differences'"):
        pm.regret_gradient(*arguments, estimator="difference")
