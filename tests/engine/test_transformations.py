"""The entry points inside JAX's transformations."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm

KEY = jax.random.key(0)
BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize(
    "entry", ["step", "beta", "leap", "expected", "score", "differences", "data parallel"]
)
def test_every_transformation_on_two_devices(entry):
    script = Path(__file__).with_name("transformations.py")
    done = subprocess.run([sys.executable, script, entry], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
@pytest.mark.parametrize("policy", [pm.PhaseThompson((2, 3)), pm.TwoStage(20, max_period=3)])
def test_nested_vmaps_give_each_plain_call(policy):
    def curves(key, sigma):
        return pm.simulate(key, BANDIT.replace(sigma=sigma), policy, 300, 3).curve

    keys, sigmas = jax.random.split(KEY), jnp.array([0.1, 0.3, 0.5])
    table = jax.vmap(jax.vmap(curves, (None, 0)), (0, None))(keys, sigmas)
    expected = [[curves(key, sigma) for sigma in sigmas] for key in keys]
    np.testing.assert_allclose(table, expected, rtol=1e-5)


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_the_gradient_in_a_captured_value_is_refused(transform):
    def regret(hope):
        class Hopeful(pm.IndexPolicy):
            def index(self, arm, t):
                return arm.mean + hope / jnp.sqrt(arm.count)

        return pm.expected_regret(KEY, BANDIT, Hopeful(), 20, 4)

    with pytest.raises(ValueError, match="make it a field"):
        transform(regret)(1.0)


def test_equal_bandits_and_policies_compare_equal():
    same = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.2)
    assert same == BANDIT and same != BANDIT.replace(sigma=0.3) and same != pm.UCB()
    assert same != pm.PeriodicBandit.from_means([[0.9, 0.1]] * 3, 0.2)
    assert pm.stack([same, same]) == pm.stack([BANDIT, BANDIT]) != BANDIT
    assert pm.PhaseUCB((2, 3)) == pm.PhaseUCB((2, 3)) != pm.PhaseUCB((2, 4))
