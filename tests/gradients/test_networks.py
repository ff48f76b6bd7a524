"""Many parameters: estimators against closed forms, real libraries' weights, and training."""

import itertools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.scipy.stats import norm

import pmab_jax as pm
from pmab_jax.gradients import training
from pmab_jax.gradients.segments import Segments
from tests.own import Leaning

pytestmark = pytest.mark.slow
KEY = jax.random.key(12)
BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8]], 0.3)


class Recurrent(pm.SampledPolicy):
    """Its state depends on its weights from the start, and on its own choices."""

    weights: dict

    def init(self, problem):
        return self.weights["start"]

    def probabilities(self, state, t):
        return jax.nn.softmax(state)

    def update(self, state, t, arm, reward):
        return jnp.tanh(self.weights["mix"] @ state) + reward * self.weights["gain"] * (
            jnp.arange(2) == arm
        )


WEIGHTS = {
    "start": jnp.array([0.3, -0.2]),
    "mix": jnp.array([[0.5, -1.0], [0.8, 0.4]]),
    "gain": jnp.float32(1.5),
}


def test_the_score_gradient_of_a_recurrent_policy_is_the_exact_one():
    noiseless = BANDIT.replace(sigma=0.0)

    def path_term(weights, arms):
        policy, means = Recurrent(weights), jnp.asarray(BANDIT.means)
        state, chance, regret = policy.init(None), 1.0, 0.0
        for t, arm in enumerate(arms):
            chance *= policy.probabilities(state, t)[arm]
            regret += means[:, t % 2].max() - means[arm, t % 2]
            state = policy.update(state, t, arm, means[arm, t % 2])
        return chance * regret

    paths = jnp.array(list(itertools.product(range(2), repeat=7)))
    truth = jax.jit(jax.grad(lambda w: jax.vmap(path_term, (None, 0))(w, paths).sum()))(WEIGHTS)
    found = pm.regret_gradient(KEY, noiseless, Recurrent(WEIGHTS), 7, 32_768, "weights")
    traced = jax.jit(
        jax.grad(lambda w: pm.expected_regret(KEY, noiseless, Recurrent(w), 7, 32_768))
    )(WEIGHTS)
    for name, exact in truth.items():
        value, error = found.gradient[f"weights['{name}']"]
        assert (abs(value - exact) < 4 * error).all() and (error < 0.03 * abs(exact).max()).all()
        assert np.allclose(traced[name], value, rtol=1e-2, atol=1e-4)
    assert set(found.estimators.values()) == {"score function"}


def test_differentiating_step_by_step_equals_going_back_through_segments(monkeypatch):
    def slope():
        jax.clear_caches()
        found = pm.regret_gradient(KEY, BANDIT, pm.PhaseSoftmax((2, 2)), 47, 64, "temperature")
        return float(found.gradient["temperature"].value)

    step_by_step = slope()
    monkeypatch.setattr(Segments, "_moving_leaves", lambda *_: [1])  # the sums, as if they moved
    monkeypatch.delattr(Segments, "_step_by_step")
    assert abs(step_by_step) > 0.01 and slope() == pytest.approx(step_by_step, rel=1e-4)


def test_memory_grows_as_the_root_of_the_horizon():
    def working_bytes(horizon):
        slope = jax.jit(
            jax.grad(lambda w: pm.expected_regret(KEY, BANDIT, Recurrent(w), horizon, 8))
        )
        return slope.lower(WEIGHTS).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(10**8) <= 10.5 * working_bytes(10**6) < 10**8


def test_a_subclass_that_chooses_otherwise_is_not_scored():
    class Greedy(pm.PhaseSoftmax):
        def select(self, state, t, key):
            return jnp.argmax(self.probabilities(state, t))

    found = pm.regret_gradient(KEY, BANDIT, Greedy((2, 2)), 20, 8, "temperature")
    assert (
        found.estimators == {"temperature": "differences"}
        and found.gradient["temperature"].value == 0
    )


class Made(pm.Bandit):
    """Its two steady means come from a layer of weights."""

    weights: jax.Array

    def mean(self, t):
        return self.weights.mean(axis=1)


def closed_form(table, sigma=0.2):
    """The expected regret of `Leaning` on a table whose first arm is always the better."""
    gaps = table[:, 0] - table[:, 1]
    return gaps[1] + gaps[2:].sum() * norm.cdf((table[1, 1] - table[0, 0]) / (sigma * 2**0.5))


