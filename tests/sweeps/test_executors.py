import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.engine.batches import Capacity, cut
from pmab_jax.engine.request import prepare
from pmab_jax.sweeps import executors
from pmab_jax.sweeps.payloads import Packer, unpack
from tests.own import Optimist
from tests.released import own
from tests.sweeps import small


@pytest.mark.slow
@pytest.mark.computes_much
def test_a_scripts_own_classes_through_a_dask_cluster_that_loses_a_worker(tmp_path):
    pytest.importorskip("dask.distributed")
    script = Path(__file__).with_name("from_main.py")
    done = subprocess.run([sys.executable, script, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_any_executor_gives_the_same_result():
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(small.run(executor=pool), small.run())


class Pessimist(Optimist):
    def select(self, state, t, key):
        return 1 - super().select(state, t, key)


class Wider(Optimist):
    width: float = 1.0


# As a worker with another version of the module would have them.
Pessimist.__name__ = Pessimist.__qualname__ = Wider.__name__ = "Optimist"


@pytest.mark.parametrize(
    ("arrives", "message"), [(Wider, "fields of Optimist"), (Pessimist, "code of Optimist")]
)
def test_a_worker_proves_that_it_received_what_was_sent(arrives, message):
    batches = cut({0: prepare(small.BANDIT, Optimist(hope=5.0), 50, 2)}, range(2), Capacity.here())
    job, payloads = Packer(bytes).pack(batches)
    assert unpack(job, payloads)[0].requests[0].policy == Optimist(hope=5.0)
    spoilt = [cloudpickle.dumps(arrives) if b"Optimist" in x else x for x in payloads]
    with pytest.raises(ValueError, match=message):
        unpack(job, spoilt)


class Unpickling(ThreadPoolExecutor):
    """Its worker passes for another process."""

    def submit(self, task, *payloads):
        if task is executors._introduce:
            return super().submit(lambda: (task(*payloads)[0], "another process"))
        return super().submit(task, *payloads)


def test_what_cannot_be_pickled_is_refused_only_for_another_process():
    lock = threading.Lock()
    policy = own.Tabled(own.weights(6), lambda scores: scores if lock else None)
    with ThreadPoolExecutor(1) as pool:
        assert pm.sweep(own.BANDIT, policy, 150, 2, [{}], executor=pool).finished.all()
    with Unpickling(1) as pool, pytest.raises(ValueError, match="cannot be sent to a worker"):
        pm.sweep(own.BANDIT, policy, 150, 2, [{}], executor=pool)
