"""Filling a sweep's results from its folder, and adding new rows to that."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pmab_jax.core.types import Data
from pmab_jax.files.atomic import PARTIAL_SUFFIX
from pmab_jax.sweeps.results import Results, Rows
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.manifest import Manifest
from pmab_jax.sweeps.storage.row_files import PATTERN, RowFile, Stretch, read_rows, write_rows

# Rows wait to be written together, but never more than this many seconds after the last write.
PATIENCE = 0.5
MOST_WAITING = 2**16


class Folder:
    """The points are numbered as in `keys`, which may name one twice."""

    def __init__(
        self, path: Path, manifest: Manifest, keys: Sequence[str], results: Results
    ) -> None:
        self.path, self.manifest, self.keys, self.results = path.absolute(), manifest, keys, results
        self.versions_by_point: dict[int, set[str]] = defaultdict(set)
        self._sweep = manifest.sweep
        self._numbers, self._curves = defaultdict(list), defaultdict(list)  # type: ignore[var-annotated]
        for number, key in enumerate(keys):
            if not results.facts[number].reason:
                self._numbers[key].append(number)
        self._waiting: list[tuple[list[Stretch], Rows]] = []
        self._waiting_versions, self._last_write = "", -np.inf

    @property
    def has_curves(self) -> bool:
        return bool(self._curves)

    def load(self, need_curves: bool) -> None:
        for file in self._files():
            if file.rows.curve is None and need_curves:
                continue
            for number, row, runs in self._wanted(file):
                self.results.add([number], runs, file.rows.part(row, len(runs)))
                self.results.versions.add(file.versions)
                self.versions_by_point[number].add(file.versions)

    def begin(self) -> None:
        """Record the sweep, and clear away what a killed write left."""
        self.manifest.write(self.path)
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)

    def save(self, points: Sequence[int], runs: range, rows: Rows, versions: str) -> None:
        if versions != self._waiting_versions:
            self.flush()
        self._waiting.append(([Stretch(self.keys[point], runs) for point in points], rows))
        self._waiting_versions = versions
        is_much = sum(len(rows.regret) for _, rows in self._waiting) >= MOST_WAITING
        if is_much or time.monotonic() - self._last_write >= PATIENCE:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            stretches = [stretch for some, _ in waiting for stretch in some]
            parts = [rows for _, rows in waiting]
            file = write_rows(self.path, self._sweep, stretches, parts, self._waiting_versions)
            self._wanted(file)
            self._last_write = time.monotonic()

    def lazy_curves(self, shape: tuple[int, ...]) -> Data:
        from pmab_jax.sweeps.storage.lazy_curves import lazy_curves

        horizons = [facts.horizon for facts in self.results.facts]
        return lazy_curves(self._curves, (*shape, self.results.runs), horizons)

    def _files(self) -> Iterator[RowFile]:
        if self.manifest.older:
            yield from version_one.read_chunks(self.path, self.manifest.older)
        for path in sorted(self.path.glob(PATTERN)):
            if file := read_rows(path, self._sweep):
                yield file

    def _wanted(self, file: RowFile) -> list[tuple[int, int, range]]:
        """Each point, first row and runs that the results have room for. Notes where curves are."""
        wanted, row = [], 0
        for key, stored in file.stretches:
            if runs := range(stored.start, min(stored.stop, self.results.runs)):
                wanted += [(number, row, runs) for number in self._numbers.get(key, ())]
            row += len(stored)
        for number, row, runs in wanted if file.rows.curve is not None else ():
            self._curves[number].append((file.path, row, runs))
        return wanted
