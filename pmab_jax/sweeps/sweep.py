"""Simulations over a grid of parameters, as a labelled Dataset."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
from numpy.typing import ArrayLike

from pmab_jax.backends.devices import host
from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import MAX_HORIZON, unknown_name, whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.types import FilePath
from pmab_jax.engine.metrics import Metrics, MetricsLike
from pmab_jax.engine.plan import ENGINES
from pmab_jax.engine.result import as_spacing
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps import dataset
from pmab_jax.sweeps.description import describe_sweep, provenance
from pmab_jax.sweeps.executors import Executor, compute
from pmab_jax.sweeps.grid import GridLike, expand
from pmab_jax.sweeps.points import Planner
from pmab_jax.sweeps.results import Results, check_metric_names
from pmab_jax.sweeps.storage.resuming import resumed
from pmab_jax.sweeps.storage.verifying import Call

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
    checkpoints: str | ArrayLike | None = None,
    metrics: MetricsLike | None = None,
    report: bool = False,
    trust_callbacks: bool = False,
) -> "xr.Dataset":
    """Simulate every point of a grid of settings.

    Each point equals `simulate(jax.random.key(seed), ...)` at its settings.

    Args:
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        grid: a mapping from names to values, whose keys become dimensions, or a list or a data
            frame of points along the dimension "point". A name is a policy's field, such as "H" or
            "inner.exploration"; "bandit." and a bandit's field; "bandit", "policy", "horizon" or
            "delay".
        seed: the whole number that all runs' keys come from. Default 0.
        out: a folder for finished rows. A later call, even with more runs or more values on the
            same axes, computes only the rows that it lacks. A second writer waits for the first.
        executor: a Dask `Client` or a `concurrent.futures.Executor`. None uses this process.
        engine: "step", "leap" or "auto", as for `simulate`. Default "auto".
        progress: whether to show a bar. None shows one in a terminal or a notebook.
        delay: the steps by which rewards come late, as for `simulate`. Default 0.
        curves: whether to keep regret curves, which take 400 bytes a run. Default True.
        checkpoints: the steps at which curves, metrics and reports are kept, as for `simulate`.
        metrics: functions by name, as for `simulate`, or None. Each becomes a variable of its name.
        report: whether to keep each policy's `report(state)`, as variables whose names start with
            `report_`. Default False.
        trust_callbacks: your word that code behind a `pure_callback` is as it was when the rows in
            `out` were made. Without it, such a folder is not taken up again. Default False.

    Returns:
        An xarray Dataset. Each run has `regret`, `reward`, `curve`, `periods` and `pulls`. Each
        point has `epochs`, `valid`, `reason`, `engine` and `instances`. An invalid point has NaN
        results. With a batch, each run has the coordinates `instance`, `true_periods` and
        `true_sigma`. With `out`, a variable of over 256 MB stays on disk until it is used.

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
    points = expand(grid)
    spacing = as_spacing(checkpoints, MAX_HORIZON if "horizon" in points.labels else horizon)
    check_metric_names(metrics)
    kept: dict[str, Any] = {"metrics": metrics, "report": bool(report)}
    planner = Planner(bandit, policy, horizon, runs, engine, delay, spacing=spacing, **kept)
    planner.check_names(points)
    if metrics and not points.labels.keys() & {"bandit", "bandit.means"}:
        Metrics.of(metrics, bandit.arms)  # a faulty one is no point's own fault

    settings = {
        "bandit": bandit,
        "policy": policy,
        "horizon": horizon,
        "runs": runs,
        "engine": engine,
    }
    # Unused options are left out, so that a folder from before they existed is the same sweep.
    options = {"delay": delay, "checkpoints": spacing != "even" and spacing, **kept}
    settings |= {"seed": seed} | {name: value for name, value in options.items() if value}
    specification = describe_sweep(settings, points, strict=out is not None)
    without = () if curves else ("curve",)
    most_bytes = math.inf if out is None else dataset.MOST_BYTES

    with contextlib.ExitStack() as stack:
        if executor is not None:  # JAX would take most of the memory of a device that workers need
            stack.enter_context(jax.default_device(host()))
        requests, facts = planner.plan(points.points())
        results, folder = Results(facts, runs, spacing, without, most_bytes, points.blocks), None
        if out is not None:
            call = Call(planner, settings, specification, points, requests, trust_callbacks)
            folder = stack.enter_context(resumed(Path(out), call, results))
        missing = results.missing().items()
        work = {some: {point: requests[point] for point in lacking} for some, lacking in missing}
        total = sum(len(some) * len(lacking) for some, lacking in missing)
        with progress_bar("sweeping", total, progress) as advance:
            for tile in compute(executor, seed, work, without, advance):
                results.add(tile)
                if folder:
                    folder.save(tile)
    variables = results.variables(folder.reader if folder else None)
    attributes = provenance(specification, results.versions)
    data = dataset.as_dataset(points, facts, variables, attributes, most_bytes)
    return data.isel(checkpoint=results.shown)
