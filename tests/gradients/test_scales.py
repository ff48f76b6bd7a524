"""Gradients in natural scales, against finite differences and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import pmab_jax as pm
from pmab_jax.core.pytree import domains
from pmab_jax.policies.catalogue import POLICIES
from tests.own import Leaning, Rising

pytestmark = pytest.mark.slow
KEY = jax.random.key(9)
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.5, 0.2, 0.55]], 0.3)
PAIR = pm.PeriodicBandit.from_means([[0.5], [0.4]], 0.1)
SIGMA, WIDTH, LEVEL = (
    [0.01, 0.3, 5.0],
    [0.01, 2.0, 50.0],
    {"low": [-3.0, 0.0, 0.1], "high": [0.8, 1.0, 4.0]},
)
PRIOR = {"prior_mean": [-1.0, 0.0, 0.5], "prior_sd": [0.03, 0.3, 3.0], "sigma": SIGMA}
# Each parameter at its default, and near each of its bounds or far out toward an infinite one.
CASES = [
    (
        pm.TwoStage(n=64, g=8, H=0.7, delta=0.02, sigma=0.3),
        {"H": [0.05, 0.7], "g": [3, 8], "delta": [1e-6, 0.02, 0.99], "sigma": SIGMA},
    ),
    (pm.SeasonalThompson(3, 0.3, 100.0), {"sigma": SIGMA, "half_life": [1.0, 100.0]}),
    (pm.SequentialElimination(1, 0.3), {"sigma": [0.01, 0.3]}),
    *(
        (p, {"exploration": WIDTH, "sigma": SIGMA})
        for p in (
            pm.UCB(2, 0.3),
            pm.PhaseUCB((2, 3), 2, 0.3),
            pm.LcmUCB((2, 3), 2, 0.3),
            pm.MOSS(4, 0.3),
            pm.SlidingWindowUCB(30, 2, 0.3),
        )
    ),
    (pm.Thompson(0.5, 0.3, 0.3), PRIOR),
    (pm.PhaseThompson((2, 3), 0.5, 0.3, 0.3), PRIOR),
    (
        pm.PhaseSoftmax((2, 3), 1.0, 0.3),
        {"temperature": [0.02, 1.0, 100.0], "sigma": [0.05, 0.3, 5.0]},
    ),
    (pm.BetaThompson(), {"successes": [0.1, 1.0, 20.0], "failures": [0.1, 1.0, 20.0], **LEVEL}),
    (pm.KLUCB(), {"exploration": [0.01, 1.0], **LEVEL}),
    (pm.EpsilonGreedy(), {"epsilon": [0.01, 0.1, 0.5, 0.99]}),
    (pm.ExploreThenCommit(), {"pulls": [2, 100]}),
    (
        pm.DiscountedUCB(0.99, 2, 0.3),
        {"discount": [0.05, 0.99, 0.9999], "exploration": WIDTH, "sigma": SIGMA},
    ),
    (pm.HarmonicThompson((2, 3)), {"exploration": [0.05, 1.0, 20.0]}),
    (pm.PeriodicExp4(3, 0.1), {"gamma": [0.003, 0.1], "low": [0.0], "high": [1.0, 4.0]}),
    (
        pm.RamanujanUCB(3),
        {"exploration": [0.05, 2.0], "ridge": [1e-4, 0.01, 10.0], "low": [0.0], "high": [1.0]},
    ),
    (
        pm.MonitoredUCB(10, 0.05, 2.0),
        {
            "gamma": [0.05, 0.9],
            "threshold": [1.0, 2.0],
            "exploration": [0.2, *WIDTH],
            "low": [0.0],
            "high": [1.0],
        },
    ),
    (pm.Exp3S(0.2, 0.003), {"gamma": [0.003, 0.2, 0.99], "alpha": [1e-4, 0.003, 1.0], **LEVEL}),
]


def test_the_cases_cover_every_parameter_of_every_policy():
    assert {type(p): set(values) for p, values in CASES} == {
        cls: set(domains(cls)) for cls in POLICIES.values() if domains(cls)
    }


def finite_step(name, value):
    """Chosen by hand for each kind of parameter, with no use of the package's scales."""
    if name in ("g", "pulls"):
        return max(1, round(0.05 * value))
    if name in ("low", "high", "prior_mean"):
        return 0.02
    return (
        0.06 * min(value, 1 - value)
        if name in ("discount", "delta", "epsilon", "gamma")
        else 0.06 * value
    )


# Regret is a staircase in a count, or in what sets a quota, so two widths may well disagree.
@pytest.mark.filterwarnings("ignore:The gradient in (delta|pulls) is biased")
@pytest.mark.parametrize(
    ("policy", "values"),
    [
        # The generator of code that the other tests use does not vectorise KLUCB's logarithms.
        pytest.param(
            p, x, id=type(p).__name__, marks=[pytest.mark.as_shipped] * isinstance(p, pm.KLUCB)
        )
        for p, x in CASES
    ],
)
@pytest.mark.computes_much
def test_every_parameter_agrees_with_finite_differences(policy, values):
    horizon, runs, clear = (1500, 512, 0) if isinstance(policy, pm.QuotaPolicy) else (240, 2048, 0)
    if isinstance(policy, pm.MonitoredUCB):  # its turns, every 1 / gamma steps, beat with a season
        warnings.filterwarnings("ignore", "The gradient in gamma is biased")
        runs = 8192  # its slopes are faint
    for name, value in ((name, value) for name, some in values.items() for value in some):
        step = finite_step(name, value)
        ends = pm.sweep(
            BANDIT, policy, horizon, runs, {name: [value - step, value + step]}, seed=1
        ).regret.values
        slopes = (ends[1] - ends[0]) / (2 * step)
        found = pm.regret_gradient(
            KEY, BANDIT, policy.replace(**{name: value}), horizon, runs, name
        ).gradient[name]
        error = np.hypot(found.error, slopes.std() / runs**0.5)
        assert abs(found.value - slopes.mean()) <= 4 * error + 0.02 * abs(slopes.mean()), (
            name,
            value,
        )
        clear += abs(slopes.mean()) > 3 * error
    assert clear