@pytest.mark.parametrize(
    ("build", "name", "estimator"),
    [
        (
            lambda x: pm.ReplayBandit.from_means(jnp.tile(x, (20, 1)), 0.2),
            "rewards",
            "likelihood ratio",
        ),
        (lambda x: Made(0.2, jnp.tile(x[:, None], (1, 20))), "weights", "likelihood ratio"),
        (lambda x: Made(0.2, x[:, None]), "weights", "differences"),
        (lambda x: pm.PeriodicBandit.from_means(x[:, None], 0.2), "means", "likelihood ratio"),
        (lambda x: pm.HarmonicBandit.from_waves(x, [[], []], 0.2), "levels", "likelihood ratio"),
    ],
)
def test_the_gradient_reaches_whatever_made_the_environment(build, name, estimator):
    means = jnp.array([0.6, 0.3])
    found = jax.grad(lambda x: pm.expected_regret(KEY, build(x), Leaning(), 20, 65_536))(means)
    assert np.allclose(
        found, jax.grad(lambda x: closed_form(jnp.tile(x, (20, 1))))(means), atol=0.35
    )
    named = pm.regret_gradient(KEY, build(means), Leaning(), 20, 8, f"bandit.{name}")
    assert named.estimators == {f"bandit.{name}": estimator}


class Network(pm.SampledPolicy):
    net: object
    linen: object = pm.static(None)

    def init(self, problem):
        return jnp.float32(0)

    def probabilities(self, state, t):
        phase = jax.nn.one_hot(t % 2, 2)
        return jax.nn.softmax(self.linen.apply(self.net, phase) if self.linen else self.net(phase))

    def update(self, state, t, arm, reward):
        return state


def network(library):
    if library == "equinox":
        return Network(eqx.nn.MLP(2, 2, 4, 1, key=KEY))
    if library == "nnx":
        return Network(
            nnx.Sequential(
                nnx.Linear(2, 4, rngs=nnx.Rngs(0)), jnp.tanh, nnx.Linear(4, 2, rngs=nnx.Rngs(1))
            )
        )
    module = nn.Sequential((nn.Dense(4), nn.tanh, nn.Dense(2)))
    return Network(module.init(KEY, jnp.ones(2)), module)


@pytest.mark.parametrize("library", ["equinox", "linen", "nnx"])
def test_a_librarys_weights_are_trained_swept_and_served(library, tmp_path):
    start = network(library)
    found = pm.tune(KEY, BANDIT, start, 20, "net", optimizer=optax.adam(0.2), steps=25, runs=8)
    assert found.after.value < found.before.value / 5
    for _ in range(2):
        grid = {"net": {"start": start.net, "trained": found.policy.net}}
        data = pm.sweep(BANDIT, start, 20, 8, grid, seed=12, out=tmp_path / "sweep")
    alone = pm.simulate(KEY, BANDIT, found.policy, 20, 8, record=True)
    assert np.allclose(data.regret.sel(net="trained"), alone.regret)
    pm.Agent(found.policy, 2, 20, key=KEY).save(tmp_path / "agent")
    assert pm.Agent.load(tmp_path / "agent", found.policy).select() == alone.arms[0, 0]
    with pytest.raises(ValueError, match="saved with"):
        pm.Agent.load(tmp_path / "agent", start)


def test_training_draws_fresh_instances_and_resumes_to_the_same_weights(tmp_path, monkeypatch):
    def family(key):
        return pm.families.uniform_phases(key, (1, 1), 0.1, instances=8)

    def train(**options):
        return pm.tune(
            KEY, family, Recurrent(WEIGHTS), 20, "weights", **{"steps": 6, "runs": 8} | options
        )

    def interrupted(loss, *rest):
        seen.append(np.asarray(loss.request.bandit.means).sum())
        if len(seen) == 4:
            raise KeyboardInterrupt
        return slopes(loss, *rest)

    expected, slopes, seen, path = (
        train(checkpoint=tmp_path / "whole"),
        training.mean_slopes,
        [],
        tmp_path / "cut",
    )
    monkeypatch.setattr(training, "mean_slopes", interrupted)
    monkeypatch.setattr(training, "SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=path)
    resumed = train(checkpoint=path)
    assert len(seen) == 7 and len(set(seen)) == 6
    assert all(
        (resumed.path[name] == whole).all() and np.ptp(whole, axis=0).all()
        for name, whole in expected.path.items()
    )
    with pytest.raises(ValueError, match="see its optimizer"):
        train(checkpoint=path, optimizer=optax.sgd(0.1))
