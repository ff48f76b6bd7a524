"""Timing rivals in turn, and measuring in a fresh process."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

import pmab_jax as pm
from experiments.common import SHORT_PERIODS, key

ROUNDS = 3
MORE_ROUNDS = 7  # for whole processes and short calls, whose times vary most
SIGMA = 0.05  # low enough that stage one finds the periods
Answer = TypeVar("Answer")
Rival = tuple[Callable[[], object], float]  # a call, and the steps or runs that it does


def instance(periods: Sequence[int] = SHORT_PERIODS) -> pm.PeriodicBandit:
    return pm.families.sinusoids(key(), periods, SIGMA)


def ours(
    policy: pm.Policy,
    horizon: int,
    runs: int,
    engine: str = "step",
    bandit: pm.Bandit | None = None,
) -> Rival:
    bandit = instance() if bandit is None else bandit
    return (
        lambda: pm.simulate(key(), bandit, policy, horizon, runs, engine=engine).regret,
        horizon * runs,
    )


def theirs(
    loop: Callable[..., object], horizon: int, runs: int, bandit: pm.PeriodicBandit | None = None
) -> Rival:
    bandit = instance() if bandit is None else bandit
    means, periods = np.asarray(bandit.means, np.float64), np.asarray(bandit.periods)
    return lambda: loop(means, periods, SIGMA, horizon, runs), horizon * runs


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def rates(*rivals: Rival, rounds: int = ROUNDS) -> list[float]:
    """Each rival's median work a second. The first round, which compiles, is left out."""
    times = [[seconds(call) for call, _ in rivals] for _ in range(rounds + 1)][1:]
    medians = map(statistics.median, zip(*times, strict=True))
    return [work / median for (_, work), median in zip(rivals, medians, strict=True)]


def peak_megabytes() -> float:
    """Of this process; on an accelerator, the device's own peak if that is larger."""
    import resource

    status = Path("/proc/self/status")
    if status.exists():  # Linux lets a child inherit its parent's ru_maxrss
        host = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(host, (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)) / 1e6


def in_fresh_process(function: Callable[..., Answer], *arguments: object) -> Answer:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
