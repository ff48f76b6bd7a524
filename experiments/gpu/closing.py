"""The report's last part: the package's main jobs from start to finish, as a user runs them."""

import os
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import pmab_jax as pm
from experiments.gpu.internals import RESULT_SUFFIX
from experiments.gpu.jobs import H_AND_G, TINY_RUNS, Map
from experiments.gpu.parts import Finding, Part, Row
from experiments.gpu.processes import ON_CPU, Lane, ProcessEndedError

INSTANCES = 16_384
GROWN = H_AND_G | {"g": np.append(H_AND_G["g"], [38, 40, 42, 44])}


def closing(options: Namespace) -> Part:
    """`pmab run` on a table; then the map, whole, killed, resumed, and grown on the CPU."""
    instances = options.instances or (TINY_RUNS if options.any_device else INSTANCES)
    job, folder = Map(horizon=10**6, runs=instances), options.scratch / "map"
    regrets: dict[str, np.ndarray] = {}

    def run_table(lane: Lane) -> Finding:
        table = options.table or _write_table(options.scratch, 4 if options.any_device else 365)
        plot = options.out / "regret.png"
        printed, fault = lane.python("-m", "pmab_jax", "run", str(table), "--plot", str(plot))
        return Finding([table.name], fault, printed)

    def whole(lane: Lane) -> Finding:
        with lane.fresh() as worker:
            found = regrets["whole"] = worker(_sweep, job, H_AND_G, None)
        means = found.mean(axis=-1, dtype=float)
        row, column = np.unravel_index(means.argmin(), means.shape)
        H, g = H_AND_G["H"][row], H_AND_G["g"][column]
        said = f"{instances:,} instances; least regret {means.min():,.0f}, at H = {H:.3g}, g = {g}"
        return Finding([said], "" if np.isfinite(found).all() else "some results are not finite")

    def killed(lane: Lane) -> Finding:
        try:
            with lane.fresh() as worker:
                worker(_sweep_until_killed, job, folder)
        except ProcessEndedError as end:
            share = lane.cpu(_share_stored, folder)
            is_midway = str(end) == f"exit status {-signal.SIGKILL}" and 0 < share < 1
            return Finding([f"{share:.1%} stored"], "" if is_midway else f"it ended with {end}")
        return Finding(fault="it wrote only once, so it could not be killed midway")

    def resumed(lane: Lane) -> Finding:
        if not folder.exists():
            return Finding(fault="there is nothing to resume")
        with lane.fresh() as worker:
            regrets["resumed"] = worker(_sweep, job, H_AND_G, folder)
        share = (regrets["resumed"] == regrets["whole"]).mean()
        return Finding([f"{share:.4%} as in the whole map"], "" if share == 1 else "they differ")

    def grown(lane: Lane) -> Finding:
        before = regrets["resumed"]
        with lane.fresh(**ON_CPU) as worker:
            found = worker(_sweep, job, GROWN, folder)
        is_right = np.array_equal(found[:, : before.shape[1]], before) and np.isfinite(found).all()
        fault = "" if is_right else "old results changed, or new ones are missing"
        return Finding([f"{len(GROWN['H'])} x {len(GROWN['g'])} points"], fault)

    rows = [
        _timed("pmab run", run_table),
        _timed("the map, whole", whole),
        _timed("the map, killed", killed),
        _timed("the map, resumed", resumed),
        _timed("the map, grown on the CPU", grown),
    ]
    return Part(["seconds, with starting", "result"], rows, "", is_timed=True)


def _timed(name: str, step: Callable[[Lane], Finding]) -> Row:
    def measure(lane: Lane) -> Finding:
        start = time.perf_counter()
        found = step(lane)
        return found._replace(cells=[f"{time.perf_counter() - start:.3g}", *(found.cells or [""])])

    return Row(name, measure)


def _write_table(folder: Path, days: int) -> Path:
    """Three arms by the hour, which peak at different times of day."""
    hours = np.arange(24 * days)
    means = 2 + np.cos(2 * np.pi * (hours[:, None] - [8, 13, 20]) / 24)
    times = pd.Timestamp("2030-01-01") + pd.to_timedelta(hours, "h")
    rewards = np.random.default_rng(0).normal(means, 0.5)
    table = pd.DataFrame(rewards, times.rename("time"), ["morning", "noon", "evening"])
    table.to_csv(folder / "hourly.csv")
    return folder / "hourly.csv"


def _sweep(job: Map, grid: dict[str, np.ndarray], folder: Path | None) -> np.ndarray:
    return job.sweep()(grid, out=folder).regret.transpose("H", "g", "run").values


def _sweep_until_killed(job: Map, folder: Path) -> None:
    """It dies as it is about to store its second file of results, however fast the device is."""

    def watch(event: str, arguments: tuple[object, ...]) -> None:
        is_storing = event == "os.rename" and str(arguments[1]).endswith(RESULT_SUFFIX)
        if is_storing and any(folder.glob(f"[!.]*{RESULT_SUFFIX}")):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    _sweep(job, H_AND_G, folder)


def _share_stored(folder: Path) -> float:
    return float(pm.open_sweep(folder).finished.mean())
