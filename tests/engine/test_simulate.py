import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm

KEY = jax.random.key(4)
BANDIT = pm.families.sinusoids(KEY, (2, 3, 4), 0.1)
TWO_STAGE, HORIZON = pm.TwoStage(H=1.0, max_period=4), 20_000


def numbers(result, runs=slice(None)):
    return result.regret[runs], result.reward[runs], result.curve[runs], result.periods[runs]


@pytest.mark.parametrize(
    ("policy", "horizon"),
    [(TWO_STAGE, HORIZON), (pm.PhaseUCB((2, 3, 4)), 500), (pm.SeasonalThompson(32), 300)],
)
@pytest.mark.quick_cases(0)
def test_a_run_depends_on_the_key_and_its_number_alone(policy, horizon, monkeypatch):
    many = pm.simulate(KEY, BANDIT, policy, horizon, 300)
    assert len(np.unique(many.reward)) > 280
    chex.assert_trees_all_equal(
        numbers(pm.simulate(KEY, BANDIT, policy, horizon)), numbers(many, slice(1))
    )
    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 50)
    chex.assert_trees_all_equal(
        numbers(pm.simulate(KEY, BANDIT, policy, horizon, 99)), numbers(many, slice(99))
    )


@pytest.mark.slow
def test_policies_meet_the_same_noise():
    twins = pm.PeriodicBandit.from_means([[0.5, 0.1]] * 3, 1.0)
    policies = (pm.Uniform(), pm.TwoStage(periods=(2, 2, 2)))
    first, second = (pm.simulate(KEY, twins, p, 500, 8, engine="step").reward for p in policies)
    assert np.allclose(first, second, atol=1e-3) and first.std() > 5


@pytest.mark.slow
def test_inside_jit_and_vmap_with_one_trace_and_nan_for_the_invalid():
    traces = []

    @jax.jit
    @jax.vmap
    def regret(H):
        traces.append(H)
        return pm.simulate(KEY, BANDIT, TWO_STAGE.replace(H=H), HORIZON, 3).regret

    regret(jnp.array([3.0, 4.0, 5.0]))
    low, high, invalid = regret(jnp.array([1.0, 9.0, -1.0]))
    assert len(traces) == 1 and np.isnan(invalid).all() and (high > 2 * low).all()
    assert np.allclose(low, pm.simulate(KEY, BANDIT, TWO_STAGE, HORIZON, 3).regret, rtol=1e-5)


def test_plain_calls_compile_once_for_many_values(compilations):
    for H, g, sigma, runs in [
        (1, 8, 0.1, 1),
        (2.5, 4, 0.2, 50),
        (np.float32(3), jnp.int32(20), 0, 7),
    ]:
        pm.simulate(KEY, BANDIT, pm.TwoStage(g=g, H=H, sigma=sigma, max_period=4), 9999, runs)
    assert compilations.count("jit(_estimate)") == 1 >= compilations.count("jit(_play)")


@pytest.mark.parametrize(("policy", "horizon"), [(TWO_STAGE, HORIZON), (pm.UCB(), 300)])
@pytest.mark.quick_cases(1)
def test_a_batch_plays_each_instance_as_it_would_be_played_alone(policy, horizon):
    other = pm.families.sinusoids(KEY, (4, 1, 3), 0.3)
    together = pm.simulate(KEY, pm.PeriodicBandit.stack([BANDIT, other]), policy, horizon, 4)
    for i, bandit in enumerate((BANDIT, other)):
        alone = pm.simulate(KEY, bandit, policy, horizon, 4)
        chex.assert_trees_all_close(
            numbers(together, slice(i, 4, 2)), numbers(alone, slice(i, 4, 2)), rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.computes_much
def test_sums_stay_accurate_at_a_horizon_of_ten_to_the_eight():
    bandit, horizon = pm.PeriodicBandit.from_means([[0.1, 0.3], [0.4]], 0.0), 10**8

    class First(pm.Uniform):
        def select(self, state, t, key):
            return 0 * state

    for policy in (First(), pm.SequentialElimination(2, sigma=1e6)):
        result = jax.jit(lambda p=policy: pm.simulate(KEY, bandit, p, horizon, engine="step"))()
        assert result.regret + result.reward == pytest.approx(0.4 * horizon, rel=1e-5)
        if isinstance(policy, First):
            assert np.allclose(result.curve[0], 0.2 * result.epochs, rtol=1e-5)


@pytest.mark.parametrize("policy", [pm.TwoStage(n=50), pm.UCB()])
@pytest.mark.quick_cases(1)
def test_memory_does_not_grow_with_the_horizon(policy):
    def largest_array(horizon):
        text = str(
            jax.make_jaxpr(lambda: pm.simulate(KEY, BANDIT, policy, horizon, 4, engine="step"))()
        )
        shapes = re.findall(r"[fiuc]\d+\[([\d,]+)\]", text)
        return max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes)

    assert largest_array(2 * 10**9) == largest_array(10**6) < 20_000