@pytest.mark.computes_much
def test_a_discount_near_one_has_the_right_sign():
    bandit = pm.PeriodicBandit.from_means([[0.8] * 500 + [0.2] * 500, [0.5]], 0.3)
    found = pm.regret_gradient(KEY, bandit, pm.DiscountedUCB(0.99), 4000, 1024, "discount").gradient
    assert abs(found["discount"].value - 2537) < 3 * np.hypot(189, found["discount"].error) < 1500


@pytest.mark.computes_much
def test_the_gradient_in_the_means_ignores_their_level():
    low, high = (
        pm.regret_gradient(
            KEY, PAIR.replace(means=PAIR.means + c), pm.UCB(), 1000, 2048, "bandit.means"
        ).gradient["bandit.means"]
        for c in (0, 1000)
    )
    assert (abs(high.value - low.value) < 2 * low.error).all() and (
        abs(low.value) > 3 * low.error
    ).all()


@pytest.mark.parametrize("lean", [1e-5, 0, -1e-7, np.float32([1e-5, 0]), np.zeros(50, np.float32)])
@pytest.mark.computes_much
def test_a_signed_parameter_near_zero(lean):
    truth = 398 * 0.1 * norm.pdf(0.1, scale=0.1 * 2**0.5)
    found = pm.regret_gradient(KEY, PAIR, Leaning(lean), 400, 16_384, "lean")
    value, error = found.gradient["lean"]
    assert (abs(value - truth) < 4.5 * error).all() and (error < 0.4 * truth).all()
    assert found.estimators == {
        "lean": "random directions" if np.size(lean) > 16 else "differences"
    }


@pytest.mark.computes_much
def test_a_hidden_bias_is_noticed():
    truth = 398 * 0.1 * norm.pdf(0.1, scale=0.1 * 2**0.5)

    class Far(Leaning):
        def select(self, state, t, key):
            return Leaning(self.lean - 20).select(state, t, key)

    with pytest.warns(RuntimeWarning, match="gradient in lean is biased"):
        value, error = pm.regret_gradient(KEY, PAIR, Far(20.0), 400, 4096, "lean").gradient["lean"]
    assert value < truth / 2 and error > value / 2


@pytest.mark.computes_much
def test_a_width_to_which_no_run_responds_does_not_claim_zero():
    found = pm.regret_gradient(KEY, PAIR, pm.UCB(1e-4), 20, 256, "exploration").gradient[
        "exploration"
    ]
    assert found.error > 0


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (
            lambda m: pm.expected_regret(
                KEY,
                pm.PeriodicBandit.from_means([m[None], [0.5]], 0.5, "bernoulli"),
                pm.UCB(),
                9,
                4,
            ),
            5.0,
        ),
        (
            lambda m: pm.expected_regret(
                KEY, pm.ReplayBandit.from_means(m * jnp.ones((9, 2)), 1, "poisson"), pm.UCB(), 9, 2
            ),
            -1.0,
        ),
        (lambda x: pm.expected_regret(KEY, PAIR, pm.EpsilonGreedy(x), 9, 4), 1.5),
        (lambda x: pm.expected_regret(KEY, Rising(x), pm.Uniform(), 9, 2), np.inf),
        (lambda H: pm.identification_probability(KEY, PAIR, 30, 2, H=H), -1.0),
        (lambda sigma: pm.threshold(1.0, 100, sigma), -1.0),
    ],
)
def test_an_invalid_traced_value_is_nan_with_a_nan_gradient(function, value):
    assert np.isnan(jax.jit(jax.value_and_grad(function))(value)).all()


@pytest.mark.parametrize(
    "build", [lambda x: (PAIR, pm.EpsilonGreedy(x)), lambda x: (Rising(x), pm.UCB())]
)
def test_so_is_its_simulation(build):
    assert np.isnan(jax.jit(lambda x: pm.simulate(KEY, *build(x), 9).regret[0])(np.inf))


def test_so_it_is_under_a_bare_grad_and_whole_numbers_are_zero():
    assert np.isnan(
        jax.value_and_grad(lambda H: pm.expected_regret(KEY, PAIR, pm.TwoStage(H=H), 99, 2))(-1.0)
    ).all()
    assert jax.jit(lambda H: pm.estimate_period(np.arange(50) % 2, 0.1, H=H).period)(-1.0) == 0


@pytest.mark.parametrize("lean", [1, jnp.float32(0.1), np.float32([0.2, 0.2]), 1e-5])
def test_tune_takes_any_real_field_and_crosses_zero_if_it_is_signed(lean):
    found = pm.tune(KEY, PAIR, Leaning(lean), 100, "lean", steps=2)
    assert np.shape(found.policy.lean) == np.shape(lean) and found.gain.value > 2 * found.gain.error
    assert np.sum(found.policy.lean) < (0.3 if np.ndim(lean) == 0 and lean >= 0.1 else -0.1)
