"""Where float32 would put a result off by over 1%, the bandit is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm

KEY = jax.random.key(0)


class Own(pm.Bandit):
    means: tuple = pm.static()

    def mean(self, t):
        return jnp.array(self.means)


def periodic(means, sigma, noise="gaussian"):
    return pm.PeriodicBandit.from_means([[x] for x in means], sigma, noise)


MAKERS = {
    "periodic": periodic,
    "replaced": lambda means, sigma: periodic((1, 0), sigma).replace(
        means=np.array(means)[:, None]
    ),
    "harmonic": lambda means, sigma: pm.HarmonicBandit.from_waves(means, [[], []], sigma),
    "table": lambda means, sigma: pm.ReplayBandit.from_means([means] * 1000, sigma),
    "own": lambda means, sigma: Own(sigma, means),
}


def regret(bandit, policy=None):
    return np.asarray(pm.simulate(KEY, bandit, policy or pm.Uniform(), 1000, 2).regret)


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize(
    ("means", "sigma", "remedy"),
    [
        ((1e7 + 0.5, 1e7 + 0.4), 0.1, "subtract a constant"),
        ((1000.0001, 1000.0), 0.1, "subtract a constant"),
        ((1e7 + 1, 1e7), 0.1, "subtract a constant"),  # exact, but its rewards are not
        ((2e-20, 1e-20), 1e-21, "multiply the means"),
        ((2e19, 1e19), 1e18, "multiply the means"),
    ],
)
def test_means_that_float32_cannot_hold_are_refused(maker, means, sigma, remedy):
    with pytest.raises(ValueError, match=remedy):
        regret(MAKERS[maker](means, sigma))


@pytest.mark.parametrize("noise", ["bernoulli", "poisson"])
def test_so_are_rates_below_the_grain_of_the_draws(noise):
    for means in ((5e-8, 0.0), (5e-8, 5e-8)):
        with pytest.raises(ValueError, match="one step stand for many pulls"):
            regret(periodic(means, 0.5, noise))
    assert regret(periodic((5e-8, 0.5), 0.5, noise)) == pytest.approx(250, rel=0.1)


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.quick_cases("periodic")
def test_large_levels_and_equal_arms_that_float32_does_hold_are_played(maker):
    ones = regret(periodic((1, 0), 0.1))
    assert regret(MAKERS[maker]((1000.1, 1000.0), 0.1)) == pytest.approx(0.1 * ones, rel=0.01)
    assert not regret(MAKERS[maker]((1e7, 1e7), 0.1)).any()


def test_a_near_tie_among_larger_gaps_is_played():
    assert regret(periodic((1000.0001, 1000, 999), 0.1)) == pytest.approx(333, rel=0.1)


@pytest.mark.slow
def test_traced_means_that_are_too_close_give_nan():
    def of(level):
        bandit = pm.PeriodicBandit.from_means(jnp.float32([[1], [0]]) + level, 0.1)
        return pm.simulate(KEY, bandit, pm.UCB(), 100).regret[0]

    assert np.isnan(jax.vmap(of)(np.float32([10, 1e7]))).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", [pm.SeasonalThompson(3), pm.HarmonicThompson((2, 3)), pm.PhaseSoftmax((2, 3))]
)
def test_policies_play_alike_at_every_scale_that_is_allowed(policy):
    def scaled(scale):
        cycles = [np.array(x) * scale for x in ([0.9, 0.1], [0.2, 0.8, 0.3])]
        return regret(pm.PeriodicBandit.from_means(cycles, 0.2 * scale), policy) / scale

    for scale in (2.0**-49, 2.0**59):
        assert scaled(scale) == pytest.approx(scaled(1.0), rel=0.01)
