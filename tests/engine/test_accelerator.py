"""An accelerator against the CPU. Where there is none, its loops are run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmab_jax as pm
from pmab_jax.backends import devices, tally
from pmab_jax.engine import batches
from pmab_jax.engine.request import prepare
from tests.own import Optimist
from tests.policies.examples import EXAMPLES

pytestmark = pytest.mark.slow
KEY = jax.random.key(2)
BANDIT = pm.families.uniform_phases(KEY, (2, 3, 4), 0.2)
MIXED = pm.families.sinusoids(KEY, [(2, 3, 4), (35, 33, 1), (7, 11, 2)], 0.2)


@pytest.fixture
def on_both(on_accelerator):
    def both(compute, unroll=2):
        own = compute()
        with on_accelerator(unroll):
            return own, compute()

    return both


def assert_alike(own, other):
    assert (own.pulls == other.pulls).all() and (own.periods == other.periods).all()
    assert np.allclose(own.curve, other.curve, rtol=1e-4, atol=1e-4)
    assert np.allclose(own.reward, other.reward, rtol=1e-4)
    assert own.arms is None or (own.arms == other.arms).all()


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_policy_steps_alike(name, on_both):
    def compute():
        return pm.simulate(KEY, BANDIT, EXAMPLES[name], 192, 2, engine="step")

    # Each unrolled step is compiled, so just one policy gets them all.
    assert_alike(*on_both(compute, devices.ACCELERATOR.unroll if name == "ucb" else 1))


@pytest.mark.parametrize(
    ("bandit", "policy", "horizon", "options"),
    [
        (MIXED, pm.TwoStage(H=0.7, max_period=7), 200_000, {"engine": "leap"}),
        (MIXED, pm.SequentialElimination(2), 9000, {"record": True}),
        (BANDIT, Optimist(), 150, {"delay": 3, "record": True}),
    ],
)
def test_so_do_leaps_records_and_delays(bandit, policy, horizon, options, on_both):
    assert_alike(*on_both(lambda: pm.simulate(KEY, bandit, policy, horizon, 6, **options)))


def test_so_does_a_policy_that_reviews_its_memory(monkeypatch, on_both):
    def compute():
        return pm.simulate(KEY, BANDIT, pm.HarmonicThompson(), 200, 6, record=True)

    # An accelerator passes over the empty rows too, which a CPU takes a minute for.
    monkeypatch.setattr("pmab_jax.policies.seasonal.pull_memory.REMEMBERED", 4096)
    jax.clear_caches()
    own, other = on_both(compute, 1)
    # The two searches for waves round differently, which can flip a near tie in a run.
    assert (own.arms == other.arms).all(axis=1).sum() >= 4 and (own.periods > 1).any()


def test_so_does_stage_one(on_both):
    def compute():
        jax.clear_caches()  # the relaxed chance makes its choices while it is traced
        grid = {"H": [0.2, 0.6], "g": [5, 8, 10]}
        swept = pm.identification_sweep(BANDIT, 100, 6, grid).missed.values
        return swept, pm.identification_probability(KEY, BANDIT, 100, 6, H=0.3, temperature=1.0)

    own, other = on_both(compute)
    jax.clear_caches()
    assert (own[0] == other[0]).all() and 0 < own[0].mean() < 1
    assert own[1] == pytest.approx(float(other[1]), rel=1e-4) and own[1] > 0


@given(st.integers(0, 10**6), st.floats(-20, 20))
def test_sums_in_whole_numbers_are_accurate_and_ignore_order(seed, exponent):
    random = np.random.default_rng(seed)
    index, values = (
        random.integers(7, size=5000),
        (random.normal(size=(5000, 2)) * 10**exponent).astype("f"),
    )
    order = random.permutation(5000)
    found = tally._in_whole_numbers(jnp.int32(index), values, 7)
    assert (found == tally._in_whole_numbers(jnp.int32(index[order]), values[order], 7)).all()
    truth = [values[index == i].sum(axis=0, dtype=float) for i in range(7)]
    assert np.allclose(found, truth, rtol=1e-6, atol=1e-6 * 10**exponent)


@pytest.mark.parametrize("policy", [pm.UCB(), pm.TwoStage()])
def test_an_export_for_cuda_gets_the_accelerators_choices(policy):
    def text(platform):
        regret = jax.jit(lambda key: pm.simulate(key, BANDIT, policy, 10**5, 512).regret)
        return jax.export.export(regret, platforms=[platform])(KEY).mlir_module()

    side_by_side = (
        "tensor<512x3x64xf32>" if isinstance(policy, pm.TwoStage) else "tensor<512x512xf32>"
    )
    cuda = text("cuda")
    assert side_by_side in cuda and side_by_side not in text("cpu")
    assert not re.search(r"stablehlo.(custom_call|outfeed|send)", cuda)


@pytest.mark.parametrize("policy", [pm.PhaseUCB((2, 3, 4)), pm.TwoStage(n=200)])
def test_a_large_device_gets_65536_pairs_of_points_and_runs(policy):
    capacity = batches.Capacity(1, devices.ACCELERATOR, 20 * 2**30)
    requests = {
        i: prepare(BANDIT.replace(sigma=0.1 + i / 999), policy, 10**8, 1024) for i in range(64)
    }
    assert [(c.width, c.size) for c in batches.cut(requests, range(1024), capacity)] == [
        (65_536,) * 2
    ]


@pytest.mark.parametrize(("runs", "sizes"), [(16, [4] * 4), (128, [32] * 4), (1024, [128] * 8)])
def test_every_core_of_a_cpu_gets_several_batches_to_leap(runs, sizes):
    requests = {0: prepare(BANDIT, pm.TwoStage(), 10**6, runs)}
    cuts = batches.cut(requests, range(runs), batches.Capacity(2, devices.CPU, 2**30))
    assert [batch.size for batch in cuts] == sizes
