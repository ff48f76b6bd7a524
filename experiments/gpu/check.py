"""Compile the main jobs for an H100 with no device, and hold them to budgets: make gpu-check.

These are counts from the compiler, not timings. `--cpu-choices` compiles the CPU's loops instead,
which must fail.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import pmab_jax as pm
from experiments.common import LONG_PERIODS, SHORT_PERIODS, Report, key
from experiments.gpu import h100, mosaic_kernel
from experiments.gpu.hlo import Loop, Program
from pmab_jax.backends import devices
from pmab_jax.engine.batches import Capacity, cut
from pmab_jax.engine.request import prepare
from pmab_jax.engine.schedules.short_cycles import ITERATIONS
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.reviews import FIRST_REPLAYED, NEXT_REPLAYED

HORIZON = 102_400
RUNS = 65_536
MOST_WAITS = 1 / 256  # a step
USABLE = int(0.75 * h100.MEMORY)  # JAX's default share
STEPPED = {
    "UCB": (pm.UCB(), 2.5),
    "PhaseUCB": (pm.PhaseUCB(SHORT_PERIODS), 3.0),
    "KLUCB": (pm.KLUCB(), 14),
    "SeasonalThompson": (pm.SeasonalThompson(), 20),
}
MOST_IN_AN_ITERATION = 35
MOST_WITH_KERNEL = 6
LEARNERS, MOST_IN_LEARNING = 4096, 30


class Check:
    def __init__(self) -> None:
        device = h100.imagined_device()
        mesh = jax.sharding.Mesh([device], ("device",))
        self.sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        self.bandit = pm.families.sinusoids(key(), SHORT_PERIODS, 0.1)
        self.rows: list[list[object]] = []
        self.faults: list[str] = []

    def compile(self, name: str, job: Callable[[jax.Array], object]) -> tuple[Program, float]:
        """The program and its memory in GB. Every job must be repeatable and fully precise."""
        raw_key = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=self.sharding)
        compiled: Any = jax.jit(job).lower(raw_key).compile()
        program, usage = Program(compiled.as_text()), compiled.memory_analysis()
        memory = usage.temp_size_in_bytes + usage.output_size_in_bytes
        self.hold(name, "bytes", memory, USABLE)
        self.hold(name, "atomic float sums", program.float_scatter_adds(), 0)
        self.hold(name, "TF32 products", program.reduced_precision_products(), 0)
        return program, memory / 1e9

    def hold(self, name: str, what: str, count: float, budget: float) -> None:
        if count > budget:
            self.faults.append(f"{name}: {count:.4g} {what}, over the budget of {budget:.4g}")

    def runs(self, name: str, policy: pm.Policy, horizon: int) -> int:
        """The width that a sweep of 64 points with 1,024 runs each is cut to."""
        bandits = (self.bandit.replace(sigma=0.1 + i / 1000) for i in range(64))
        requests = {i: prepare(bandit, policy, horizon, 1024) for i, bandit in enumerate(bandits)}
        width = cut(requests, range(1024), Capacity(1, devices.ACCELERATOR, USABLE // 4))[0].width
        self.hold(name, "runs too few", RUNS - width, 0)
        return width

    def step(self, name: str, policy: pm.Policy, budget: float) -> None:
        runs = self.runs(name, policy, 10**8)
        program, memory = self.compile(
            name, lambda k: pm.simulate(k, self.bandit, policy, HORIZON, runs)
        )
        whole = program.whole()
        unknown = [loop for loop in whole.all_loops() if loop.trips is None]
        # A step loop of unknown length makes one step an iteration.
        iteration = min(unknown, key=lambda loop: loop.waits) if unknown else None
        launches, waits = (
            iteration[1:3] if iteration else (whole.launches / HORIZON, whole.waits / HORIZON)
        )
        self.hold(name, "launches a step", launches, budget)
        self.hold(name, "waits a step", waits, MOST_WAITS)
        self.rows.append([f"{name}, a step", launches, budget, waits, f"{runs:,}", memory])

    def learning(self) -> None:
        """Its only loops of unknown length are a review, and inside that the replay."""
        name = "HarmonicThompson, learning"
        program, memory = self.compile(
            name, lambda k: pm.simulate(k, self.bandit, pm.HarmonicThompson(), HORIZON, LEARNERS)
        )
        steps, once = program.whole(0), program.whole(1)
        asked = [x for x in once.all_loops() if x.trips and any(y.trips is None for y in x.inner)]
        reviews = [y for x in asked for y in x.inner if y.trips is None]
        replays = _replay_blocks()
        waits = steps.waits + sum(x.trips or 0 for x in asked)
        # A review's waits count one block of its replay. The loop's last test is one more.
        waits += len(replays) * max(x.waits for x in reviews) + sum(replays)
        self.hold(name, "waits a step", waits / HORIZON, MOST_WAITS)
        self.hold(name, "launches a step", steps.launches / HORIZON, MOST_IN_LEARNING)
        row = [steps.launches / HORIZON, MOST_IN_LEARNING, waits / HORIZON, f"{LEARNERS:,}", memory]
        self.rows.append([f"{name}, a step", *row])

    def leap(self) -> None:
        name, policy = "TwoStage", pm.TwoStage(max_period=6)
        runs = self.runs(name, policy, 10**5)
        program, memory = self.compile(
            name, lambda k: pm.simulate(k, self.bandit, policy, 10**5, runs)
        )
        iterations: Loop = next(
            x
            for x in program.whole().all_loops()
            if x.trips is None and ITERATIONS in [y.trips for y in x.inner]
        )
        self.hold(
            name, "launches an iteration", iterations.launches / ITERATIONS, MOST_IN_AN_ITERATION
        )
        self.rows.append(
            [
                f"{name}, an iteration of leaping",
                iterations.launches / ITERATIONS,
                MOST_IN_AN_ITERATION,
                iterations.waits / ITERATIONS,
                f"{runs:,}",
                memory,
            ]
        )

    def others(self) -> None:
        """Jobs that have sums by index or products, and no budget of launches."""
        awkward = pm.families.sinusoids(key(), LONG_PERIODS, 0.1)
        oracle = pm.TwoStage(periods=LONG_PERIODS)
        self.compile("long joint periods", lambda k: pm.simulate(k, awkward, oracle, 10**6, 256))
        self.compile("detect_period", lambda k: pm.detect_period(jax.random.normal(k, (4, 2000))))
        name = "identification_probability"
        program, _ = self.compile(
            name, lambda k: pm.identification_probability(k, self.bandit, 447, 256)
        )
        self.hold(
            name, "launches, as if each search took one iteration", program.whole().launches, 256
        )

    def kernel(self) -> None:
        """A few launches prepare its inputs, and one plays every step."""
        for memory, periods in (("shared", SHORT_PERIODS), ("global", LONG_PERIODS)):
            name, means = f"Mosaic kernel, {memory} memory", jnp.ones((len(periods), max(periods)))
            sizes = {"periods": periods, "horizon": HORIZON, "runs": RUNS}
            job = functools.partial(mosaic_kernel.phase_ucb, means=means, sigma=0.1, **sizes)
            program, gigabytes = self.compile(name, job)
            _, launches, waits, _ = program.whole()
            self.hold(name, "launches", launches, MOST_WITH_KERNEL)
            row = [launches, MOST_WITH_KERNEL, waits, f"{RUNS:,}", gigabytes]
            self.rows.append([f"{name}, all steps", *row])


def _replay_blocks() -> list[int]:
    """For each review within the horizon, the blocks that it replays if it does so at all."""
    memory, blocks = Memory.start(), []
    while (count := memory.filled + memory.wait) <= HORIZON:
        memory = memory._replace(filled=count, wait=0 * count).after_review()
        blocks.append(math.ceil(max(int(memory.rows) - FIRST_REPLAYED, 0) / NEXT_REPLAYED))
    return blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-choices", action="store_true", help="show that the check can fail")
    check = Check()
    if parser.parse_args().cpu_choices:
        devices.ACCELERATOR = devices.CPU._replace(together=True, most_runs=RUNS)
        check.step("UCB", *STEPPED["UCB"])
    else:
        for name, (policy, budget) in STEPPED.items():
            check.step(name, policy, budget)
        check.learning()
        check.leap()
        check.others()
        check.kernel()
    report = Report(Path())
    report.say(f"Compiled for an H100 by JAX {jax.__version__}. Nothing was run or timed.")
    report.table(["job", "launches", "budget", "host waits", "runs", "GB"], check.rows)
    sys.exit("\n".join(check.faults) or None)


if __name__ == "__main__":
    main()
