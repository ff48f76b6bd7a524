"""Stage one alone, over a grid."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.machine import check_memory
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.pytree import all_fields, value_of
from pmab_jax.core.streams import seed_key
from pmab_jax.core.types import Key
from pmab_jax.engine.batches import Batch
from pmab_jax.engine.dispatch import collect, pipeline_for
from pmab_jax.engine.request import Request
from pmab_jax.engine.staged import decide
from pmab_jax.paper import parameters
from pmab_jax.paper.peak_search import PeakSearch
from pmab_jax.paper.tournament import Tournament
from pmab_jax.policies.staged import Staged
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols import PeriodEstimator, Policy
from pmab_jax.sweeps.dataset import as_dataset
from pmab_jax.sweeps.description import describe_sweep, provenance, versions
from pmab_jax.sweeps.grid import GridLike, Point, expand
from pmab_jax.sweeps.points import Planner, with_parts

if TYPE_CHECKING:
    import xarray as xr

KEYS = ("H", "g", "n", "sigma", "max_period")
_PURPOSE = "identification_sweep"


def identification_sweep(
    bandit: Bandit,
    n: int,
    runs: int,
    grid: GridLike,
    *,
    seed: int = 0,
    progress: bool | None = None,
    estimator: PeriodEstimator | None = None,
) -> "xr.Dataset":
    """Measure how often stage one gets every period right, over a grid.

    Points that differ only in H, g and sigma share their periodograms, and those with equal g share
    their peak search. The draws are those of `TwoStage` under the same seed.

    Args:
        bandit: a `PeriodicBandit`, or a batch.
        n: the number of samples of each arm.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        grid: as for `sweep`, over "H", "g", "n", "sigma" (the assumed one), "max_period",
            "estimator", "bandit" and "bandit.FIELD".
        seed: the whole number that all runs' keys come from. Default 0.
        progress: whether to show a bar. None shows one in a terminal or a notebook.
        estimator: a `PeriodEstimator`, whose fields are then named "estimator.FIELD" in place of
            "H", "g" and "sigma". None means Algorithm 1.

    Returns:
        A Dataset with a 1 or 0 for each run in `identified`, `missed` and `spurious`. An estimate
        that lacks a factor of its period is missed, and one with a factor too many is spurious.
        They are NaN at a point that is not `valid`, and `reason` says why.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    runs, key = whole_number("runs", runs), seed_key(seed)
    n = whole_number("n", n, high=parameters.MAX_SAMPLES)
    points, known = expand(grid), [*KEYS]
    policy: Policy = TwoStage(n)
    if estimator is not None or any(name.startswith("estimator") for name in points.labels):
        policy = Staged(PeakSearch() if estimator is None else estimator, Tournament(), n)
        names = [name for x in points.points() for name in all_fields(with_parts(policy, x))]
        known = [name for name in dict.fromkeys(names) if not name.startswith("player")]
    planner = _StageOnePlanner(bandit, policy, 1, runs, "step")
    planner.check_names(points, known)
    check_memory(16 * math.prod(points.shape) * runs, "use fewer points or runs")
    requests, facts = planner.plan(points.points())

    def judge(key: Key, batch: Batch, device: jax.Device) -> np.ndarray:
        found = pipeline_for(key, batch, device).estimate(decide).periods
        tables = (planner.true_periods(request.bandit, _PURPOSE) for request in batch.requests)
        truth = np.concatenate([table.take(batch.runs, axis=0, mode="wrap") for table in tables])
        flags = [(found % truth).any(axis=1), (truth % np.maximum(found, 1)).any(axis=1)]
        return np.where(found.all(axis=1, keepdims=True), np.stack(flags, axis=1), np.nan)

    errors = np.full((2, len(facts), runs), np.nan, np.float32)
    if requests:
        with progress_bar("identifying", len(requests) * runs, progress) as advance:
            flags = collect(key, list(requests.values()), range(runs), judge, advance)
        errors[:, list(requests)] = flags.T.reshape(2, -1, runs)

    missed, spurious = errors
    results = {"identified": (1 - missed) * (1 - spurious), "missed": missed, "spurious": spurious}
    settings = {"bandit": bandit, "n": n, "runs": runs, "seed": seed}
    settings |= {} if estimator is None else {"estimator": estimator}
    attributes = provenance(describe_sweep(settings, points, strict=False), {versions()})
    return as_dataset(points, facts, {k: (("run",), x) for k, x in results.items()}, attributes)


class _StageOnePlanner(Planner):
    def request_at(self, point: Point) -> Request:
        """A simulation that ends with stage one."""
        given = {name: x for name, x in point.items() if name != "n" or x is not None}
        policy = self.policy_at(given)
        bandit = self.bandit_at(point, n := value_of(policy, "n"))
        horizon = whole_number("n times the number of arms", bandit.arms * n, high=MAX_HORIZON)
        request = self.request_for(bandit, policy, horizon, bandit.instances or 1)
        self.true_periods(bandit, _PURPOSE)
        return request
