"""Opening a folder for a sweep, and making sure that its rows are what this call would compute."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pmab_jax.core.streams import seed_key
from pmab_jax.core.types import Data, Json
from pmab_jax.engine.chunks import play_all
from pmab_jax.engine.plan import Request
from pmab_jax.sweeps.description import code_reader, versions
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts
from pmab_jax.sweeps.results import Results
from pmab_jax.sweeps.storage import version_one
from pmab_jax.sweeps.storage.folder import Folder
from pmab_jax.sweeps.storage.manifest import Manifest, check_same, different_sweep, read_manifest

SAMPLED_POINTS = 8  # for each class of policy and engine
SAMPLED_RUNS = 4


def resume(
    path: Path,
    settings: dict[str, Data],
    specification: dict[str, Json],
    grid: Grid,
    requests: Mapping[int, Request],
    results: Results,
    curves: bool,
) -> Folder:
    """Fill `results` from the folder. Nothing in it changes unless all is well."""
    keys, code_of = Grid(specification["grid"], {}).keys(), code_reader()
    facts: dict[str, Facts] = {}
    for number, (key, point) in enumerate(zip(keys, results.facts, strict=True)):
        point = point._replace(code=code_of(requests[number])) if number in requests else point
        if facts.setdefault(key, point).code != point.code:
            raise ValueError(
                "Two points have classes of one name with equal fields but different code, so "
                "their stored rows could not be told apart: make what differs a field."
            )
    manifest, stored = Manifest(specification, grid.labels, facts), read_manifest(path)
    is_old = isinstance(stored, dict)
    if isinstance(stored, dict):
        stored = version_one.upgraded(path, stored, manifest, settings, grid)
    if stored:
        check_same(path, stored.specification, specification, grows=True)
    folder = Folder(path, manifest.grown_from(stored) if stored else manifest, keys, results)
    folder.load(need_curves=curves)
    is_finished = bool(results.finished.all())
    if stored:
        _check_rows(folder, stored, requests, specification["seed"], is_finished)
    if not (is_old and is_finished):
        folder.begin()
    return folder


def _check_rows(
    folder: Folder, stored: Manifest, requests: Mapping[int, Request], seed: int, is_finished: bool
) -> None:
    doubtful = []
    for number, used in folder.versions_by_point.items():
        key = folder.keys[number]
        then, now = stored.facts.get(key, Facts()).code, folder.manifest.facts[key].code
        if now and then != now and then.split("/")[0] == now.split("/")[0]:
            name = type(requests[number].policy).__name__
            raise different_sweep(
                folder.path, f"the code of {name} or of the bandit, or what it captures, differs"
            )
        if (now and then != now) or (used != {versions()} and not is_finished):
            doubtful.append(number)
    if differing := _first_differing(folder.results, requests, doubtful, seed):
        origin = "; ".join(sorted(folder.versions_by_point[differing[0]]))
        raise different_sweep(
            folder.path,
            f"its rows of point {differing[0]}, from {origin}, are not what this call computes, so "
            "they cannot be mixed with new ones. open_sweep still reads them",
        )


def _first_differing(
    results: Results, requests: Mapping[int, Request], points: list[int], seed: int
) -> list[int]:
    """Play a sample of the stored runs again. Rounding may change some, but not most."""
    groups, samples = defaultdict(list), defaultdict(list)
    for point in sorted(points):
        request = requests[point]
        groups[type(request.policy), type(request.bandit), request.plan.engine].append(point)
    for group in groups.values():
        for place in np.unique(np.linspace(0, len(group) - 1, SAMPLED_POINTS).round().astype(int)):
            finished = results.finished[group[place]]
            first = int(finished.argmax())
            count = int(np.append(finished[first : first + SAMPLED_RUNS], False).argmin())
            samples[range(first, first + count)].append(group[place])
    for runs, sampled in samples.items():
        chosen = [requests[point] for point in sampled]
        again = play_all(seed_key(seed), chosen, runs, keep=lambda x: (x.curve[:, -1], x.reward))
        agrees = np.ones((len(sampled), len(runs)), bool)
        for fresh, table in zip(again, (results.regret, results.reward), strict=True):
            kept = table[sampled, runs.start : runs.stop]
            agrees &= np.isclose(
                fresh.reshape(kept.shape), kept, rtol=1e-4, atol=1e-3, equal_nan=True
            )
        if differing := [
            x for x, share in zip(sampled, agrees.mean(axis=1), strict=True) if share < 0.5
        ]:
            return differing
    return []
