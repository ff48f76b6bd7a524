"""Run as a script, so that its classes live in `__main__` and Dask must send them by value."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from dask.distributed import Client, LocalCluster

import pmab_jax as pm
from pmab_jax.sweeps import executors


class Optimist(pm.Policy):
    period: int = pm.static(6)
    hope: float = 2.0

    def init(self, problem):
        counts = jnp.ones((self.period, problem.arms))
        return counts, self.hope * counts

    def select(self, state, t, key):
        return jnp.argmax(state[1][t % self.period] / state[0][t % self.period])

    def update(self, state, t, arm, reward):
        cell = t % self.period, arm
        return state[0].at[cell].add(1), state[1].at[cell].add(reward)


class Tilted(pm.Bandit):
    table: np.ndarray
    tilt: float = 0.0

    def mean(self, t):
        return jnp.asarray(self.table)[t] + self.tilt * jnp.arange(2)


def kill_midway(victim, folder, files_at_death):
    deadline = time.monotonic() + 120
    while not any(folder.glob("*.nc")) and time.monotonic() < deadline:
        time.sleep(0.002)
    os.kill(victim, signal.SIGKILL)
    files_at_death.append(len(list(folder.glob("*.nc"))))


def main(folder):
    bandit = Tilted(0.1, np.resize(np.float32([[0.9, 0.2], [0.1, 0.8]]), (100_000, 2)))
    call = (bandit, Optimist(), 50_000, 8, {"hope": [0.0, 2.0, 50.0], "bandit.tilt": [0.0, 0.1]})
    sent, leave = [], executors._leave_with
    executors._leave_with = lambda client, payload: (
        sent.append(len(payload)) or leave(client, payload)
    )
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        files_at_death = []
        killer = threading.Thread(
            target=kill_midway, args=(cluster.workers[0].pid, folder, files_at_death)
        )
        killer.start()
        remote = pm.sweep(*call, executor=client, out=folder)
        killer.join()
        batch = pm.stack([Tilted(x, bandit.table[:50]) for x in (0.1, 0.2)]), pm.UCB(), 50, 2, {}
        xr.testing.assert_identical(pm.sweep(*batch, executor=client), pm.sweep(*batch))
    xr.testing.assert_identical(remote, pm.sweep(*call))
    assert len(np.unique(remote.regret.mean("run"))) == 6
    assert 0 < files_at_death[0] < len(list(folder.glob("*.nc")))
    assert sum(size > bandit.table.nbytes for size in sent) == 1


if __name__ == "__main__":
    main(Path(sys.argv[1]))
