"""Speed, compile time and memory: python -m experiments.benchmarks [SECTION ...].

Rivals are timed in turn, several times over, in one process, and medians are compared. Compile
time and peak memory come from a fresh process for each case.
"""

import argparse
import functools
import importlib.util
import multiprocessing
import os
import platform
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import pmab_jax as pm
from experiments.benchmarks import plain_jax
from experiments.common import SHORT_PERIODS, Report, key

ROUNDS = 3
SIGMA = 0.05  # low enough that stage one finds the periods
Rival = tuple[Callable[[], Any], float]  # a call, and the steps or runs that it does


def instance(periods: Any = SHORT_PERIODS) -> pm.PeriodicBandit:
    return pm.families.sinusoids(key(), periods, SIGMA)


def ours(
    policy: pm.Policy, horizon: int, runs: int, engine: str = "step", bandit: Any = None
) -> Rival:
    bandit = instance() if bandit is None else bandit
    return (
        lambda: pm.simulate(key(), bandit, policy, horizon, runs, engine=engine).regret,
        horizon * runs,
    )


def theirs(loop: Callable[..., Any], horizon: int, runs: int, bandit: Any = None) -> Rival:
    bandit = instance() if bandit is None else bandit
    means, periods = np.asarray(bandit.means, np.float64), np.asarray(bandit.periods)
    return lambda: loop(means, periods, SIGMA, horizon, runs), horizon * runs


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def rates(*rivals: Rival, rounds: int = ROUNDS) -> list[float]:
    """Each rival's median work a second. The first round, which compiles, is left out."""
    times = [[seconds(call) for call, _ in rivals] for _ in range(rounds + 1)][1:]
    medians = map(statistics.median, zip(*times, strict=True))
    return [work / median for (_, work), median in zip(rivals, medians, strict=True)]


def speed(report: Report) -> None:
    from experiments.benchmarks import numba_loops, numba_seasonal

    two_stage, phase_ucb = pm.TwoStage(), pm.PhaseUCB(SHORT_PERIODS)
    step, leap, far_leap, numba, longer_numba, plain = rates(
        ours(two_stage, 10**5, 1024),
        ours(two_stage, 10**6, 1024, "leap"),
        ours(two_stage, 10**8, 128, "leap"),
        theirs(numba_loops.two_stage, 10**5, 32),
        theirs(numba_loops.two_stage, 10**6, 4),
        theirs(plain_jax.two_stage, 10**5, 4),
    )
    ucb, ucb_numba, ucb_plain, seasonal, seasonal_numba = rates(
        ours(phase_ucb, 20_000, 4096),
        theirs(numba_loops.phase_ucb, 20_000, 1024),
        theirs(plain_jax.phase_ucb, 20_000, 512),
        ours(pm.SeasonalThompson(), 5000, 512),
        theirs(numba_seasonal.seasonal_thompson, 5000, 128),
    )
    rows = [
        ("TwoStage, step, T = 10^5", step, numba, plain),
        ("TwoStage, leap, T = 10^6", leap, longer_numba, None),
        ("TwoStage, leap, T = 10^8", far_leap, longer_numba, None),
        ("PhaseUCB, T = 2 x 10^4", ucb, ucb_numba, ucb_plain),
        ("SeasonalThompson, T = 5,000", seasonal, seasonal_numba, None),
    ]
    report.table(
        ["millions of steps a second", "pmab-jax", "Numba", "times Numba", "vmap + scan"],
        [(name, a / 1e6, b / 1e6, a / b, c / 1e6 if c else "") for name, a, b, c in rows],
    )


def libraries(report: Report) -> None:
    means = [0.1, 0.3, 0.5, 0.7, 0.9]
    stationary = pm.PeriodicBandit.from_means([[mean] for mean in means], 1.0)
    rivals = {"pmab-jax": ours(pm.UCB(), 10_000, 4096, bandit=stationary)}
    for name, play, runs in (("river", _river_ucb, 2), ("pymab", _pymab_ucb, 32)):
        if importlib.util.find_spec(name):
            rivals[name] = (functools.partial(play, means, 10_000, runs), 10_000 * runs)
    measured = rates(*rivals.values(), rounds=3)
    report.table(
        ["UCB", "millions of steps a second"],
        [(n, x / 1e6) for n, x in zip(rivals, measured, strict=True)],
    )


