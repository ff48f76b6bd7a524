"""Opening a folder for a sweep: taking what it holds, and the right to add to it."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from pmab_jax.files.locking import sole_writer
from pmab_jax.sweeps.fingerprint import Fingerprint
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts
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
from pmab_jax.sweeps.storage.verifying import Call, check_rows


@contextlib.contextmanager
def resumed(path: Path, call: Call, results: Results) -> Iterator[Folder]:
    """Fill `results` from the folder, which takes new rows until the block ends.

    Nothing in it changes unless all is well and something is new, so it may be read-only.
    """
    specification, labels, requests = call.specification, call.grid.labels, call.requests
    # Points that share a program differ in numbers alone, which are no part of a fingerprint.
    distinct = {request.program: request for request in requests.values()}
    prints = {program: str(Fingerprint.of(request)) for program, request in distinct.items()}
    codes = {number: prints[request.program] for number, request in requests.items()}

    def read() -> tuple[Folder, bool]:
        """The folder, and whether there is anything to write."""
        stored = read_manifest(path)
        described = Grid.of(specification["grid"], labels)
        if stored:
            older = stored if isinstance(stored, dict) else stored.specification
            described = described.spelt_like(Grid.of(older.get("grid", {}), {}))
        keys = described.keys()
        facts = _facts_by_key(keys, results, codes)
        manifest = Manifest(specification | {"grid": described.values}, labels, facts)
        is_old = isinstance(stored, dict)
        if isinstance(stored, dict):
            stored = version_one.upgraded(path, stored, manifest, call.settings, call.grid)
        if stored:
            check_same(path, stored.specification, specification, grows=True)
            if clash := described.label_clash(stored.grid):
                raise different_sweep(path, clash)
        folder = Folder(path, manifest.grown_from(stored) if stored else manifest, keys, results)
        folder.load(needed={"curve"} - set(results.without))
        if stored:
            check_rows(folder, stored, call)
        is_recorded = is_old or bool(stored and _extent(stored) == _extent(folder.manifest))
        return folder, bool(results.missing()) or not is_recorded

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


def _extent(manifest: Manifest) -> str:
    """All but the fingerprints, which change with every release, and what older ones lacked."""
    facts = {key: point[: Facts._fields.index("code")] for key, point in manifest.facts.items()}
    extent = manifest.specification, manifest.labels, manifest.older, facts
    return json.dumps(extent, sort_keys=True)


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
