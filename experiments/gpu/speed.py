"""The parts of the report that time the device. Each answer is checked against the CPU's too."""

import functools
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator

import numpy as np

import pmab_jax as pm
from experiments.benchmarks.timing import peak_megabytes, seconds
from experiments.benchmarks.waiting import SCRIPT, OwnUCB
from experiments.common import SHORT_PERIODS
from experiments.gpu.agreement import compare, reference
from experiments.gpu.jobs import (
    COMMAND_BUFFERS,
    CORES,
    MOSAIC,
    NUMBA_CUDA,
    PLAIN_JAX,
    SHIPPED,
    Contender,
    Gradient,
    Job,
    Map,
    Simulation,
    play,
)
from experiments.gpu.parts import Finding, Part, Row
from experiments.gpu.processes import ON_CPU, Lane

NARROW, FULL, WIDER = 1024, 65_536, 262_144
LADDER = (1, 16, 256, 1024, 4096, 16_384, FULL)
WEEKLY = (24, 168) * 10
MOST_REPEATS, ENOUGH_SECONDS = 5, 1.0
PLAIN_HORIZON = 4096  # `vmap` of `scan` launches dozens of kernels a step

# Each at its full width. A call should take a GPU about a second, and 16 cores a few. Stepping's
# horizons are multiples of every block size tried, or the last block would be compiled apart.
JOBS: dict[str, Job] = {
    "PhaseUCB": Simulation(pm.PhaseUCB(SHORT_PERIODS), horizon=51_200, runs=FULL),
    "PhaseUCB, weekly": Simulation(pm.PhaseUCB(WEEKLY), periods=WEEKLY, horizon=10_240, runs=FULL),
    "a user's policy": Simulation(OwnUCB(SHORT_PERIODS), horizon=20_480, runs=FULL),
    "PhaseThompson": Simulation(pm.PhaseThompson(SHORT_PERIODS), horizon=20_480, runs=FULL),
    "SeasonalThompson": Simulation(pm.SeasonalThompson(), horizon=2048, runs=FULL),
    "HarmonicThompson": Simulation(pm.HarmonicThompson((24, 168)), horizon=512, runs=FULL),
    "TwoStage, stepping": Simulation(pm.TwoStage(), horizon=102_400, runs=FULL),
    "TwoStage, leaping": Simulation(pm.TwoStage(), "leap", horizon=10**6, runs=FULL),
    "the map": Map(horizon=10**6, runs=16_384),
    "a network's gradient": Gradient("score function", horizon=100, runs=16_384),
    # Its time is the hardest to foresee, so it goes last.
    "HarmonicThompson, learning": Simulation(pm.HarmonicThompson(), horizon=1024, runs=4096),
}
TOURNAMENT = Simulation(pm.TwoStage(periods=SHORT_PERIODS), horizon=102_400, runs=FULL)

Entry = tuple[str, Job, Contender]
Rates = dict[tuple[str, int, str], float]  # steps a second, by job, runs and contender


def narrow(options: Namespace) -> Part:
    """Every job at 1,024 runs: as shipped, in command buffers, and on the CPU's cores."""
    jobs = {name: job.replace(runs=NARROW) for name, job in JOBS.items()}
    return _timed_part(_with_buffers_and_cores(jobs), options, "^PhaseUCB, 1|gradient.*package")


def wide(options: Namespace) -> Part:
    """The same at full width."""
    return _timed_part(_with_buffers_and_cores(JOBS), options, "the map.*package")


def _with_buffers_and_cores(jobs: dict[str, Job]) -> list[Entry]:
    return [
        (*x, contender) for x in jobs.items() for contender in (SHIPPED, COMMAND_BUFFERS, CORES)
    ]


def rivals(options: Namespace) -> Part:
    """`vmap` of `scan`, Numba CUDA and the Mosaic kernel, beside the package."""

    def entries() -> Iterator[Entry]:
        for name, job, widths, contenders in (
            ("PhaseUCB", None, (NARROW, FULL, WIDER), (PLAIN_JAX, NUMBA_CUDA, MOSAIC)),
            ("PhaseUCB, weekly", None, (NARROW, FULL), (PLAIN_JAX, NUMBA_CUDA, MOSAIC)),
            ("TwoStage, stepping", None, (NARROW, FULL), (PLAIN_JAX,)),
            ("the tournament", TOURNAMENT, (NARROW, FULL), (NUMBA_CUDA,)),
        ):
            for runs in widths:
                whole = (job or JOBS[name]).replace(runs=runs)
                for x in (SHIPPED, *contenders):
                    yield name, whole.replace(horizon=PLAIN_HORIZON) if x is PLAIN_JAX else whole, x

    return _timed_part(entries(), options, "^PhaseUCB, 1|TwoStage.*1,024.*vmap|tourn.*1,024.*Numba")


