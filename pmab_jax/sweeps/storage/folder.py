"""Filling a sweep's results from its folder, and adding new rows to that."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pmab_jax.files.atomic import PARTIAL_SUFFIX
from pmab_jax.sweeps.results import Results, Rows
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.manifest import Manifest
from pmab_jax.sweeps.storage.row_files import PATTERN, Part, RowFile, Stretch, read_rows, write_rows

if TYPE_CHECKING:
    from xarray.core.indexing import LazilyIndexedArray

# Rows wait to be written together, but never more than this many seconds after the last write.
PATIENCE = 0.5
MOST_WAITING = 2**16
SAMPLED_RUNS = 8


class Sample(NamedTuple):
    """A few stored runs of a point, and all the library versions that computed its rows."""

    runs: range
    totals: np.ndarray  # [3, runs], as `totals_of` gives them
    versions: set[str]


class Folder:
    """The points are numbered as in `keys`, which may name one twice."""

    def __init__(
        self, path: Path, manifest: Manifest, keys: Sequence[str], results: Results
    ) -> None:
        self.path, self.manifest, self.keys, self.results = path.absolute(), manifest, keys, results
        self.samples: dict[str, Sample] = {}  # by key, for every stored point
        self._sweep = manifest.sweep
        self._numbers: dict[str, list[int]] = defaultdict(list)
        self._curves: dict[int, list[tuple[Path, int, range]]] = defaultdict(list)
        for number, key in enumerate(keys):
            if not results.facts[number].reason:
                self._numbers[key].append(number)
        self._waiting: list[Part] = []
        self._waiting_versions, self._last_write = "", -np.inf

    @property
    def has_curves(self) -> bool:
        return bool(self._curves)

    def load(self, need_curves: bool) -> None:
        for file in self._files():
            self._sample(file)
            if file.rows.curve is None and need_curves:
                continue
            for number, row, runs in self._wanted(file):
                self.results.add([number], runs, file.rows, file.which[row : row + len(runs)])
                self.results.versions.add(file.versions)

    def begin(self) -> None:
        """Record the sweep, and clear away what a killed write left."""
        self.manifest.write(self.path)
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)

    def save(
        self, points: Sequence[int], runs: range, rows: Rows, which: np.ndarray, versions: str
    ) -> None:
        if versions != self._waiting_versions:
            self.flush()
        self._waiting.append(Part([Stretch(self.keys[x], runs) for x in points], rows, which))
        self._waiting_versions = versions
        is_much = sum(len(part.rows.regret) for part in self._waiting) >= MOST_WAITING
        if is_much or time.monotonic() - self._last_write >= PATIENCE:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            self._wanted(write_rows(self.path, self._sweep, waiting, self._waiting_versions))
            self._last_write = time.monotonic()

    def lazy_curves(self, shape: tuple[int, ...]) -> "LazilyIndexedArray":
        from pmab_jax.sweeps.storage.lazy_curves import lazy_curves

        horizons = [facts.horizon for facts in self.results.facts]
        return lazy_curves(self._curves, (*shape, self.results.runs), horizons)

    def _files(self) -> Iterator[RowFile]:
        if self.manifest.older:
            yield from version_one.read_files(self.path, self.manifest.older)
        for path in sorted(self.path.glob(PATTERN)):
            if file := read_rows(path, self._sweep):
                yield file

    def _sample(self, file: RowFile) -> None:
        totals, row = np.stack([file.rows.regret, file.rows.reward, file.rows.first_regret]), 0
        for key, stored in file.stretches:
            runs, known = stored[:SAMPLED_RUNS], self.samples.get(key)
            if known is None or len(known.runs) < len(runs):
                some = totals[:, file.which[row : row + len(runs)]]
                self.samples[key] = Sample(runs, some, known.versions if known else set())
            self.samples[key].versions.add(file.versions)
            row += len(stored)

    def _wanted(self, file: RowFile) -> list[tuple[int, int, range]]:
        """Each point, its place in `which` and its runs that are wanted. Notes where curves are."""
        wanted, row = [], 0
        for key, stored in file.stretches:
            for number in self._numbers.get(key, ()):
                own = self.results.runs_of(number)
                if runs := range(max(stored.start, own.start), min(stored.stop, own.stop)):
                    wanted.append((number, row + runs.start - stored.start, runs))
            row += len(stored)
        for number, row, runs in wanted if file.rows.curve is not None else ():
            self._curves[number].append((file.path, row, runs))
        return wanted