def _river_ucb(means: list[float], horizon: int, runs: int) -> None:
    from river import bandit

    arms: Any = list(range(len(means)))
    for noise in np.random.default_rng(0).standard_normal((runs, horizon)).tolist():
        policy = bandit.UCB(delta=1.0, seed=0)
        for draw in noise:
            arm: Any = policy.pull(arms)
            policy.update(arm, means[arm] + draw)


def _pymab_ucb(means: list[float], horizon: int, runs: int) -> None:
    import pymab
    from pymab.policies import UCBPolicy

    environment = pymab.BanditEnvironment(means=np.array(means))
    config = pymab.ExperimentConfig(horizon=horizon, n_replicates=runs, seed=0)
    policies: Any = {"ucb": UCBPolicy(n_arms=len(means))}
    pymab.Experiment(environment=environment, policies=policies, config=config).run()


class Case(NamedTuple):
    name: str
    periods: tuple[int, ...]
    horizon: int
    runs: int
    engine: str = "step"


def peak_megabytes() -> float:
    """Of this process; on an accelerator, the device's own peak if that is larger."""
    import resource

    status = Path("/proc/self/status")
    if status.exists():  # Linux lets a child inherit its parent's ru_maxrss
        host = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(host, (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)) / 1e6


def _measure_case(case: Case) -> tuple[float, float, float]:
    bandit = instance(case.periods)
    lone, _ = ours(pm.TwoStage(), case.horizon, 1, case.engine, bandit)
    compiling = seconds(lone) - seconds(lone)
    call, steps = ours(pm.TwoStage(), case.horizon, case.runs, case.engine, bandit)
    if jax.default_backend() != "cpu":  # there a chunk's width follows the number of runs
        compiling = seconds(call) - seconds(call)
    return steps / seconds(call) / 1e6, compiling, peak_megabytes()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def scaling(report: Report) -> None:
    from experiments.benchmarks import numba_loops

    rows = []
    for engine, horizon, runs in (("step", 10**5, 1024), ("leap", 10**6, 128)):
        base = Case("base", SHORT_PERIODS, horizon, runs, engine)
        for case in (
            base,
            base._replace(name="10 x runs", runs=10 * runs),
            base._replace(name="10 x arms", periods=10 * SHORT_PERIODS, runs=runs // 8),
            base._replace(
                name="10 x periods", periods=tuple(10 * p for p in SHORT_PERIODS), runs=runs // 8
            ),
            base._replace(name="10 x horizon", horizon=10 * horizon, runs=runs // 8),
        ):
            beside: list[Any] = ["", ""]
            if engine == "step" and case.name != "10 x runs":
                loops = (numba_loops.two_stage, plain_jax.two_stage)
                rivals = [
                    theirs(
                        loop,
                        case.horizon,
                        2 if len(case.periods) > 5 or case.horizon > horizon else 8,
                        instance(case.periods),
                    )
                    for loop in loops
                ]
                beside = [rate / 1e6 for rate in rates(*rivals, rounds=1)]
            rows.append(
                (
                    f"{engine}, {case.name}",
                    case.runs,
                    *in_fresh_process(_measure_case, case),
                    *beside,
                )
            )
    far = Case("leap, T = 10^9", SHORT_PERIODS, 10**9, 1000, "leap")
    rows.append((far.name, far.runs, *in_fresh_process(_measure_case, far), "", ""))
    report.table(
        ["TwoStage", "runs", "million steps/s", "compile s", "peak MB", "Numba", "vmap + scan"],
        rows,
    )


def hard_periods(report: Report) -> None:
    primes = (7, 11, 13, 17, 19)
    oracle, rows = pm.TwoStage(periods=primes), []
    for horizon, runs in ((10**5, 32), (10**7, 2)):
        auto, step = rates(
            *(ours(oracle, horizon, runs, e, instance(primes)) for e in ("auto", "step")), rounds=3
        )
        rows.append((f"periods {primes}, T = {horizon:,}: auto over step", step / auto))
    # The odd instance has the joint period that a spurious estimate would give.
    usual, odd = instance(), instance((7, 3, 4, 5, 6))
    usual = usual.replace(means=np.pad(usual.means, ((0, 0), (0, 1))))
    batches = (pm.PeriodicBandit.stack([first] + [usual] * 511) for first in (usual, odd))
    even, mixed = rates(*(ours(pm.TwoStage(), 10**6, 512, "leap", batch) for batch in batches))
    rows.append(("512 runs with one odd period over 512 without", even / mixed))
    report.table(["time of", "ratio"], rows)


def _million_runs() -> tuple[float, float]:
    grid = {"exploration": np.linspace(0.1, 4, 250)}
    with tempfile.TemporaryDirectory() as folder:
        elapsed = seconds(lambda: pm.sweep(instance(), pm.UCB(), 200, 4000, grid, out=folder))
    return elapsed, peak_megabytes()


def sweeps(report: Report) -> None:
    bandit, heights = instance(), np.linspace(0.5, 3, 16)

    def stored() -> None:
        with tempfile.TemporaryDirectory() as folder:
            pm.sweep(bandit, pm.TwoStage(), 10**6, 128, {"H": heights}, out=folder, progress=False)

    def identify(H: Any, g: Any) -> Rival:
        return lambda: pm.identification_sweep(
            bandit, 447, 512, {"H": H, "g": g}, progress=False
        ), 1

    bare, swept, on_disk, one, grid = rates(
        (lambda: [pm.simulate(key(), bandit, pm.TwoStage(H=H), 10**6, 128) for H in heights], 1),
        (lambda: pm.sweep(bandit, pm.TwoStage(), 10**6, 128, {"H": heights}, progress=False), 1),
        (stored, 1),
        identify([2.66], [22]),
        identify(np.linspace(0.05, 4, 64), np.arange(4, 52, 3)),
        rounds=3,
    )
    rows = [
        ("a sweep over the bare simulations", bare / swept),
        ("the same with out=", bare / on_disk),
        ("a 64 x 16 identification sweep over one point", one / grid),
    ]
    report.table(["time of", "ratio"], rows)
    report.say(
        "A stored sweep of 10^6 runs: {:.0f} s, peak {:,.0f} MB.".format(
            *in_fresh_process(_million_runs)
        )
    )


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
    )
    measured = rates(
        *((functools.partial(thousand_steps, pm.Agent(p, 5, 10**6, SIGMA)), 1000) for p in policies)
    )
    report.table(
        ["Agent", "microseconds a step"],
        [(type(p).__name__, 1e6 / x) for p, x in zip(policies, measured, strict=True)],
    )


def _read(path: Path) -> tuple[float, float]:
    return seconds(lambda: pm.read_table(path)), peak_megabytes()


def tables(report: Report) -> None:
    import pyarrow as pa
    from pyarrow import csv

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**6, 10**7):
            path, rewards = (
                Path(folder, "table.csv"),
                np.random.default_rng(0).random((2, count)).round(4),
            )
            times = np.datetime64("2000-01-01", "s") + np.arange(count) * np.timedelta64(60, "s")
            csv.write_csv(pa.table({"time": times, "a": rewards[0], "b": rewards[1]}), path)
            rows.append((f"{count:,}", *in_fresh_process(_read, path)))
    report.table(["read_table, rows", "seconds", "peak MB"], rows)


SECTIONS = {
    f.__name__: f for f in (speed, libraries, scaling, hard_periods, sweeps, agents, tables)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    # The fresh processes must find room on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    report = Report(Path())
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    report.say(
        f"Device: {devices}; {os.cpu_count()} cores; "
        f"Python {platform.python_version()}; JAX {jax.__version__}."
    )
    for name in chosen:
        SECTIONS[name](report)


if __name__ == "__main__":
    main()
