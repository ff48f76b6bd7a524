"""Steps a second against plain loops and other libraries, and at larger sizes."""

import functools
import importlib.util
from typing import NamedTuple

import jax
import numpy as np

import pmab_jax as pm
from experiments.benchmarks import plain_jax
from experiments.benchmarks.timing import (
    MORE_ROUNDS,
    SIGMA,
    in_fresh_process,
    instance,
    ours,
    peak_megabytes,
    rates,
    seconds,
    theirs,
)
from experiments.common import SHORT_PERIODS, Report, key
from pmab_jax.backends import devices


def speed(report: Report) -> None:
    from experiments.benchmarks import numba_harmonic, numba_loops, numba_seasonal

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
    told = pm.HarmonicThompson((24, 168))
    harmonic, harmonic_numba, learning = rates(
        ours(told, 1000, 256),
        theirs(numba_harmonic.harmonic_thompson, 1000, 256),
        ours(pm.HarmonicThompson(), 5000, 8),
        rounds=MORE_ROUNDS,
    )
    narrow, narrow_seasonal = rates(
        *(ours(x, 24_000, 8, bandit=instance((24, 168))) for x in (told, pm.SeasonalThompson(168)))
    )
    rows = [
        ("TwoStage, step, T = 10^5", step, numba, plain),
        ("TwoStage, leap, T = 10^6", leap, longer_numba, None),
        ("TwoStage, leap, T = 10^8", far_leap, longer_numba, None),
        ("PhaseUCB, T = 2 x 10^4", ucb, ucb_numba, ucb_plain),
        ("SeasonalThompson, T = 5,000", seasonal, seasonal_numba, None),
        ("HarmonicThompson((24, 168))", harmonic, harmonic_numba, None),
    ]
    report.table(
        ["millions of steps a second", "pmab-jax", "Numba", "times Numba", "vmap + scan"],
        [(name, a / 1e6, b / 1e6, a / b, c / 1e6 if c else "") for name, a, b, c in rows],
    )
    report.say(
        f"HarmonicThompson() makes {learning / 1e6:.3f} million steps a second. On 8 runs of two "
        f"arms, HarmonicThompson((24, 168)) takes {narrow_seasonal / narrow:.2f} times as long as "
        "SeasonalThompson(168)."
    )
    horizons, real = (1000, 5000, 20_000, 50_000), pm.families.harmonic(key(), 5, SIGMA)

    def slowdown(bandit: pm.Bandit, horizon: int) -> float:
        pair = (ours(x, horizon, 16, bandit=bandit) for x in (told, pm.HarmonicThompson()))
        told_rate, learning_rate = rates(*pair, rounds=MORE_ROUNDS)
        return told_rate / learning_rate

    report.table(
        ["time learning over time told", *(f"T = {t:,}" for t in horizons)],
        [
            [name, *(slowdown(bandit, t) for t in horizons)]
            for name, bandit in (("periods 2 to 6", instance()), ("real periods, 3 to 30", real))
        ],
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

    arms = list(range(len(means)))
    for noise in np.random.default_rng(0).standard_normal((runs, horizon)).tolist():
        policy = bandit.UCB(delta=1.0, seed=0)
        for draw in noise:
            arm = policy.pull(arms)
            policy.update(arm, means[arm] + draw)


def _pymab_ucb(means: list[float], horizon: int, runs: int) -> None:
    import pymab
    from pymab.policies import UCBPolicy

    environment = pymab.BanditEnvironment(means=np.array(means))
    config = pymab.ExperimentConfig(horizon=horizon, n_replicates=runs, seed=0)
    policies = {"ucb": UCBPolicy(n_arms=len(means))}
    pymab.Experiment(environment=environment, policies=policies, config=config).run()


class Case(NamedTuple):
    name: str
    periods: tuple[int, ...]
    horizon: int
    runs: int
    engine: str = "step"


def _measure_case(case: Case) -> tuple[float, float, float]:
    bandit = instance(case.periods)
    lone, _ = ours(pm.TwoStage(), case.horizon, 1, case.engine, bandit)
    compiling = seconds(lone) - seconds(lone)
    call, steps = ours(pm.TwoStage(), case.horizon, case.runs, case.engine, bandit)
    if jax.default_backend() != "cpu":  # there a batch's width follows the number of runs
        compiling = seconds(call) - seconds(call)
    return steps / seconds(call) / 1e6, compiling, peak_megabytes()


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
            beside: list[object] = ["", ""]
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


def recording(report: Report) -> None:
    """An accelerator's way of recording pulls, forced on this device."""
    own, devices.CPU = devices.CPU, devices.ACCELERATOR
    try:
        short, long = rates(
            *(
                (
                    functools.partial(
                        pm.simulate, key(), instance(), pm.TwoStage(), T, 8, record=True
                    ),
                    1,
                )
                for T in (50_000, 200_000)
            )
        )
    finally:
        devices.CPU = own
    report.say(
        f"Recording side by side: {1 / short:.3f} s at T = 50,000 and {1 / long:.3f} s at 200,000."
    )
