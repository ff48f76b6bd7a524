"""Agents, and reading tables."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import pmab_jax as pm
from experiments.benchmarks.timing import SIGMA, in_fresh_process, peak_megabytes, rates, seconds
from experiments.common import SHORT_PERIODS, Report


def agents(report: Report) -> None:
    def thousand_steps(agent: pm.Agent) -> None:
        for _ in range(1000):
            agent.update(0.1 * agent.select())

    policies = (
        pm.UCB(),
        pm.PhaseUCB(SHORT_PERIODS),
        pm.Thompson(),
        pm.KLUCB(),
        pm.SlidingWindowUCB(),
        pm.SeasonalThompson(),
        pm.HarmonicThompson((24, 168)),
    )
    measured = rates(
        *((functools.partial(thousand_steps, pm.Agent(p, 5, 10**6, SIGMA)), 1000) for p in policies)
    )
    report.table(
        ["Agent", "microseconds a step"],
        [(type(p).__name__, 1e6 / x) for p, x in zip(policies, measured, strict=True)],
    )
    agent, random = (
        pm.Agent(pm.PhaseThompson((168,) * 5), 5, 10**6, SIGMA),
        np.random.default_rng(0),
    )
    log = random.integers(10**5, size=10**6), random.integers(5, size=10**6), random.random(10**6)
    warm = seconds(lambda: agent.observe(*log))
    [requests] = rates((lambda: [agent.choose(10**5) for _ in range(1000)], 1000))
    report.say(
        f"PhaseThompson: 10^6 rows observed in {warm:.1f} s with compiling; {1e6 / requests:.0f} "
        f"us a choose."
    )


def _read(read: Callable[[Path], object], path: Path) -> tuple[float, float, float]:
    import pandas as pd

    read(path)
    peak = peak_megabytes()
    ours, plain = rates((lambda: read(path), 1), (lambda: pd.read_csv(path), 1), rounds=5)
    return 1 / ours, plain / ours, peak


def tables(report: Report) -> None:
    import pyarrow as pa
    from pyarrow import csv

    rows, random = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for read, count in ((pm.read_table, 10**6), (pm.read_table, 10**7), (pm.read_log, 10**6)):
            first, second = random.random((2, count)).round(4)
            columns = {"a": first, "b": second}
            if read is pm.read_log:
                columns = {"arm": np.where(first < 0.5, "east", "west"), "reward": second}
            times = np.datetime64("2000-01-01", "s") + np.arange(count) * np.timedelta64(60, "s")
            csv.write_csv(pa.table({"time": times, **columns}), path := Path(folder, "rows.csv"))
            rows.append((f"{read.__name__}, {count:,}", *in_fresh_process(_read, read, path)))
    report.table(["rows", "seconds", "times pandas.read_csv", "peak MB"], rows)
