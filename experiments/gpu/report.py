"""Check the package on an NVIDIA GPU, and time it there: make gpu-report."""

import argparse
import contextlib
import math
import platform
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments.gpu import closing, correctness, speed
from experiments.gpu.internals import cores
from experiments.gpu.jobs import Job, device_kind
from experiments.gpu.parts import Part, Runner
from experiments.gpu.processes import Lane

PARTS = {
    part.__name__: part
    for part in (
        *(correctness.short, correctness.long, correctness.stored, speed.million),
        *(correctness.tests, speed.narrow, speed.wide, speed.rivals, speed.settings),
        *(speed.crossover, speed.cold, closing.closing),
    )
}
MOST_LANES = 8


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:10} {x.__doc__}" for name, x in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="by default, all")
    add("--out", type=Path, default=Path("results/gpu"), help="the folder for the report and log")
    add("--rows", metavar="REGEX", help="only the rows in whose names it is found")
    add("--minutes", type=float, default=5, help="after which a part is stopped; default 5")
    add("--table", type=Path, help="for `pmab run`; by default one is generated")
    add("--instances", type=int, help=f"of the closing map; default {closing.INSTANCES:,}")
    add("--any-device", action="store_true", help="rehearse some rows of each part, at a tiny size")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    if options.table and not options.table.is_file():
        parser.error(f"there is no file {options.table}")
    if not 0 < options.minutes < math.inf or (
        options.instances is not None and options.instances < 2
    ):
        parser.error("--minutes must be above 0, and --instances at least 2")
    try:
        re.compile(options.rows or "")
    except re.error as error:
        parser.error(f"--rows: {error}")

    def sized(job: Job) -> Job:
        return job.tiny() if options.any_device else job

    options.sized = sized
    return options


def chosen_parts(options: argparse.Namespace) -> dict[str, Part]:
    chosen = {}
    for name in options.parts or PARTS:
        part = PARTS[name](options)
        pattern = options.rows or (part.sample if options.any_device else "")
        if rows := [row for row in part.rows if re.search(pattern, row.name)]:
            chosen[name] = part._replace(rows=rows)
    return chosen


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    jax.config.update("jax_platforms", "cpu")  # only workers may take the GPU's memory
    with contextlib.ExitStack() as stack:
        options.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if not (parts := chosen_parts(options)):
            sys.exit(f"No row's name matches {options.rows}.")
        runner = _start(options, stack)
        failed = [
            f"{name}: {row}" for name, part in parts.items() for row in runner.run(name, part)
        ]
        count = sum(len(part.rows) for part in parts.values())
        runner.say(f"\n{count - len(failed)} of {count} rows passed. See {runner.file}.\n")
        for name in failed:
            runner.say(f"- FAILED {name}")
    sys.exit(bool(failed))


def _start(options: argparse.Namespace, stack: contextlib.ExitStack) -> Runner:
    """Find the device, set up processes to suit it, and begin the report."""
    options.out.mkdir(parents=True, exist_ok=True)
    log = stack.enter_context((options.out / "report.log").open("a", encoding="utf-8"))
    environment = {
        "PMAB_CACHE_DIR": str(options.scratch / "cache"),
        "PMAB_NO_CACHE": "",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or each process would take 75% of the card
    }
    with contextlib.closing(Lane(environment, {}, log)) as probe:
        probe.deadline = time.monotonic() + 60 * options.minutes
        device = probe.device(device_kind)
    has_gpu = device != "cpu"
    if not (has_gpu or options.any_device):
        sys.exit('JAX sees no GPU: install "jax[cuda13]", or rehearse with --any-device.')
    # A worker that fails to reach the GPU must not fall back on the CPU.
    environment |= {"JAX_PLATFORMS": "cuda,cpu"} if has_gpu else {"NUMBA_ENABLE_CUDASIM": "1"}
    for_workers = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} if options.any_device else {}
    count = min(max(cores() // 2, 1), MOST_LANES)
    lanes = [
        stack.enter_context(contextlib.closing(Lane(environment, for_workers, log)))
        for _ in range(count)
    ]
    runner = Runner(lanes, options.out / "report.md", 60 * options.minutes, frees_gpu=has_gpu)
    versions = f"Python {platform.python_version()}; JAX {jax.__version__}"
    runner.say(f"# GPU report\n\nDevice: {device}; {cores()} cores; {versions}.")
    if options.any_device:
        runner.say("\nA rehearsal: jobs are tiny whatever their names say, so ignore their times.")
    if not has_gpu:
        runner.say("No GPU took part. Rows against the CPU ran a GPU's loops in another process.")
    return runner


if __name__ == "__main__":
    main()
