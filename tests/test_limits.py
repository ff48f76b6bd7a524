"""What is too large is refused at once, with its limit."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import pmab_jax as pm
from pmab_jax.core import machine
from pmab_jax.files.tables import limits
from tests.sweeps import small

KEY = jax.random.key(0)
RANGES = {"exploration": (1, 2), "sigma": (1, 2)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.families.sinusoids(KEY, [32_768] * 9, 0.1, instances=10**6), "GiB of memory"),
        (lambda: pm.families.hard(KEY, [[32_768] * 50_000] * 3, 99), "GiB of memory"),
        (lambda: pm.families.harmonic(KEY, 10**6, 0.1, instances=10**6), "GiB of memory"),
        (lambda: pm.families.common_period(KEY, 10**9, 2, 0.1), "to 1,000,000"),
        (lambda: pm.Agent(pm.UCB(), 10**7, 99, 0.1), "to 1,000,000"),
        (lambda: pm.Agent(pm.PeriodicExp4(4096), 10**5, 99), "GiB of memory"),
        (lambda: small.run({"exploration": range(10**30)}), "the most is 1,000,000"),
        (lambda: small.run([{}] * 1_000_001), "1,000,001 points; the most is 1,000,000"),
        (lambda: pm.sobol_indices(small.BANDIT, pm.UCB(), 9, 2, RANGES, samples=2**30), "samples"),
    ],
)
def test_sizes(call, message, monkeypatch):
    monkeypatch.setattr(machine, "_granted_memory", lambda: 2**34)
    with pytest.raises(ValueError, match=message):
        call()


def test_a_tables_limit_is_exact(monkeypatch, tmp_path):
    monkeypatch.setitem(limits.MOST, "rows", 50)
    frame, path = (
        pd.DataFrame(np.random.default_rng(0).random((51, 2)), columns=["a", "b"]),
        tmp_path / "table.csv",
    )
    frame[:50].to_csv(path, index=False)
    assert len(pm.read_table(path).rewards) == 50
    frame.to_csv(path, index=False)
    for source in (path, frame):
        with pytest.raises(ValueError, match="51 rows and the limit is 50"):
            pm.read_table(source)


UNDER_ULIMIT = """
import re, resource, jax, pmab_jax as pm
bandit, key = pm.PeriodicBandit.from_means([[0.1], [0.2]], 0.1), jax.random.key(0)
taken = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (taken + 2**29, resource.RLIM_INFINITY))
pm.simulate(key, bandit, pm.UCB(), 10**6, 128, record=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_the_memory_bound_counts_ulimit():
    done = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert "the process may use 0.5 GiB" in done.stderr
