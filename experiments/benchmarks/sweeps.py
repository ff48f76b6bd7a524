"""What sweeps cost beside one point, in time, compiling and memory; and killing them."""

import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pmab_jax as pm
from experiments.benchmarks.timing import (
    MORE_ROUNDS,
    Rival,
    in_fresh_process,
    instance,
    ours,
    peak_megabytes,
    rates,
    seconds,
)
from experiments.common import SHORT_PERIODS, Report, key
from pmab_jax.sweeps.storage import folder as storing

H_AND_G = {"H": np.geomspace(0.2, 4, 64), "g": np.arange(8, 40, 2)}
KILLS = 20


def sweeps(report: Report) -> None:
    bandit, paper, phased = (
        pm.families.sinusoids(key(), SHORT_PERIODS, 0.15),
        pm.TwoStage(),
        pm.PhaseUCB(SHORT_PERIODS),
    )

    def swept(*arguments: Any, stored: bool = False) -> Rival:
        def call() -> None:
            with tempfile.TemporaryDirectory() as folder:
                pm.sweep(bandit, *arguments, out=folder if stored else None, progress=False)

        return call, 1

    def identify(grid: dict[str, Any] | list[dict[str, object]]) -> Rival:
        return lambda: pm.identification_sweep(bandit, 447, 512, grid, progress=False), 1

    one, grid, stored, curve, wide, many, lone, identified = rates(
        (ours(paper, 10**6, 256, "auto", bandit)[0], 1),
        swept(paper, 10**6, 256, H_AND_G),
        swept(paper, 10**6, 256, H_AND_G, stored=True),
        (lambda: pm.regret_over_H(key(), bandit, paper, 10**6, 256), 1),
        (ours(phased, 20_000, 4096, "auto", bandit)[0], 1),
        swept(phased, 20_000, 8, {"exploration": np.linspace(0.1, 8, 512)}),
        identify([{}]),
        identify(H_AND_G),
        rounds=MORE_ROUNDS,
    )
    parts = pm.Staged(pm.PeakSearch(), pm.Tournament())
    stepped, of_parts = (
        parts.replace(player=pm.PhaseUCB()),
        {f"estimator.{k}": x for k, x in H_AND_G.items()},
    )
    whole, in_parts, one_stepped, stepped_grid = rates(
        *((ours(policy, 10**6, 1024, "auto", bandit)[0], 1) for policy in (paper, parts)),
        (ours(stepped, 10**6, 32, "auto", bandit)[0], 1),
        swept(stepped, 10**6, 32, of_parts),
    )
    rows = [
        ("TwoStage on a 64 x 16 grid of H and g, over one point", one / grid),
        ("the same with out=", one / stored),
        ("its exact curve over all H, over one point", one / curve),
        ("Staged(PeakSearch(), Tournament()) over TwoStage", whole / in_parts),
        ("the map with PhaseUCB as the player, over one point", one_stepped / stepped_grid),
        ("512 points of PhaseUCB with 8 runs, over one with 4,096", wide / many),
        ("a 64 x 16 identification sweep, over one point", lone / identified),
    ]
    report.table(["time of", "ratio"], rows)


def _from_cold(name: str, grid: dict[str, Any]) -> float:
    bandit, policy, horizon = (
        instance(),
        *{"TwoStage": (pm.TwoStage(), 10**6), "PhaseUCB": (pm.PhaseUCB(SHORT_PERIODS), 1)}[name],
    )
    return seconds(
        lambda: pm.sweep(bandit, policy, horizon, 16, grid, progress=False).regret.values
    )


def cold_starts(report: Report) -> None:
    rows = []
    for name, axis, values in (
        ("TwoStage", "n", [200, 300, 450, 600, 800, 1000, 1500, 2000]),
        ("TwoStage", "horizon", [10**5 * 2**i for i in range(8)]),
        ("PhaseUCB", "horizon", [100 * 2**i for i in range(8)]),
    ):
        one, eight = (
            in_fresh_process(_from_cold, name, {axis: some}) for some in (values[3:4], values)
        )
        rows.append((f"{name}, {axis} from {values[0]:,} to {values[-1]:,}", one, eight / one))
    report.table(["from cold", "seconds for one value", "8 values over one"], rows)


def _ten_million_runs() -> tuple[float, float]:
    grid = {"exploration": np.linspace(0.1, 4, 2500)}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        data = pm.sweep(instance(), pm.UCB(), 100, 4000, grid, out=folder, progress=False)
        assert (data.curve[-1, :, -1] == data.regret[-1]).all()
        return time.perf_counter() - start, peak_megabytes()


def large_sweep(report: Report) -> None:
    elapsed, peak = in_fresh_process(_ten_million_runs)
    report.say(f"A stored sweep of 10^7 runs, with curves: {elapsed:.0f} s, peak {peak:,.0f} MB.")
    rows = []
    for instances in (16_384, 163_840):
        with tempfile.TemporaryDirectory() as folder:
            size, *swept = in_fresh_process(_store_the_map, folder, instances)
            rows.append((f"{instances:,}", size, *swept, *in_fresh_process(_summarize, folder)))
    times = ["sweep, s", "its peak, MB", "summarize, s", "its peak, MB"]
    report.table(["the stored map's instances", "results, MB", *times], rows)


def _store_the_map(folder: str, instances: int) -> tuple[float, float, float]:
    family, start = (
        pm.families.sinusoids(key(), SHORT_PERIODS, 0.15, instances=instances),
        time.perf_counter(),
    )
    data = pm.sweep(
        family, pm.TwoStage(), 10**6, instances, H_AND_G, out=folder, progress=False, curves=False
    )
    return data.nbytes / 1e6, time.perf_counter() - start, peak_megabytes()


def _summarize(folder: str) -> tuple[float, float]:
    return seconds(lambda: pm.summarize(folder).regret.to_numpy()), peak_megabytes()


def _doomed_sweep(folder: str | None, patience: float = 0.5) -> xr.Dataset:
    storing.PATIENCE = patience
    grid = {"exploration": np.linspace(0.1, 4, 64)}
    return pm.sweep(instance(), pm.UCB(), 2000, 512, grid, out=folder, progress=False)


def kills(report: Report) -> None:
    """Each sweep writes as often as it can, and dies at a random moment after its first write."""
    expected, random, shares = _doomed_sweep(None), np.random.default_rng(0), []
    length = seconds(lambda: _doomed_sweep(None).regret.values)
    for _ in range(KILLS):
        with tempfile.TemporaryDirectory() as folder:
            victim = multiprocessing.get_context("spawn").Process(
                target=_doomed_sweep, args=(folder, 0)
            )
            victim.start()
            while victim.is_alive() and not any(Path(folder).glob("*.nc")):
                time.sleep(0.005)
            time.sleep(random.uniform(0, length))
            victim.kill()
            victim.join()
            shares.append(float(pm.open_sweep(folder).finished.mean()))
            xr.testing.assert_identical(_doomed_sweep(folder), expected)
    report.say(
        f"{KILLS} sweeps, killed with {min(shares):.0%} to {max(shares):.0%} stored, all resumed "
        f"to the identical result."
    )
