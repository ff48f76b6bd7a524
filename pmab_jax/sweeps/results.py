"""A sweep's results as they come in, and the Dataset that they make."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.core.machine import check_memory
from pmab_jax.core.types import Json
from pmab_jax.engine.result import CHECKPOINTS, Outcome, padded_checkpoints
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts

if TYPE_CHECKING:
    import xarray as xr
    from xarray.core.indexing import LazilyIndexedArray


class Rows(NamedTuple):
    """One row for each of some (point, run) pairs."""

    regret: np.ndarray
    reward: np.ndarray
    periods: np.ndarray
    pulls: np.ndarray | None  # version 1 did not store them
    curve: np.ndarray | None
    early: np.ndarray | None = None  # the first checkpoint's regret, stored from version 4 on

    @property
    def first_regret(self) -> np.ndarray:
        """NaN where it was not stored."""
        if self.early is not None:
            return self.early
        return np.nan * self.regret if self.curve is None else self.curve[:, 0]

    @classmethod
    def of(cls, outcome: Outcome, curves: bool) -> "Rows":
        reward, curve, periods, pulls = map(np.asarray, outcome[:4])
        regret, early = curve[:, -1].copy(), curve[:, 0].copy()
        return cls(regret, reward, periods, pulls, curve if curves else None, early)

    def at(self, which: np.ndarray) -> "Rows":
        return jax.tree.map(lambda column: column.take(which, axis=0), self)


def blank_curves(points: int, runs: int, arms: int) -> Future[np.ndarray]:
    """Fresh memory is slow to touch, so another thread fills it."""
    _check_room(points * runs, arms, curves=True)
    helper = ThreadPoolExecutor(1)
    blank = helper.submit(np.full, (points, runs, CHECKPOINTS), np.nan, np.float32)
    helper.shutdown(wait=False)
    return blank


def _check_room(rows: int, arms: int, curves: bool) -> None:
    remedy = "use fewer points or runs" + ", or pass curves=False or out=" * curves
    check_memory(rows * 4 * (3 + 2 * arms + CHECKPOINTS * curves), remedy)


class Results:
    """Tables of [points, runs]. An invalid point counts as finished, with NaN results.

    Where the grid has `blocks`, a point's row holds only the runs that it plays.
    """

    def __init__(
        self,
        facts: Sequence[Facts],
        runs: int,
        arms: int,
        blank: Future[np.ndarray] | None,
        blocks: int = 1,
    ) -> None:
        self.blocks, runs = blocks, runs // blocks
        shape, arms = (len(facts), runs), max([point.arms for point in facts]) or arms
        _check_room(len(facts) * runs, arms, blank is not None)
        self.facts, self.runs, self._curve = facts, runs, blank
        self.finished = np.zeros(shape, bool)
        self.finished[[bool(point.reason) for point in facts]] = True
        self.regret, self.reward = (np.full(shape, np.nan, np.float32) for _ in range(2))
        self.periods, self.pulls = (np.zeros((*shape, arms), np.int32) for _ in range(2))
        self.versions: set[str] = set()

    @property
    def curve(self) -> np.ndarray | None:
        return self._curve.result() if self._curve else None

    def runs_of(self, point: int) -> range:
        first = point % self.blocks * self.runs
        return range(first, first + self.runs)

    def add(self, points: Sequence[int], runs: range, rows: Rows, which: np.ndarray) -> None:
        """Take the rows `which`, as the given runs of each point in turn."""
        first = runs.start % self.runs
        span, which = slice(first, first + len(runs)), which.reshape(len(points), len(runs))
        place, own = (list(points), span), rows._replace(curve=None, early=None).at(which)
        arms = slice(min(rows.periods.shape[1], self.periods.shape[2]))
        self.finished[place] = True
        self.regret[place], self.reward[place] = own.regret, own.reward
        self.periods[*place, arms] = own.periods[..., arms]
        self.pulls[*place, arms] = -1 if own.pulls is None else own.pulls[..., arms]
        if (curve := self.curve) is not None and rows.curve is not None:
            # Straight into place, which NumPy does only in a mode other than "raise".
            for point, chosen in zip(points, which, strict=True):
                rows.curve.take(chosen, 0, curve[point, span], mode="clip")

    def missing(self, points: Iterable[int]) -> dict[range, list[int]]:
        """Each stretch of runs that is still to be played, with the points that lack it."""
        lacking, is_begun = defaultdict(list), np.asarray(self.finished.any(axis=1))
        for point in points:
            if not is_begun[point]:
                lacking[self.runs_of(point)].append(point)
                continue
            edges = np.flatnonzero(np.diff(self.finished[point], prepend=True, append=True))
            for start, stop in edges.reshape(-1, 2).tolist():
                lacking[self.runs_of(point)[start:stop]].append(point)
        return lacking

    def dataset(
        self,
        grid: Grid,
        attributes: dict[str, Json],
        lazy_curve: "LazilyIndexedArray | None" = None,
    ) -> "xr.Dataset":
        import xarray as xr

        def by_point(values: ArrayLike, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
            values = np.asarray(values)
            return (*grid.dims, *dims), values.reshape((*grid.shape, *values.shape[1:]))

        facts = dict(zip(Facts._fields, zip(*self.facts, strict=True), strict=True))
        horizons, which = np.unique(facts["horizon"], return_inverse=True)
        epochs = np.array(
            [
                padded_checkpoints(x) if x else np.zeros(CHECKPOINTS, np.int32)
                for x in horizons.tolist()
            ]
        )[which]
        pulls: np.ndarray = self.pulls
        if pulls.min() < 0 or not self.finished.all():
            pulls = np.where((pulls < 0) | ~self.finished[..., None], np.nan, pulls)
        variables: dict[str, tuple[tuple[str, ...], object]] = {
            "regret": by_point(self.regret, "run"),
            "reward": by_point(self.reward, "run"),
            "periods": by_point(self.periods, "run", "arm"),
            "pulls": by_point(pulls, "run", "arm"),
            "finished": by_point(self.finished, "run"),
            "epochs": by_point(epochs, "checkpoint"),
            "valid": by_point([not reason for reason in facts["reason"]]),
            "reason": by_point(np.array(facts["reason"], object)),
            "engine": by_point(np.array(facts["engine"], object)),
            "instances": by_point(facts["instances"]),
        }
        if self.curve is not None:
            for point in np.flatnonzero(epochs[:, 0] == 0):  # a horizon below 100 has fewer points
                self.curve[point, :, epochs[point] == 0] = np.nan
            variables["curve"] = by_point(self.curve, "run", "checkpoint")
        elif lazy_curve is not None:
            variables["curve"] = ((*grid.dims, "run", "checkpoint"), lazy_curve)
        coords = grid.coords()
        # The grid may vary a policy's field of the same name, and its coordinate keeps the name.
        for name in coords.keys() & variables.keys():
            variables[RENAMED.get(name, f"result_{name}")] = variables.pop(name)
        # They tell which of the specification's values a selection holds.
        attributes = attributes | {"labels": json.dumps(grid.labels)}
        return xr.Dataset(variables, {**coords, "run": np.arange(self.runs)}, attributes)


RENAMED = {"periods": "estimated_periods", "pulls": "arm_pulls"}
