"""The parts of the report that ask whether the device's results are right."""

import dataclasses
import functools
import tempfile
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

import pmab_jax as pm
from experiments.benchmarks.waiting import OwnUCB
from experiments.common import LONG_PERIODS, SHORT_PERIODS
from experiments.gpu.agreement import compare, reference
from experiments.gpu.internals import POLICIES, cores
from experiments.gpu.jobs import (
    ESTIMATORS,
    MOSAIC,
    SHIPPED,
    Contender,
    Gradient,
    Job,
    Map,
    Simulation,
    play,
)
from experiments.gpu.parts import Finding, Part, Row
from experiments.gpu.processes import ROOT, Lane

RUNS = 256
SHORT, LONG = 2048, 20_480
LEAST_EQUAL = 0.9  # rounding flips a near tie in a few runs, which then take another path
LEARNER = "HarmonicThompson, learning"
LEAST_EQUAL_LEARNING = 0.25  # its search for waves meets many more near ties
SUMMARY_LINES = 40


def policies() -> dict[str, pm.Policy]:
    """Every built-in policy, told what it needs, and two more."""
    told = {"periods": SHORT_PERIODS, "period": 12, "seasons": (6,), "max_period": 6, "window": 100}
    told |= {"estimator": pm.PhaseEvidence(), "player": pm.PhaseUCB()}
    found: dict[str, pm.Policy] = {LEARNER: pm.HarmonicThompson()}  # the slowest starts first
    for cls in POLICIES.values():
        fields = {x.name for x in dataclasses.fields(cls)}
        found[cls.__name__] = cls(**{name: told[name] for name in fields & set(told)})
    return found | {"TwoStage": pm.TwoStage(n=200), "a user's policy": OwnUCB(SHORT_PERIODS)}


def simulations(horizon: int) -> Iterator[tuple[str, Simulation]]:
    for name, policy in policies().items():
        job = Simulation(policy, sigma=0.1, horizon=horizon, runs=RUNS)
        if isinstance(policy, pm.TwoStage | pm.SequentialElimination):
            # Until they drop an arm, these choose alike whatever the rewards. So they get time,
            # few phases, and arms whose averages differ.
            job = job.replace(family="uniform_phases", periods=(2, 3, 4), horizon=10 * horizon)
            yield f"{name}, leaping", job.replace(engine="leap")
        yield f"{name}, stepping", job
        yield f"{name}, Bernoulli", job.replace(noise="bernoulli")
        if name in ("PhaseUCB", "TwoStage"):
            yield f"{name}, Poisson", job.replace(noise="poisson")


def other_jobs() -> Iterator[tuple[str, Job]]:
    yield "the map", Map(horizon=10**6, runs=RUNS)
    for estimator in ESTIMATORS:
        yield f"gradient, {estimator}", Gradient(estimator, horizon=200, runs=4096)


def short(options: Namespace) -> Part:
    """Every policy, the map, the gradients and the Mosaic kernel, run for run."""
    rows = [
        _row(name, options.sized(job), LEAST_EQUAL_LEARNING if LEARNER in name else LEAST_EQUAL)
        for name, job in (*simulations(SHORT), *other_jobs())
    ]
    for memory, periods in (("shared", SHORT_PERIODS), ("global", LONG_PERIODS)):
        job = Simulation(pm.PhaseUCB(periods), periods=periods, sigma=0.3, horizon=SHORT, runs=RUNS)
        name = f"{MOSAIC.name}, in {memory} memory"
        rows.append(_row(name, options.sized(job), LEAST_EQUAL, MOSAIC))
    sample = "^PhaseUCB, Bernoulli|TwoStage, leaping|user's policy, stepping|map|differences|kernel"
    return Part(["against the CPU"], rows, sample)


def long(options: Namespace) -> Part:
    """Every policy, in distribution."""
    rows = [_row(name, options.sized(job), 0) for name, job in simulations(LONG)]
    return Part(["against the CPU"], rows, "^PhaseUCB, stepping")


def _row(name: str, job: Job, least_equal: float, contender: Contender = SHIPPED) -> Row:
    def measure(lane: Lane) -> Finding:
        return compare(lane.device(play, contender, job), reference(job, lane), least_equal)

    return Row(name, measure)


def stored(options: Namespace) -> Part:
    """A second process loads what the first compiled, and a third compiles anew. All agree."""
    jobs: dict[str, Job] = dict(simulations(SHORT)) | dict(other_jobs())
    stepped = (LEARNER, "SeasonalThompson", "PhaseUCB", "a user's policy")
    names = [*(f"{name}, stepping" for name in stepped), "TwoStage, leaping", "the map"]
    rows = [Row(x, functools.partial(_in_three_processes, options.sized(jobs[x]))) for x in names]
    return Part(["compiled at first", "compiled again", "results"], rows, "^PhaseUCB")


def _in_three_processes(job: Job, lane: Lane) -> Finding:
    def in_fresh_process(**environment: str) -> tuple[np.ndarray, list[str]]:
        with lane.fresh(**environment) as worker:
            return worker(_play_noting_compiles, job)

    with tempfile.TemporaryDirectory() as cache:
        first, compiled = in_fresh_process(PMAB_CACHE_DIR=cache)
        second, again = in_fresh_process(PMAB_CACHE_DIR=cache)
    third, _ = in_fresh_process(PMAB_NO_CACHE="1")
    are_equal = np.array_equal(first, second) and np.array_equal(first, third)
    fault = "" if compiled and not again else "stored programs were not loaded"
    cells = [str(len(compiled)), ", ".join(again) or "none", "identical" if are_equal else "differ"]
    return Finding(cells, fault if are_equal else "equal calls gave different results")


def _play_noting_compiles(job: Job) -> tuple[np.ndarray, list[str]]:
    call, names = SHIPPED.call(job), []

    def note(event: str, duration_secs: float, **details: object) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(str(details.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(note)
    return call(), names


def tests(options: Namespace) -> Part:
    """The quick tests, with the device as JAX's default."""
    chosen = ROOT / "tests" / ("core/test_arrays.py" if options.any_device else "")
    workers = 1 if options.any_device else min(max(cores() * 3 // 4, 1), 12)

    def measure(lane: Lane) -> Finding:
        printed, fault = lane.python(
            *("-m", "pytest", str(chosen), "-m", "not slow and not as_shipped"),
            *("-n", str(workers), "--dist", "worksteal", "-q", "--tb=short"),
        )
        lines = printed.strip().splitlines()
        return Finding(lines[-1:], fault, "\n".join(lines[-SUMMARY_LINES:]) if fault else "")

    return Part(["result"], [Row("the quick tests", measure)], "")
