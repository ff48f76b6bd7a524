"""Simulations over a grid of parameters, as a labelled Dataset."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import MAX_HORIZON, unknown_name, whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.engine.plan import ENGINES, Request, check_bandit, check_memory
from pmab_jax.engine.result import CHECKPOINTS, checkpoints
from pmab_jax.policies.base import Policy
from pmab_jax.sweeps import grid as grids
from pmab_jax.sweeps import work
from pmab_jax.sweeps.store import Rows, Store, provenance

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    grid: Any,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    engine: str = "auto",
    progress: bool | None = None,
) -> "xr.Dataset":
    """Simulate every point of a grid. Each equals `simulate(jax.random.key(seed), ...)` there.

    Args:
        grid: a mapping from names to values, whose keys become dimensions, or a list of points
            along the dimension "point". A name is a policy's parameter, "bandit.sigma",
            "bandit.noise", "bandit.means", "bandit", "policy" or "horizon".
        out: a folder for finished chunks. The same call resumes from it.
        executor: a Dask `Client`, or any `concurrent.futures.Executor`.
        progress: whether to show a bar; by default in a terminal or notebook.

    Returns:
        `regret`, `reward`, `curve` and `periods` for each run; `epochs`, `valid`, `reason` and
        `engine` for each point. An invalid point has NaN results, and its reason.
    """
    runs, seed = whole_number("runs", runs), whole_number("seed", seed, low=0, high=2**32 - 1)
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError("executor must be a dask.distributed Client or a concurrent Executor.")
    check_bandit(bandit)
    points = grids.expand(grid)
    grids.check_sweep_keys(policy, points)
    total = len(points.points) * runs
    check_memory(total * 4 * (CHECKPOINTS + 2 + bandit.arms), "use fewer points or runs")

    requests: list[Request | None] = []
    reasons = []
    for point in points.points:
        try:
            requests.append(grids.request_at(bandit, policy, horizon, runs, engine, point))
            reasons.append("")
        except ValueError as error:
            requests.append(None)
            reasons.append(str(error))
    arms = max((request.bandit.arms for request in requests if request), default=bandit.arms)
    fixed = {"bandit": bandit, "policy": policy, "horizon": horizon, "runs": runs, "engine": engine}
    specification = {**grids.describe(fixed), "grid": points.description, "seed": seed}

    store = None if out is None else Store(out, specification)
    whole, used = work.blank_rows(total, arms), set()

    def keep(span: range, rows: Rows) -> None:
        for target, source in zip(whole[:3], rows[:3], strict=True):
            target[span.start : span.stop] = source
        used.add(rows.versions)

    missing = []
    for job in work.make_jobs(requests, runs, arms):
        if store and (rows := store.load(job.span)):
            keep(job.span, rows)
        else:
            missing.append(job)
    with progress_bar("sweeping", sum(len(job.span) for job in missing), progress) as advance:
        if executor is None:
            finished = work.compute_here(seed, missing, advance)
        else:
            finished = work.compute_through(executor, seed, missing, advance)
        for job, rows in finished:
            if store:
                store.save(job.span, rows)
            keep(job.span, rows)
    return _dataset(points, requests, reasons, whole, runs, provenance(specification, used))


def _dataset(
    points: grids.Grid,
    requests: list[Request | None],
    reasons: list[str],
    rows: Rows,
    runs: int,
    attributes: dict[str, Any],
) -> "xr.Dataset":
    import xarray as xr

    def by_point(values: Any, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*points.dims, *dims), values.reshape((*points.shape, *values.shape[1:]))

    def by_run(values: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return by_point(values.reshape(-1, runs, *values.shape[1:]), "run", *dims)

    epochs = np.zeros((len(requests), CHECKPOINTS), np.int32)
    for row, request in zip(epochs, requests, strict=True):
        if request:
            row[-min(CHECKPOINTS, request.plan.horizon) :] = checkpoints(request.plan.horizon)
    engines = [request.plan.engine if request else "" for request in requests]
    variables = {
        "regret": by_run(rows.curve[:, -1].copy()),
        "reward": by_run(rows.reward),
        "curve": by_run(rows.curve, "checkpoint"),
        "periods": by_run(rows.periods, "arm"),
        "epochs": by_point(epochs, "checkpoint"),
        "valid": by_point(np.array([request is not None for request in requests])),
        "reason": by_point(np.array(reasons, object)),
        "engine": by_point(np.array(engines, object)),
    }
    # The grid may vary a policy's own `periods`, and that coordinate keeps the name.
    if "periods" in points.coords:
        variables["estimated_periods"] = variables.pop("periods")
    return xr.Dataset(variables, {**points.coords, "run": np.arange(runs)}, attributes)
