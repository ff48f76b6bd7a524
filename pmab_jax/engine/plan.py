"""Checking a request, and deciding its engine and chunks, before any long work."""

import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from pmab_jax.bandits import Bandit, PeriodicBandit, ReplayBandit
from pmab_jax.core.arrays import host_floats, on_device
from pmab_jax.core.checks import MAX_HORIZON, unknown_name, whole_number
from pmab_jax.engine.lanes import BLOCK
from pmab_jax.engine.result import CHECKPOINTS
from pmab_jax.policies.base import Policy, Problem, standardised
from pmab_jax.policies.quota import QuotaPolicy

ENGINES = ("auto", "step", "leap")
CHUNK_BYTES = 2**27  # what a chunk aims to stay under on a CPU; an accelerator gets 16 times that
CACHE_BYTES = 2**22  # beyond 256 runs, a chunk widens only while it stays within this
STAGE_ONE_BYTES = 500  # for each sample: the padded FFT, its modulus and their copies


class Plan(NamedTuple):
    """The static side of a simulation. Equal plans share a compilation."""

    horizon: int
    engine: str
    record: bool
    windowed: bool  # a quota policy, played by `windows` rather than `lanes`
    group: int  # runs that `windows` advances together


class Request(NamedTuple):
    """A checked simulation."""

    bandit: Any
    policy: Policy
    runs: int
    plan: Plan
    bytes_a_run: int


def prepare(
    bandit: Bandit, policy: Policy, horizon: Any, runs: Any, engine: str, record: bool
) -> Request:
    """Raise a ValueError for whatever is known to be wrong with a simulation."""
    check_bandit(bandit)
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    runs = whole_number("runs", runs)
    bandit.check(horizon)
    if runs % (bandit.instances or 1):
        raise ValueError(
            f"Run i plays instance i % {bandit.instances} of this batch, so runs must be a "
            f"multiple of {bandit.instances}; got {runs}."
        )
    bandit = jax.tree.map(_as_input, bandit)
    given, policy = policy, standardised(policy)
    given.check(Problem(bandit.arms, horizon, bandit.sigma))

    windowed = isinstance(policy, QuotaPolicy) and all(
        getattr(type(policy), name) is getattr(QuotaPolicy, name)
        for name in ("init", "select", "update")
    )
    engine = _choose_engine(engine, bandit, policy, windowed, record)
    leaves, structure = jax.tree.flatten(policy)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)) for x in leaves)
    working = _working_bytes(structure, shapes, bandit.arms, horizon)
    results = 4 * (CHECKPOINTS + 2 + bandit.arms + (horizon if record else 0))
    bytes_a_run = working + 3 * results
    remedy = "leave out record=True, or use " * record + "fewer runs or smaller policy sizes"
    check_memory(2 * runs * results + 2 * bytes_a_run, remedy if record else f"use {remedy}")
    # On a CPU a run costs only its own work, so none waits for a slower one.
    group = 1 if on_cpu() else int(np.clip(16 * CHUNK_BYTES // bytes_a_run, 1, 256))
    plan = Plan(horizon, engine, bool(record), windowed, group if windowed else 1)
    return Request(bandit, policy, runs, plan, bytes_a_run)


def chunk_shape(request: Request, workers: int) -> tuple[int, int]:
    """The width that a chunk is compiled for, and the runs to give each."""
    fitting = max(1, CHUNK_BYTES * (1 if on_cpu() else 16) // request.bytes_a_run)
    if request.plan.windowed and request.plan.group == 1:
        # These runs take turns, so one width serves any number; small shares even out the cores.
        width = min(fitting, 32) if request.plan.record else 32
        return width, min(width, math.ceil(request.runs / (4 * workers - 3)))
    if on_cpu():
        fitting = min(fitting, max(256, CACHE_BYTES // request.bytes_a_run), 2048)
    chunks = workers * math.ceil(request.runs / (fitting * workers))
    width = math.ceil(request.runs / chunks)
    # A lone run would compile to different arithmetic from a batch.
    width = (
        width if fitting < 8 else next((w for w in (2, 4) if width <= w), 8 * math.ceil(width / 8))
    )
    return width, width


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_limit() -> int:
    """Bytes of physical memory; 16 GiB where the system does not say."""
    if not hasattr(os, "sysconf"):
        return 2**34
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _as_input(leaf: Any) -> Any:
    """In float32. Small arrays are quickest to pass from NumPy; a long table stays in place."""
    return on_device(leaf) if np.size(leaf) > 2**16 else host_floats(leaf)


def _choose_engine(engine: str, bandit: Any, policy: Policy, windowed: bool, record: bool) -> str:
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    obstacle = None
    if not windowed:
        obstacle = f"only TwoStage and SequentialElimination can leap, not {type(policy).__name__}"
    elif not isinstance(bandit, PeriodicBandit):
        obstacle = "a replayed table does not repeat"
    elif bandit.noise != "gaussian":
        obstacle = f"leaping is exact for Gaussian noise only, not {bandit.noise}"
    elif record:
        obstacle = "record=True asks for every step"
    if engine == "leap" and obstacle:
        raise ValueError(f'engine="leap" is not possible: {obstacle}. Use "step" or "auto".')
    # A leap never takes more turns than stepping, and draws less in each.
    return "step" if obstacle or engine == "step" else "leap"


@functools.lru_cache(maxsize=256)
def _working_bytes(structure: Any, shapes: tuple[Any, ...], arms: int, horizon: int) -> int:
    policy = jax.tree.unflatten(structure, shapes)
    problem = Problem(arms, horizon, host_floats(0))
    if isinstance(policy, QuotaPolicy):
        # Tracing `init` would trace all of stage one once more.
        opening = (STAGE_ONE_BYTES + 32 * arms) * policy.opening_pulls(problem)
        return opening + 400 * arms * policy.longest_period(problem) + 2**16 * arms
    state = jax.eval_shape(lambda policy: policy.init(problem), policy)
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return 3 * held + 4 * BLOCK * (arms + 4)


def check_bandit(bandit: Any) -> None:
    if not isinstance(bandit, PeriodicBandit | ReplayBandit):
        raise ValueError(
            f"bandit must be a PeriodicBandit or a ReplayBandit; got {type(bandit).__name__}."
        )


def check_memory(needed: int, remedy: str) -> None:
    if needed > memory_limit():
        raise ValueError(
            f"This needs about {needed / 2**30:,.0f} GiB of memory and the machine has "
            f"{memory_limit() / 2**30:,.0f} GiB: {remedy}."
        )