def settings(options: Namespace) -> Part:
    """Other sizes of a block, amounts of unrolling, and widths of a batch."""

    def varied(setting: str, *values: int) -> list[Contender]:
        return [Contender(f"{setting}={value}", {setting: value}) for value in values]

    def entries() -> Iterator[Entry]:
        loops = [*varied("block", 128, 2048), *varied("unroll", 2, 16)]
        for name in ("PhaseUCB", "PhaseUCB, weekly", "SeasonalThompson", "TwoStage, stepping"):
            for runs in (NARROW, FULL):
                yield from ((name, JOBS[name].replace(runs=runs), x) for x in (SHIPPED, *loops))
        widths = varied("most_runs", FULL // 4, WIDER)
        for name in ("PhaseUCB", "TwoStage, leaping"):
            yield from ((name, JOBS[name].replace(runs=WIDER), x) for x in (SHIPPED, *widths))

    return _timed_part(entries(), options, "^PhaseUCB, (1.*(=128|=2$)|2.*=16384)")


def crossover(options: Namespace) -> Part:
    """From how many runs the device beats the CPU's cores."""
    names, rates = ("PhaseUCB", "TwoStage, leaping"), Rates()

    def pays_from(name: str, _: Lane) -> Finding:
        if any((name, runs, x.name) not in rates for runs in LADDER for x in (SHIPPED, CORES)):
            return Finding(fault="some of its timings are missing")
        losses = [n for n in LADDER if rates[name, n, SHIPPED.name] < rates[name, n, CORES.name]]
        wins = [runs for runs in LADDER if runs > max(losses, default=0)]
        since = f"faster from {wins[0]:,} runs on" if wins else f"slower even at {FULL:,} runs"
        return Finding(printed=f"{name}: the device is {since}.")

    entries = [
        (name, JOBS[name].replace(runs=runs), contender)
        for name in names
        for runs in LADDER
        for contender in (SHIPPED, CORES)
    ]
    part = _timed_part(entries, options, "^PhaseUCB", rates)
    ends = [Row(f"{name}, in all", functools.partial(pays_from, name)) for name in names]
    return part._replace(rows=[*part.rows, *ends])


def _timed_part(
    entries: Iterable[Entry], options: Namespace, sample: str, rates: Rates | None = None
) -> Part:
    rates = {} if rates is None else rates

    def row(name: str, planned: Job, contender: Contender) -> Row:
        job = options.sized(planned)

        def measure(lane: Lane) -> Finding:
            answer, times = (lane.cpu if contender is CORES else lane.device)(_time, contender, job)
            median = statistics.median(times)
            rate = rates[name, planned.runs, contender.name] = job.steps() / median
            shipped = rates.get((name, planned.runs, SHIPPED.name))
            spread = f"{(max(times) - min(times)) / median:.0%}" if times[1:] else ""
            cells = [f"{job.horizon:,}", f"{median:.3g}", spread, f"{rate:.2e}"]
            cells.append(f"{rate / shipped:.3g}" if shipped else "")
            if contender is CORES:
                fault = "" if np.isfinite(answer).all() else "some results are not finite"
                return Finding([*cells, "is the reference"], fault)
            found = compare(answer, reference(job, lane))
            return found._replace(cells=[*cells, *found.cells])

        def compile_both(lane: Lane) -> None:
            reference(job, lane)
            if contender is not CORES and contender.instead is None:  # only these are stored
                lane.device(play, contender, job)

        return Row(f"{name}, {planned.runs:,} runs, {contender.name}", measure, compile_both)

    columns = ["T", "seconds", "spread", "steps a second", "times the package", "against the CPU"]
    return Part(columns, [row(*entry) for entry in entries], sample, is_timed=True)


def _time(contender: Contender, job: Job) -> tuple[np.ndarray, list[float]]:
    """The first call compiles or loads, and is left out."""
    call, times = contender.call(job), list[float]()
    answer = call()
    while len(times) < MOST_REPEATS and sum(times) < ENOUGH_SECONDS:
        times.append(seconds(call))
    return answer, times


def million(options: Namespace) -> Part:
    """A million runs fit, in a process that takes the card's memory as JAX does by default."""

    def row(name: str, horizon: int) -> Row:
        job = options.sized(JOBS[name].replace(runs=10**6, horizon=horizon))

        def measure(lane: Lane) -> Finding:
            with lane.fresh(XLA_PYTHON_CLIENT_PREALLOCATE="true") as worker:
                (answer, times), peak = worker(_time, SHIPPED, job), worker(peak_megabytes)
            found = compare(answer, reference(job, lane))
            cells = [f"{job.horizon:,}", f"{statistics.median(times):.3g}", f"{peak / 1000:.3g}"]
            return found._replace(cells=[*cells, *found.cells])

        return Row(name, measure, functools.partial(reference, job))

    rows = [row("TwoStage, leaping", 10**6), row("PhaseUCB, weekly", 2048), row("PhaseUCB", 2048)]
    return Part(["T", "seconds", "peak GB", "against the CPU"], rows, "^PhaseUCB$", is_timed=True)


def cold(options: Namespace) -> Part:
    """The benchmark's script, as a whole process: with an empty cache, and with what that left."""

    def measure(environment: dict[str, str], lane: Lane) -> Finding:
        cells = []
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                start = time.perf_counter()
                printed, fault = lane.python("-c", SCRIPT, PMAB_CACHE_DIR=cache, **environment)
                if fault:
                    return Finding(fault=fault, printed=printed)
                cells.append(f"{time.perf_counter() - start:.3g}")
        return Finding(cells)

    rows = [
        Row(f"a first TwoStage result, on the {side}", functools.partial(measure, environment))
        for side, environment in (("device", {}), ("CPU", ON_CPU))
    ]
    return Part(["seconds cold", "seconds warm"], rows, "device", is_timed=True)