@pytest.mark.parametrize(
    ("cycles", "sigma", "horizon"), [([[0.3]], 1, 1), ([[-5.0], [70.0]], 0, 250)]
)
@pytest.mark.slow
def test_edge_cases_run(cycles, sigma, horizon):
    result = pm.simulate(KEY, pm.PeriodicBandit.from_means(cycles, sigma), pm.TwoStage(), horizon)
    assert result.epochs[-1] == horizon and np.isfinite(result.reward).all()
    assert 0 <= result.regret[0] <= 75 * 11 * (len(cycles) - 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy": pm.TwoStage(n=400)}, r"nK = .* more than the horizon.*n <= 333"),
        ({"policy": pm.TwoStage(n=300, g=2)}, r"pi \* U2"),
        ({"bandit": pm.ReplayBandit.from_array(np.ones((9, 2)))}, "past the table's end"),
        ({"horizon": 2 * 10**9, "runs": 1000, "record": True}, "GiB of memory.*record=True"),
        ({"policy": pm.SlidingWindowUCB(2 * 10**9), "runs": 10**9}, "GiB of memory"),
        ({"horizon": 3 * 10**9}, "horizon must be"),
        ({"horizon": 10.5}, "horizon must be"),
        ({"runs": 0}, "runs must be"),
        ({"key": 0}, "jax.random.key"),
        ({"engine": "lep"}, "Did you mean 'leap'"),
        ({"bandit": jax.tree.map(lambda x: -x, BANDIT)}, "cycle_lengths must be"),
        ({"bandit": pm.PeriodicBandit.stack([BANDIT] * 2)}, "multiple of 2"),
    ],
)
def test_bad_requests_fail_before_compiling(changes, message, compilations):
    request = {"key": KEY, "bandit": BANDIT, "policy": pm.TwoStage(), "horizon": 1000}
    with pytest.raises(ValueError, match=message):
        pm.simulate(**request | changes)
    assert compilations == []


def test_an_arm_that_does_not_exist_gives_nan():
    class Lost(pm.Uniform):
        def select(self, state, t, key):
            return state

    assert np.isnan(pm.simulate(KEY, BANDIT, Lost(), 5).regret).all()


SCRIPT = """
import gc, sys, jax, jax._src.xla_bridge as bridge
settings = dict(jax.config.values)
import pmab_jax as pm
assert not bridge.backends_are_initialized() and settings.items() <= jax.config.values.items()
assert not {"pandas", "matplotlib", "xarray"} & set(sys.modules) and gc.isenabled()
bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.7, 0.4]], 0.3)
print(jax.local_device_count())
for policy in (pm.UCB(), pm.SequentialElimination(6)):
    print(pm.simulate(jax.random.key(0), bandit, policy, 5000, 20).reward.tolist())
"""


@pytest.mark.slow
def test_two_devices_and_64_bit_mode_agree_with_one_device_and_import_is_inert():
    def lines(**settings):
        environment = os.environ | {"JAX_PLATFORMS": "cpu"} | settings
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment).splitlines()

    one, two = lines(), lines(JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1")
    assert (one[0], two[0]) == (b"1", b"2") and one[1:] == two[1:]
