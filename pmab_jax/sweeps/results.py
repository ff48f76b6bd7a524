"""A sweep's results as they come in. Nothing below `rows_of` knows one variable from another."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pmab_jax.core.machine import check_memory
from pmab_jax.engine.metrics import MetricsLike
from pmab_jax.engine.result import Outcome, Spacing, most_checkpoints, padded_checkpoints
from pmab_jax.sweeps.dataset import Deferred, Variable, fitted
from pmab_jax.sweeps.points import TRUTHS, Facts

Rows = dict[str, np.ndarray]  # by name, an array whose first axis is runs

# What every run gives: its dimensions after "run", and its type.
VARIABLES: dict[str, tuple[tuple[str, ...], type]] = {
    "regret": ((), np.float32),
    "reward": ((), np.float32),
    "periods": (("arm",), np.int32),
    "pulls": (("arm",), np.int32),
    "curve": (("checkpoint",), np.float32),
}
COPIED_AT_ONCE = 2**11  # runs, whose shared rows are spelt out on the way to their table
EARLY = "early"  # the regret at the first checkpoint, which is stored only to check a folder
TAKEN = (
    *(EARLY, "finished", "epochs", "engine", "valid", "reason", "instances", "instance", *TRUTHS),
    *("run", "arm", "checkpoint", "point", "row", "stretch", "byte", "first_run", "runs", "which"),
    *("ci95", "q05", "q25", "median", "q75", "q95", "worst", "max"),
)


def dimensions_of(name: str, rows: np.ndarray) -> tuple[str, ...]:
    """After "run". A variable that is not listed runs along the checkpoints, if it has an axis."""
    usual = ("checkpoint", *(f"{name}_{axis}" for axis in range(rows.ndim - 2)))
    return VARIABLES[name][0] if name in VARIABLES else usual[: rows.ndim - 1]


def epochs_of(facts: Sequence[Facts], spacing: Spacing) -> np.ndarray:
    """[points, checkpoints] step counts. Zeros are padding."""
    horizons, which = np.unique([point.horizon for point in facts], return_inverse=True)
    table = np.array([padded_checkpoints(x or 1, spacing) * bool(x) for x in horizons.tolist()])
    return table[which, -most_checkpoints(spacing) :]


def check_metric_names(metrics: MetricsLike | None) -> None:
    """They name variables of a Dataset and of its files, and columns of tables."""
    names = list(map(str, metrics)) if isinstance(metrics, Mapping) else []
    for name in names:
        is_axis = name[-1:].isdigit() and name.rpartition("_")[0] in names
        is_plain = re.fullmatch(r"(?!report_|minus )\w[^/\0]*", name)
        if name in (*VARIABLES, *TAKEN) or is_axis or not is_plain:
            raise ValueError(
                f"A metric cannot be called {name!r}: choose a name that no result or axis has, "
                "that starts with a letter, and that has no slash."
            )


def rows_of(outcome: Outcome, spacing: Spacing, without: Collection[str]) -> Rows:
    reports = {f"report_{k}".replace("/", "_"): x for k, x in (outcome.reports or {}).items()}
    curves = {"curve": outcome.curve, **(outcome.metrics or {}), **reports}
    rows = {name: x[:, -most_checkpoints(spacing) :] for name, x in curves.items()}
    rows |= {name: getattr(outcome, name) for name in ("reward", "periods", "pulls")}
    rows |= {"regret": outcome.curve[:, -1].copy(), EARLY: outcome.curve[:, 0].copy()}
    # Gaps are marked by NaN, and netCDF has no truth values.
    rows |= {name: rows[name].astype(np.result_type(x, np.float32)) for name, x in reports.items()}
    return {name: np.asarray(x) for name, x in rows.items() if name not in without}


class Tile(NamedTuple):
    """The same runs of some points, and the library versions that computed them."""

    points: np.ndarray
    runs: range
    rows: Rows  # each only once, however many points share it
    which: np.ndarray  # [points, runs], the row of each
    versions: str


class Results:
    """A table of [points, runs, ...] for each variable that arrives, but those it is `without`.

    A variable of more than `most_bytes` gets none, and is read from the folder on demand. With
    several `blocks`, a point's row holds only the runs that it plays.
    """

    def __init__(
        self,
        facts: Sequence[Facts],
        runs: int,
        spacing: Spacing,
        without: Collection[str] = (),
        most_bytes: float = math.inf,
        blocks: int = 1,
    ) -> None:
        self.facts, self.runs, self.blocks = facts, runs // blocks, blocks
        self.without, self.most_bytes = without, most_bytes
        self.versions: set[str] = set()
        self._epochs = epochs_of(facts, spacing)
        self._is_invalid = np.array([bool(x.reason) for x in facts])
        # The checkpoints that a Dataset shows.
        self.shown = slice(0 if spacing == "even" else self._epochs.any(axis=0).argmax(), None)
        self._sizes = {"arm": max(x.arms for x in facts) or 1, "checkpoint": self._epochs.shape[1]}
        self._blanks: Rows = {}  # with no rows, for each variable's shape and type
        self._tables: dict[str, np.ndarray] = {}
        self._filled: list[tuple[np.ndarray, range, Collection[str]]] = []
        self._expect({k: np.zeros((0,) * (1 + len(d)), x) for k, (d, x) in VARIABLES.items()})

    def runs_of(self, point: int) -> range:
        first = point % self.blocks * self.runs
        return range(first, first + self.runs)

    def columns(self, runs: range) -> range:
        """Where some runs of one block lie in a point's row. Columns are left as they are."""
        return range(first := runs.start % self.runs, first + len(runs))

    def has(self, name: str) -> bool:
        return any(name in names for *_, names in self._filled)

    def add(self, tile: Tile) -> None:
        self._expect(tile.rows)
        columns, step = self.columns(tile.runs), math.ceil(COPIED_AT_ONCE / len(tile.runs))
        for name in self._tables.keys() & tile.rows.keys():
            table = self._tables[name][:, columns.start : columns.stop]
            rows = np.ascontiguousarray(fitted(tile.rows[name], self._blanks[name]))
            for i in range(0, len(tile.points), step):
                table[tile.points[i : i + step]] = rows.take(tile.which[i : i + step], axis=0)
        self._filled.append((tile.points, columns, tuple(tile.rows)))
        self.versions.add(tile.versions)

    def missing(self) -> dict[range, list[int]]:
        """Each stretch of runs that is still to be played, with the points that lack it."""
        coverage, lacking = self._coverage("regret"), defaultdict(list)
        for point, changes in enumerate(np.diff(coverage.is_filled, prepend=True, append=True)):
            for start, stop in coverage.edges[changes].reshape(-1, 2).tolist():
                lacking[self.runs_of(point)[start:stop]].append(point)
        return lacking

    def variables(self, stored: Callable[..., np.ndarray] | None) -> dict[str, Variable]:
        """`stored(name, blank, points, runs, *indices)` reads a part of one that has no table."""
        variables: dict[str, Variable] = {}
        for name, blank in self._blanks.items():
            dims, coverage = ("run", *dimensions_of(name, blank)), self._coverage(name)
            if stored and name not in self._tables:
                read = functools.partial(coverage.read, functools.partial(stored, name, blank))
                variables[name] = dims, Deferred(read, (self.runs, *blank.shape[1:]))
            else:
                table = self._tables[name]
                variables[name] = dims, coverage.with_gaps(table, *map(np.arange, table.shape))
        return variables | {
            "finished": (("run",), Deferred(self._coverage("regret").at, (self.runs,))),
            "epochs": (("checkpoint",), self._epochs),
            "engine": ((), np.array([point.engine for point in self.facts], object)),
        }

    def _expect(self, rows: Rows) -> None:
        """Make room for them. A report or a metric may be larger at one point than at the last."""
        for name in [x for x in rows if x not in (*self.without, EARLY)]:
            own, known = rows[name], self._blanks.get(name, rows[name])
            if own.ndim != known.ndim:
                raise ValueError(f"{name} has more axes at some points: sweep those apart.")
            sizes = zip(dimensions_of(name, own), own.shape[1:], known.shape[1:], strict=True)
            shape = tuple(self._sizes.get(dim) or max(pair) for dim, *pair in sizes)
            if name not in self._blanks or shape != known.shape[1:]:
                self._allocate(name, np.zeros((0, *shape), known.dtype))

    def _allocate(self, name: str, blank: np.ndarray) -> None:
        self._blanks[name], former = blank, self._tables.pop(name, None)
        shape = len(self.facts), self.runs, *blank.shape[1:]
        if (size := math.prod(shape) * blank.itemsize) <= self.most_bytes:
            size += sum(table.nbytes for table in self._tables.values())
            check_memory(
                size, "use fewer points, runs or checkpoints, or pass curves=False or out="
            )
            self._tables[name] = table = np.zeros(shape, blank.dtype)
            if former is not None:
                table[*map(slice, former.shape)] = former

    def _coverage(self, name: str) -> "_Coverage":
        filled = [(points, runs) for points, runs, names in self._filled if name in names]
        edges = np.unique(
            [0, self.runs, *(x for _, runs in filled for x in (runs.start, runs.stop))]
        )
        is_filled = self._is_invalid[:, None].repeat(len(edges) - 1, axis=1)
        for points, runs in filled:
            is_filled[points, slice(*edges.searchsorted([runs.start, runs.stop]))] = True
        has_checkpoints = dimensions_of(name, self._blanks[name])[:1] == ("checkpoint",)
        is_padding = self._epochs == 0 if has_checkpoints else None
        return _Coverage(edges, is_filled, self._is_invalid, is_padding)


class _Coverage(NamedTuple):
    """Which runs have a variable. An invalid point counts as having all."""

    edges: np.ndarray  # of stretches of runs
    is_filled: np.ndarray  # [points, stretches]
    is_invalid: np.ndarray
    is_padding: np.ndarray | None  # [points, checkpoints]

    def at(self, points: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return self.is_filled[points].take(self.edges.searchsorted(runs, "right") - 1, axis=1)

    def read(self, stored: Callable[..., np.ndarray], *indices: np.ndarray) -> np.ndarray:
        return self.with_gaps(stored(*indices), *indices)

    def with_gaps(self, values: np.ndarray, *indices: np.ndarray) -> np.ndarray:
        """NaN where there is no result. Whole numbers stay so, unless a valid point lacks some."""
        if values.dtype.kind != "f":
            if self.is_filled.all():
                return values
            values = values.astype(float)
        points, runs, *others = indices
        values[~self.at(points, runs) | self.is_invalid[points, None]] = np.nan
        if self.is_padding is not None:
            values.swapaxes(1, 2)[self.is_padding[np.ix_(points, others[0])]] = np.nan
        return values
