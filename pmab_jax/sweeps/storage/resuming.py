"""Opening a folder for a sweep: taking what it holds, and the right to add to it."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pmab_jax.engine.request import Request
from pmab_jax.files.locking import sole_writer
from pmab_jax.sweeps.fingerprint import Fingerprint
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts, Planner
from pmab_jax.sweeps.results import Results
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.folder import Folder
from pmab_jax.sweeps.storage.manifest import (
    NAME,
    Manifest,
    check_same,
    different_sweep,
    read_manifest,
)
from pmab_jax.sweeps.storage.row_files import PATTERN
from pmab_jax.sweeps.storage.verifying import check_rows


@contextlib.contextmanager
def resumed(
    path: Path,
    planner: Planner,
    settings: dict[str, object],
    specification: dict[str, Any],
    grid: Grid,
    requests: Mapping[int, Request],
    results: Results,
    curves: bool,
    trust_callbacks: bool,
) -> Iterator[Folder]:
    """Fill `results` from the folder, which takes new rows until the block ends.

    Nothing in it changes unless all is well and something is new, so it may be read-only.
    """
    # Points that share a program differ in numbers alone, which are no part of a fingerprint.
    distinct = {request.program: request for request in requests.values()}
    prints = {program: str(Fingerprint.of(request)) for program, request in distinct.items()}
    codes = {number: prints[request.program] for number, request in requests.items()}

    def read() -> tuple[Folder, bool]:
        """The folder, and whether there is anything to write."""
        stored = read_manifest(path)
        described = Grid(specification["grid"], grid.labels)
        if stored:
            older = stored if isinstance(stored, dict) else stored.specification
            described = described.spelt_like(Grid(older.get("grid", {}), {}))
        keys = described.keys()
        facts = _facts_by_key(keys, results, codes)
        manifest = Manifest(specification | {"grid": described.values}, grid.labels, facts)
        is_old = isinstance(stored, dict)
        if isinstance(stored, dict):
            stored = version_one.upgraded(path, stored, manifest, settings, grid)
        if stored:
            check_same(path, stored.specification, specification, grows=True)
            if clash := described.label_clash(stored.grid):
                raise different_sweep(path, clash)
        folder = Folder(path, manifest.grown_from(stored) if stored else manifest, keys, results)
        folder.load(need_curves=curves)
        if stored:
            check_rows(folder, stored, planner, grid, requests, trust_callbacks)
        is_recorded = is_old or bool(stored and _extent(stored) == _extent(folder.manifest))
        return folder, not (is_recorded and results.finished.all())

    before = _listing(path)
    folder, writes = read()
    if not writes:
        yield folder
        return
    with sole_writer(path):
        if _listing(path) != before:  # another writer came first
            folder, _ = read()
        folder.begin()
        try:
            yield folder
        finally:
            folder.flush()


def _extent(manifest: Manifest) -> bytes:
    """All but the fingerprints, which change with every release."""
    facts = {key: point._replace(code="") for key, point in manifest.facts.items()}
    return manifest._replace(facts=facts).encoded()


def _facts_by_key(keys: list[str], results: Results, codes: Mapping[int, str]) -> dict[str, Facts]:
    facts: dict[str, Facts] = {}
    for number, (key, point) in enumerate(zip(keys, results.facts, strict=True)):
        point = point._replace(code=codes.get(number, ""))
        if facts.setdefault(key, point).code != point.code:
            raise ValueError(
                "Two points have classes of one name with equal fields but different code, so "
                "their stored rows could not be told apart: make what differs a field."
            )
    return facts


def _listing(folder: Path) -> set[str | bytes]:
    """What any writer changes: the manifest, or the names of files, which follow their content."""
    manifest = folder / NAME
    if not manifest.is_file():
        return set()
    return {manifest.read_bytes(), *(path.name for path in folder.glob(PATTERN))}
