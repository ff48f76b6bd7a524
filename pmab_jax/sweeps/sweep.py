"""Simulations over a grid of parameters, as a labelled Dataset."""

import contextlib
import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from pmab_jax.backends.devices import host
from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import MAX_HORIZON, unknown_name, whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.types import FilePath
from pmab_jax.engine.plan import ENGINES
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.description import describe, describe_each, provenance
from pmab_jax.sweeps.executors import Executor, compute_here, compute_through
from pmab_jax.sweeps.grid import GridLike, expand
from pmab_jax.sweeps.points import Planner
from pmab_jax.sweeps.results import Results, blank_curves
from pmab_jax.sweeps.storage.opening import curves_fit
from pmab_jax.sweeps.storage.resuming import resumed

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    grid: GridLike,
    *,
    seed: int = 0,
    out: FilePath | None = None,
    executor: "Executor | None" = None,
    engine: str = "auto",
    progress: bool | None = None,
    delay: int = 0,
    curves: bool = True,
    trust_callbacks: bool = False,
) -> "xr.Dataset":
    """Simulate every point of a grid of settings.

    Each point equals `simulate(jax.random.key(seed), ...)` at its settings.

    Args:
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        grid: a mapping from names to values, whose keys become dimensions, or a list of points
            along the dimension "point". A name is a policy's field, "bandit." and a bandit's field,
            "bandit", "policy", "horizon" or "delay".
        seed: the whole number that all runs' keys come from. Default 0.
        out: a folder for finished rows. A later call, even with more runs or more values on the
            same axes, computes only the rows that it lacks. A second writer waits for the first.
        executor: a Dask `Client` or a `concurrent.futures.Executor`. None uses this process.
        engine: "step", "leap" or "auto", as for `simulate`. Default "auto".
        progress: whether to show a bar. None shows one in a terminal or a notebook.
        delay: the steps by which rewards come late, as for `simulate`. Default 0.
        curves: whether to keep regret curves, which take 400 bytes a run. Past 256 MB, those of a
            stored sweep stay on disk until they are used. Default True.
        trust_callbacks: your word that code behind a `pure_callback` is as it was when the rows in
            `out` were made. Without it, such a folder is not taken up again. Default False.

    Returns:
        An xarray Dataset. Each run has `regret`, `reward`, `curve`, `periods` and `pulls`. Each
        point has `epochs`, `valid`, `reason`, `engine` and `instances`. An invalid point has NaN
        results.

    Raises:
        ValueError: if a name in the grid is unknown, the grid has over 10^6 points, or `out` holds
            another sweep.

    Example:
        >>> import pmab_jax as pm
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> grid = {"exploration": [0.5, 2], "bandit.sigma": [0.1]}
        >>> dict(pm.sweep(bandit, pm.UCB(), 1000, 8, grid).regret.sizes)
        {'exploration': 2, 'bandit.sigma': 1, 'run': 8}
    """
    runs, seed = whole_number("runs", runs), whole_number("seed", seed, low=0, high=2**32 - 1)
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    delay = whole_number("delay", delay, low=0, high=MAX_HORIZON)
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError("executor must be a dask.distributed Client or a concurrent Executor.")
    planner, points = Planner(bandit, policy, horizon, runs, engine, delay), expand(grid)
    planner.check_names(points)

    fixed = {"bandit": bandit, "policy": policy, "horizon": horizon, "runs": runs, "engine": engine}
    fixed |= {"delay": delay} if delay else {}
    is_stored = out is not None
    described = points.map(functools.partial(describe, strict=is_stored))
    specification = describe_each(fixed, is_stored) | {"grid": described.values, "seed": seed}
    count = math.prod(points.shape)
    is_lazy = curves and is_stored and not curves_fit(count, runs)
    blank = blank_curves(count, runs, bandit.arms) if curves and not is_lazy else None
    compute = compute_here if executor is None else functools.partial(compute_through, executor)

    with contextlib.ExitStack() as stack:
        if executor is not None:  # JAX would take most of the memory of a device that workers need
            stack.enter_context(jax.default_device(host()))
        requests, facts = planner.plan(points.points())
        results = Results(facts, runs, bandit.arms, blank, points.blocks)
        folder = None
        if out is not None:
            call = (planner, fixed | {"seed": seed}, specification, points, requests)
            folder = stack.enter_context(
                resumed(Path(out), *call, results, curves, trust_callbacks)
            )
        missing = results.missing(requests).items()
        work = {some: {point: requests[point] for point in lacking} for some, lacking in missing}
        with progress_bar("sweeping", int((~results.finished).sum()), progress) as advance:
            for numbers, some, rows, which, versions in compute(seed, work, curves, advance):
                results.add(numbers, some, rows, which)
                results.versions.add(versions)
                if folder:
                    folder.save(numbers, some, rows, which, versions)
    lazy = folder.lazy_curves(points.shape) if folder and is_lazy else None
    return results.dataset(points, provenance(specification, results.versions), lazy)
