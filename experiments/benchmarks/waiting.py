"""What a researcher at a keyboard waits for: first answers, few runs, and second commands."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pmab_jax as pm
from experiments.benchmarks.timing import MORE_ROUNDS, ours, rates, seconds, theirs
from experiments.common import SHORT_PERIODS, Report
from pmab_jax.protocols import Problem

START_JAX = "import jax; jax.numpy.zeros(()).block_until_ready()"
START_PANDAS = "import jax, pandas; jax.devices()"
# Prints the seconds of each call. Without an argument it stops after the first.
SCRIPT = """
import sys, time, jax, pmab_jax as pm
key = jax.random.key(0)
bandit = pm.families.sinusoids(key, (2, 3, 4, 5, 6), 0.05)
calls = [(10**6, 8), (1_100_000, 10), (1_200_000, 7), (900_000, 12), (1_400_000, 9)]
for horizon, runs in [*calls, (4 * 10**6, 8)] if sys.argv[1:] else calls[:1]:
    start = time.perf_counter()
    pm.simulate(key, bandit, pm.TwoStage(), horizon, runs).regret.block_until_ready()
    print(time.perf_counter() - start)
"""
COMMANDS = {
    "`pmab run` on a table": ("run", "table.csv"),
    "`pmab periods` on it": ("periods", "table.csv"),
}
Tables = tuple[jax.Array, jax.Array, jax.Array]


class OwnUCB(pm.Policy):
    """`PhaseUCB` as a user would first write it."""

    periods: tuple[int, ...] = pm.static()

    def init(self, problem: Problem) -> Tables:
        zeros = jnp.zeros((problem.arms, max(self.periods)))
        return zeros, zeros, jnp.asarray(problem.sigma)

    def select(self, state: Tables, t: jax.Array, key: jax.Array) -> jax.Array:
        cells = jnp.arange(len(self.periods)), t % jnp.array(self.periods)
        counts, sums = state[0][cells], state[1][cells]
        index = sums / counts + state[2] * jnp.sqrt(2 * jnp.log(t + 1.0) / counts)
        return jnp.argmax(jnp.where(counts > 0, index, jnp.inf))

    def update(self, state: Tables, t: jax.Array, arm: jax.Array, reward: jax.Array) -> Tables:
        cell = arm, t % jnp.array(self.periods)[arm]
        return state[0].at[cell].add(1), state[1].at[cell].add(reward), state[2]


def first_answers(report: Report) -> None:
    """Whole processes are timed. Cold finds an empty cache, and warm the one that cold left."""
    with tempfile.TemporaryDirectory() as folder:
        _write_table(Path(folder, "table.csv"))
        rounds = [_time_processes(folder) for _ in range(MORE_ROUNDS)]
    rows = [(name, *np.median([x[name] for x in rounds], axis=0)) for name in rounds[0]]
    report.table(["time of", "cold", "warm"], rows)


def _time_processes(folder: str) -> dict[str, list[float]]:
    def cold_and_warm(*arguments: str) -> tuple[np.ndarray, list[str]]:
        printed: list[str] = []
        with tempfile.TemporaryDirectory() as cache:
            settings = os.environ | {"PMAB_CACHE_DIR": cache, "PMAB_NO_CACHE": ""}

            def run() -> None:
                command = [sys.executable, *arguments]
                printed.append(subprocess.check_output(command, cwd=folder, env=settings).decode())

            return np.array([seconds(run), seconds(run)]), printed

    start, with_pandas = (cold_and_warm("-c", x)[0].min() for x in (START_JAX, START_PANDAS))
    script = cold_and_warm("-c", SCRIPT)[0]
    calls = np.array([x.split() for x in cold_and_warm("-c", SCRIPT, "all")[1]], float)
    rows = {
        "a script's first `TwoStage` result, in seconds": script,
        "the same, over starting JAX": script / start,
        "four more calls, over the cold first call": calls[:, 1:5].sum(axis=1) / calls[0, 0],
        "a call at four times the horizon, over it": calls[:, 5] / calls[0, 0],
    }
    for name, command in COMMANDS.items():
        times = cold_and_warm("-m", "pmab_jax", *command)[0]
        rows[f"{name}, over starting JAX and pandas"] = times / with_pandas
    return {name: list(row) for name, row in rows.items()}


def _write_table(path: Path) -> None:
    import pandas as pd

    times = pd.date_range("2031-01-01", periods=500, freq="h", name="time")
    rewards = np.random.default_rng(0).normal(np.cos(times.hour * np.pi / 12), 0.3, (3, 500))
    pd.DataFrame(rewards.T, times, list("abc")).to_csv(path)


def few_runs(report: Report) -> None:
    from experiments.benchmarks import numba_loops

    columns = []
    for runs in (1, 16, 1024):
        horizon = max(20_000, 2 * 10**6 // runs)
        *measured, numba = rates(
            ours(pm.PhaseUCB(SHORT_PERIODS), horizon, runs),
            ours(OwnUCB(SHORT_PERIODS), horizon, runs),
            theirs(numba_loops.phase_ucb, horizon, runs),
            rounds=MORE_ROUNDS,
        )
        columns.append([rate / numba for rate in measured])
    report.table(
        ["times the Numba loop", "1 run", "16 runs", "1,024 runs"],
        zip(["`PhaseUCB`", "a user's own, with `.at[].add`"], *columns, strict=True),
    )
