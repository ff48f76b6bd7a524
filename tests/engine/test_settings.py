"""JAX's settings and the machine's limits, which must be obeyed and change no number."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.backends.workers import in_threads
from pmab_jax.core import machine
from tests.own import Optimist
from tests.policies.examples import EXAMPLES

pytestmark = pytest.mark.slow
KEY = jax.random.key(1)
BANDIT = pm.families.uniform_phases(KEY, (2, 3, 4), 0.2)
SERIES = np.where(np.arange(60) == 9, np.nan, np.arange(60) % 4 + np.cos(np.arange(60) ** 2) / 9)


def test_threads_see_the_callers_settings():
    def seen(*_):
        return jax.debug_nans.value, jax.default_matmul_precision.value, jax.enable_x64.value

    with jax.debug_nans(True), jax.default_matmul_precision("highest"), jax.enable_x64(True):
        assert list(in_threads(seen, range(3))) == [(True, "highest", True)] * 3


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_policy_runs_under_strict_promotion_and_debug_nans(name):
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        result = pm.simulate(KEY, BANDIT, EXAMPLES[name], 100, 2)
    assert (result.pulls.sum(axis=1) == 100).all()


def test_so_does_everything_else():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        assert pm.detect_period(SERIES).period == 4
        assert pm.estimate_period(np.arange(100) % 4, 0.1).period == 4
        assert pm.Agent(pm.EpsilonGreedy(0.0), 2, 9).select() == 0
        assert pm.identification_probability(KEY, BANDIT, 100, 2, H=9.0) < 0.01
        assert (
            pm.simulate(KEY, pm.families.harmonic(KEY, 2, 0.1), pm.TwoStage(), 99).pulls.sum() == 99
        )
        assert (
            pm.regret_gradient(KEY, BANDIT, pm.EpsilonGreedy(), 30, 64).gradient["epsilon"].value
            > 0
        )


def test_debug_nans_finds_a_users_nan():
    class Dividing(Optimist):
        def update(self, state, t, arm, reward):
            return state[0], state[1] + jnp.log(-state[0])

    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        pm.simulate(KEY, BANDIT, Dividing(), 5)


def test_a_seed_has_one_meaning_under_any_default_generator():
    def swept():
        return pm.sweep(BANDIT, pm.Uniform(), 20, 2, [{}], seed=7).reward.values[0].tolist()

    expected = swept()
    with jax.default_prng_impl("rbg"):
        assert swept() == expected
        for key in (jax.random.key(7), jax.random.PRNGKey(7), jax.random.PRNGKey(7)[:2]):
            assert pm.simulate(key, BANDIT, pm.Uniform(), 20, 2).reward.tolist() == expected
        first, second = jax.random.split(jax.random.PRNGKey(7))
        assert pm.simulate(first, BANDIT, pm.Uniform(), 20, 2).reward[0] not in (
            expected[0],
            pm.simulate(second, BANDIT, pm.Uniform(), 20, 2).reward[0],
        )


TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import pmab_jax as pm
from pmab_jax.backends.workers import in_threads
second = jax.devices()[1]
table = np.random.default_rng(0).random((40_000, 2), np.float32)
committed = pm.ReplayBandit.from_array(table, 0.1).replace(rewards=jax.device_put(table, second))
play = lambda bandit: pm.simulate(jax.random.key(0), bandit, pm.Uniform(), 50, 16).reward
assert (play(committed) == play(pm.ReplayBandit.from_array(table, 0.1))).all()
with jax.default_device(second):
    assert set(in_threads(lambda _, device: device, range(4))) == {second}
    assert play(committed).device == second
"""


def test_a_committed_table_and_a_default_device(on_cpu):
    assert subprocess.run([sys.executable, "-c", TWO_DEVICES]).returncode == 0


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "expected"),
    [
        (
            "0::/a/b",
            {
                "a/cpu.max": "150000 100000",
                "a/b/cpu.max": "max 100000",
                "a/b/memory.max": "1048576",
            },
            {},
            (2, 2**20),
        ),
        (
            "4:memory:/gone\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "4096",
                "cpu,cpuacct/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            {},
            (3, 4096),
        ),
        (
            "1:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            {"MEM_PER_NODE": "5"},
            (64, 5 * 2**20),
        ),
        ("", {}, {"CPUS_PER_TASK": "4", "MEM_PER_CPU": "10"}, (4, 40 * 2**20)),
    ],
)
def test_a_containers_or_a_jobs_limits_count(
    membership, files, slurm, expected, tmp_path, monkeypatch
):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "cores", machine.cores.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine._granted_memory.__wrapped__()) == expected


@pytest.mark.parametrize("policy", [pm.Exp3S(), pm.KLUCB()])
def test_rewards_outside_a_policys_range_are_warned_of(policy):
    high, noisy = BANDIT.replace(means=BANDIT.means * 50), BANDIT.replace(sigma=3.0)
    for bandit in (high, noisy, pm.ReplayBandit.from_array([[0.5, -2.0]] * 9)):
        with pytest.warns(UserWarning, match="set low and high"):
            pm.engine.request.prepare(bandit, policy, 9, 1)
    pm.engine.request.prepare(high, policy.replace(high=50), 9, 1)
    agent = pm.Agent(policy, 2, 9)
    agent.select()
    with pytest.warns(UserWarning, match="but got 7"):
        agent.update(7)
