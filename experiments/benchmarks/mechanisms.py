"""What each mechanism gains on the job that it serves best, found by switching it off alone."""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from unittest import mock

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import pmab_jax as pm
from experiments.benchmarks.doors import WEEKLY
from experiments.benchmarks.sweeps import H_AND_G
from experiments.benchmarks.timing import Rival, instance, ours, rates
from experiments.benchmarks.waiting import OwnUCB
from experiments.common import SHORT_PERIODS, Report, key
from pmab_jax.backends import devices, hints, kernels, reductions, scatters
from pmab_jax.core import arrays, normal, streams
from pmab_jax.core.types import State
from pmab_jax.engine import folding, run_by_run, stepping
from pmab_jax.protocols import Problem, Schedule, tallies

PRIMES = (7, 11, 13, 17, 19)
Off = contextlib.AbstractContextManager[object]


class Modest(pm.PeriodicBandit):
    """Promises only twice its true joint period of 60, which is too long for a narrow window."""

    def repeats_every(self) -> Array:
        return 0 * self.periods + 120


class StepByStep(pm.TwoStage):
    def select(self, state: State, t: Array, key: Array) -> Array:
        return super().select(state, t, key)


class Unshared(pm.TwoStage):
    def schedule(self, problem: Problem, samples: Array) -> Schedule:
        return super().schedule(problem, samples)


class UnderVmap(pm.PhaseUCB):
    broadcasts_over_runs = False


@contextlib.contextmanager
def swapped(old: object, new: object) -> Iterator[None]:
    """In every module of the package that has imported it."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("pmab_jax")]
    places = [(x, name) for x in modules for name, value in vars(x).items() if value is old]
    with contextlib.ExitStack() as stack:
        for module, name in places:
            stack.enter_context(mock.patch.object(module, name, new))
        yield


def _by_unique(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    table = np.hstack([np.reshape(column, (len(column), -1)) for column in columns])
    return np.unique(table, axis=0, return_index=True, return_inverse=True)[1:]


def _jaxs_threefry(*words: Array) -> Sequence[Array]:
    return jax.extend.random.threefry2x32_p.bind(*words)


def _gather(table: Array, index: Array) -> Array:
    if not index.ndim:
        return table[index]
    places = index.reshape((1,) * (table.ndim - 1) + index.shape)
    return jnp.take_along_axis(table, places, axis=0, mode="clip")[0]


def a_map(policy: pm.Policy, runs: int) -> Rival:
    return (
        lambda: pm.sweep(instance(), policy, 10**6, runs, H_AND_G, progress=False).regret.values,
        1,
    )


def switches() -> dict[str, tuple[Off, str, Rival]]:
    told, wide = (
        pm.PhaseUCB(SHORT_PERIODS),
        ours(pm.PhaseUCB(WEEKLY), 4000, 1024, bandit=instance(WEEKLY)),
    )
    over_keys = jax.jit(jax.vmap(lambda own: pm.simulate(own, instance(), told, 4000).regret))
    jobs: dict[str, Rival] = {
        "PhaseUCB, 1 run": ours(told, 10**6, 1),
        "PhaseUCB, 1,024 runs": ours(told, 20_000, 1024),
        "PhaseUCB, 20 arms": wide,
        "a user's, 1 run": ours(OwnUCB(SHORT_PERIODS), 10**6, 1),
        "a user's, 16 runs": ours(OwnUCB(SHORT_PERIODS), 10**5, 16),
        "a user's, 1,024 runs": ours(OwnUCB(SHORT_PERIODS), 10_000, 1024),
        "HarmonicThompson": ours(pm.HarmonicThompson((24, 168)), 1000, 128),
        "SeasonalThompson": ours(pm.SeasonalThompson(), 1000, 512),
        "a Staged PhaseUCB": ours(pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB()), 20_000, 512),
        "TwoStage, stepping": ours(pm.TwoStage(), 10**5, 512),
        "the 64 x 16 map": a_map(pm.TwoStage(), 256),
        "vmap over 512 keys": (lambda: over_keys(jax.random.split(key(), 512)), 1),
    }
    no_options = devices.CPU._replace(compiler_options=devices.CPU.compiler_options[1:])
    table: dict[str, tuple[object, Callable | object, str]] = {
        "a loop as one kernel": (kernels._as_kernel, lambda *_: None, "a user's, 16 runs"),
        "reductions as loops": (reductions.as_loop, lambda _: None, "PhaseUCB, 20 arms"),
        "scatters as loops": (scatters.as_loop, lambda _: None, "a user's, 16 runs"),
        "fusion barriers": (hints.barrier, lambda x: x, "PhaseUCB, 1,024 runs"),
        "512-bit vectors": (devices.CPU, no_options, "PhaseUCB, 20 arms"),
        "one run, unpadded": (stepping._may_play_alone, lambda *_: False, "PhaseUCB, 1 run"),
        "its argmax as a search": (
            reductions._lone_best,
            reductions._first_best,
            "a user's, 1 run",
        ),
        "runs first, for scatters": (
            stepping._suits_runs_first,
            lambda *_: False,
            "a user's, 1,024 runs",
        ),
        "run by run": (run_by_run.applies, lambda *_: False, "HarmonicThompson"),
        "adding to the present rows": (
            tallies._add_to_rows,
            lambda state, rows, arm, x: tallies._add_to_cell(
                state, arrays.pick(rows[:, None], arm), x
            ),
            "PhaseUCB, 1,024 runs",
        ),
        "selects for a short gather": (arrays.pick, _gather, "PhaseUCB, 1,024 runs"),
        "remainders by floats": (arrays.remainder, jnp.remainder, "a Staged PhaseUCB"),
        "storing by a quotient": (arrays.stored, lambda x: x, "SeasonalThompson"),
        "its own Threefry": (streams._traced_threefry, _jaxs_threefry, "TwoStage, stepping"),
        "its own normal quantile": (
            normal.to_normal,
            lambda u: 2**0.5 * lax.erf_inv(2 * u - 1),
            "TwoStage, stepping",
        ),
        "merging rows by one sort": (arrays.distinct_rows, _by_unique, "the 64 x 16 map"),
        "folding vmap into the runs": (folding._foldable, folding._play, "vmap over 512 keys"),
    }
    return {name: (swapped(old, new), job, jobs[job]) for name, (old, new, job) in table.items()}


def mechanisms(report: Report) -> None:
    usual, awkward = instance(), instance(PRIMES)
    modest = Modest(usual.means, usual.sigma, usual.cycle_lengths)
    pairs = {
        ("short cycles", "leaping, T = 10^6"): [
            ours(pm.TwoStage(), 10**6, 128, "leap", bandit) for bandit in (usual, modest)
        ],
        ("long cycles", "joint period 323,323"): [
            ours(cls(periods=PRIMES), 10**5, 64, "step", awkward)
            for cls in (pm.TwoStage, StepByStep)
        ],
        ("shared openings", "the map, 8 runs"): [a_map(x, 8) for x in (pm.TwoStage(), Unshared())],
        ("a last axis of runs", "PhaseUCB, 1,024 runs"): [
            ours(cls(SHORT_PERIODS), 20_000, 1024) for cls in (pm.PhaseUCB, UnderVmap)
        ],
    }
    rows = [(*names, operator.truediv(*rates(*pair))) for names, pair in pairs.items()]
    for name, (off, job, rival) in switches().items():
        [with_it] = rates(rival, rounds=5)
        jax.clear_caches()
        with off:
            rows.append((name, job, with_it / rates(rival, rounds=5)[0]))
        jax.clear_caches()
    report.table(["mechanism", "job", "speed with it, over without"], rows)
