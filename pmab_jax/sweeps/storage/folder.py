"""Filling a sweep's results from its folder, and adding new rows to that."""

import functools
import time
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmab_jax.files.atomic import PARTIAL_SUFFIX
from pmab_jax.sweeps.results import EARLY, Results, Tile
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.manifest import Manifest
from pmab_jax.sweeps.storage.reading import Location, read_part
from pmab_jax.sweeps.storage.row_files import PATTERN, RowFile, read_rows, write_rows

# Rows wait to be written together, but never more than this many seconds after the last write.
PATIENCE = 0.5
MOST_WAITING = 2**25  # bytes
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
        self._locations: list[Location] = []
        self.reader = functools.partial(read_part, self._locations)
        self._numbers: dict[str, list[int]] = defaultdict(list)
        for number, key in enumerate(keys):
            if not results.facts[number].reason:
                self._numbers[key].append(number)
        self._waiting: dict[Hashable, list[Tile]] = defaultdict(list)  # by what a file must share
        self._sweep, self._waiting_bytes, self._last_write = manifest.sweep, 0, time.monotonic()

    def load(self, needed: Collection[str] = ()) -> None:
        """Take the stored runs, but not those that lack a `needed` variable."""
        for file in self._files():
            self._sample(file)
            for x in self._locate(file) if file.rows.keys() >= set(needed) else ():
                which = file.which[x.starts[:, None] + np.arange(len(x.columns))]
                self.results.add(Tile(x.points, x.columns, file.rows, which, file.versions))

    def begin(self) -> None:
        """Record the sweep, and clear away what a killed write left."""
        self.manifest.write(self.path)
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)

    def save(self, tile: Tile) -> None:
        shapes = ((name, x.shape[1:]) for name, x in tile.rows.items())
        self._waiting[tile.versions, *shapes].append(tile)
        self._waiting_bytes += sum(x.nbytes for x in (tile.which, *tile.rows.values()))
        if self._waiting_bytes >= MOST_WAITING or time.monotonic() - self._last_write >= PATIENCE:
            self.flush()

    def flush(self) -> None:
        while self._waiting:
            self._locate(write_rows(self.path, self._sweep, self.keys, self._waiting.popitem()[1]))
        self._waiting_bytes, self._last_write = 0, time.monotonic()

    def _files(self) -> Iterator[RowFile]:
        if self.manifest.older:
            yield from version_one.read_files(self.path, self.manifest.older)
        for path in sorted(self.path.glob(PATTERN)):
            if file := read_rows(path, self._sweep):
                yield file

    def _sample(self, file: RowFile) -> None:
        rows, start = file.rows, 0
        early = rows["curve"][:, 0] if "curve" in rows else np.nan * rows["regret"]
        totals = np.stack([rows["regret"], rows["reward"], rows.get(EARLY, early)])
        for key, stored in file.stretches:
            runs, known = stored[:SAMPLED_RUNS], self.samples.get(key)
            if known is None or len(known.runs) < len(runs):
                some = totals[:, file.which[start : start + len(runs)]]
                self.samples[key] = Sample(runs, some, known.versions if known else set())
            self.samples[key].versions.add(file.versions)
            start += len(stored)

    def _locate(self, file: RowFile) -> list[Location]:
        """Note where the file has runs that are wanted, and give those."""
        wanted, start, found = defaultdict(list), 0, []
        for key, stored in file.stretches:
            for number in self._numbers.get(key, ()):
                own = self.results.runs_of(number)
                if runs := range(max(stored.start, own.start), min(stored.stop, own.stop)):
                    wanted[runs].append((number, start + runs.start - stored.start))
            start += len(stored)
        for runs, pairs in wanted.items():
            (points, starts), columns = np.array(pairs, np.int32).T, self.results.columns(runs)
            found.append(Location(file.path, tuple(file.rows), points, starts, columns))
        self._locations += found
        return found
