"""Speed, compile time and memory: python -m experiments.benchmarks [SECTION ...].

Rivals are timed in turn, several times over, in one process, and medians are compared. Compile
time and peak memory come from a fresh process for each case.
"""

import argparse
import os
import platform
from pathlib import Path

import jax

from experiments.benchmarks import (
    doors,
    gradients,
    live,
    mechanisms,
    options,
    speed,
    sweeps,
    waiting,
)
from experiments.common import Report
from pmab_jax.core.machine import cores

SECTIONS = {
    section.__name__: section
    for section in (
        *(waiting.first_answers, waiting.few_runs),
        *(speed.speed, speed.libraries, speed.scaling, speed.hard_periods, speed.recording),
        doors.doors,
        options.options,
        mechanisms.mechanisms,
        *(sweeps.sweeps, sweeps.cold_starts, sweeps.large_sweep, sweeps.kills),
        *(gradients.gradients, live.agents, live.tables),
    )
}


def set_up_processes() -> None:
    """A fresh process must find free memory on the GPU, and nothing compiled on disk."""
    os.environ["PMAB_NO_CACHE"] = "1"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def machine() -> str:
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    versions = f"Python {platform.python_version()}; JAX {jax.__version__}"
    return f"Device: {devices}; {cores()} cores; {versions}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    set_up_processes()
    report = Report(Path())
    report.say(machine())
    for name in chosen:
        SECTIONS[name](report)
        # Compiled kernels hold memory maps, of which a process may have only so many.
        jax.clear_caches()


if __name__ == "__main__":
    main()
