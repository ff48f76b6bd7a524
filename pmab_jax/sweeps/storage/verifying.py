"""Making sure that a folder's rows are what this call's code would compute."""

import contextlib
import functools
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pmab_jax.core.streams import seed_key
from pmab_jax.engine.dispatch import totals_of
from pmab_jax.engine.request import Request
from pmab_jax.sweeps.fingerprint import CALLBACK_REMEDY, Fingerprint, agree
from pmab_jax.sweeps.grid import Grid
from pmab_jax.sweeps.points import Facts, Planner
from pmab_jax.sweeps.storage.folder import Folder
from pmab_jax.sweeps.storage.manifest import Manifest, different_sweep
from pmab_jax.sweeps.storage.rebuilding import rebuilt

Item = TypeVar("Item")

SAMPLED_POINTS = 8  # for each class of policy and of bandit, engine, and delay or none
MOST_REBUILT = 64  # of the stored points that the call does not name
MOST_EXAMPLES = 16  # of an axis's values, whose forms are tried for a stored value
_REMEDY = "they cannot be mixed with new ones. open_sweep still reads them"


class Call(NamedTuple):
    """What `sweep` was asked for. The specification describes the settings and the grid."""

    planner: Planner
    settings: dict[str, object]
    specification: dict[str, Any]
    grid: Grid
    requests: Mapping[int, Request]
    trust_callbacks: bool


def check_rows(folder: Folder, stored: Manifest, call: Call) -> None:
    """Raise a ValueError if a fingerprint, or a run that is played again, differs."""
    asked = {folder.keys[number]: request for number, request in call.requests.items()}
    then = {key: Fingerprint.parse(stored.facts.get(key, Facts()).code) for key in folder.samples}
    now = {key: Fingerprint.parse(folder.manifest.facts[key].code) for key in asked}
    adds_rows = bool(folder.results.missing())

    is_edited = any(then[key].contradicts(now[key]) for key in then.keys() & now.keys())
    if adds_rows:
        kept, present = set(then.values()), set(now.values())
        is_edited |= any(x.contradicts(y) for x in kept - present for y in present - kept)
    if is_edited:
        why = "the code of the policy or of the bandit, or what it captures, differs"
        raise different_sweep(folder.path, f"{why} from that of its rows, so {_REMEDY}")

    if then and call.trust_callbacks is not True and any(x.has_callback for x in now.values()):
        raise ValueError(f"{folder.path} was left as it is: {CALLBACK_REMEDY}.")

    # Rows that are only read need no check where their code is known to be the present one's.
    doubted = {
        k for k, x in now.items() if x.has_callback or not (x.is_built_in or x == then.get(k))
    }
    to_check = [key for key in then if adds_rows or key in doubted]
    replayed = {key: asked[key] for key in to_check if key in asked}
    unnamed = _spread([key for key in to_check if key not in asked], MOST_REBUILT)
    replayed |= _rebuilt_requests(stored.grid, unnamed, call)
    _replay(folder, replayed, stored.specification["seed"])
    if to_check and not replayed and not set(then.values()) <= set(now.values()):
        raise ValueError(
            f"No stored point of {folder.path} could be played again, so an edit to the code "
            "would go unnoticed. Nothing was changed; name a stored point in the grid too."
        )


def _rebuilt_requests(stored: Grid, keys: Sequence[str], call: Call) -> dict[str, Request]:
    """The simulations at those stored points that can be made again from their descriptions."""

    @functools.cache
    def value_of(name: str, description: str) -> object:
        examples = _spread(call.grid.values_of(name), MOST_EXAMPLES)
        return rebuilt(json.loads(description), [*examples, call.planner.base_value(name)])

    points = dict(zip(stored.keys(), stored.points(), strict=True)) if keys else {}
    requests = {}
    for key in keys:
        with contextlib.suppress(ValueError, KeyError):
            point = {name: value_of(name, json.dumps(x)) for name, x in points[key].items()}
            requests[key] = call.planner.request_at(point)
    return requests


def _replay(folder: Folder, requests: Mapping[str, Request], seed: int) -> None:
    groups, by_sample = defaultdict(list), defaultdict(list)
    for key, x in requests.items():
        groups[type(x.policy), type(x.bandit), x.plan.engine, bool(x.plan.delay)].append(key)
    for group in groups.values():
        for key in _spread(group, SAMPLED_POINTS):
            by_sample[folder.samples[key].runs].append(key)
    for runs, keys in by_sample.items():
        again = totals_of(seed_key(seed), [requests[key] for key in keys], runs)
        for key, totals in zip(keys, again, strict=True):
            sample = folder.samples[key]
            if not agree(totals, sample.totals, requests[key].plan.horizon, sample.versions):
                origin = "; ".join(sorted(sample.versions))
                raise different_sweep(
                    folder.path,
                    f"its rows of {type(requests[key].policy).__name__}, from {origin}, are not "
                    f"what this call computes, as after an edit to the code. So {_REMEDY}",
                )


def _spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly spaced from the first to the last."""
    indices = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[index] for index in indices]
