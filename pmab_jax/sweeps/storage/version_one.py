"""Reading a folder of format version 1, whose files stay as they are when it grows.

Row r of such a sweep is run `r % runs` of point `r // runs`, and a file is named by its rows.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.core.identity import digest
from pmab_jax.core.types import Json
from pmab_jax.policies.baselines.uniform import Uniform
from pmab_jax.policies.catalogue import POLICIES, policy_name
from pmab_jax.policies.version_one import as_stored, fields_spelt_like, old_arguments, old_value
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.description import describe
from pmab_jax.sweeps.grid import Grid, expand
from pmab_jax.sweeps.points import Planner
from pmab_jax.sweeps.storage.manifest import Manifest, check_same
from pmab_jax.sweeps.storage.rebuilding import built_in_policy, table_bandit
from pmab_jax.sweeps.storage.row_files import RowFile, read_arrays

UNKNOWN_CODE = "version 1/"


def old_descriptions(values: Mapping[str, object]) -> dict[str, Json]:
    return {str(name): old_description(item) for name, item in values.items()}


def old_description(value: object) -> Json:
    if isinstance(value, Policy):
        return {"name": policy_name(value), **old_arguments(value)}
    for built_in in (PeriodicBandit, ReplayBandit):
        if isinstance(value, built_in):  # a subclass was described as its parent
            parent = object.__new__(built_in)
            vars(parent).update(vars(value))
            return describe(parent)
    if isinstance(value, Mapping):
        return old_descriptions(value)
    if isinstance(value, list | tuple):
        return [old_description(item) for item in value]
    return as_stored(old_value(value))


def upgraded(
    folder: Path, stored: dict[str, Any], asked: Manifest, settings: dict[str, object], grid: Grid
) -> Manifest:
    """The folder's manifest in today's terms, if `settings` and `grid` ask for its sweep."""
    old_grid = grid.map(old_description)
    described = old_descriptions(settings) | {"grid": old_grid.values}
    check_same(folder, stored, fields_spelt_like(stored, described), grows=True)
    old, new = ([x for p in g.points() for x in p.values()] for g in (old_grid, asked.grid))
    renamed = dict(zip(map(digest, old), new, strict=True))
    plain = read_alone(stored)
    current = plain.grid.map(lambda description: renamed.get(digest(description), description))
    keys = current.keys()
    facts = dict(zip(keys, map(plain.facts.__getitem__, plain.grid.keys()), strict=True))
    specification = asked.specification | {"runs": stored["runs"], "grid": current.values}
    return Manifest(specification, plain.labels, facts, {"specification": stored, "keys": keys})


def read_alone(stored: dict[str, Any]) -> Manifest:
    """The manifest that follows from the specification, with no call to compare it to.

    Version 1 stored no facts, so they are worked out again, on placeholders where it kept a digest.
    """
    described = Grid.of(stored["grid"], {})
    keys, placeholders = described.keys(), described.map(_placeholder)
    bandit, policy = _placeholder(stored["bandit"]), _placeholder(stored["policy"])
    planner = Planner(bandit, policy, stored["horizon"], stored["runs"], stored["engine"])
    facts = planner.plan(placeholders.points())[1]
    facts = [point._replace(code=UNKNOWN_CODE, true_periods="", true_sigma="") for point in facts]
    labels = expand(described.map(_label).values).labels
    older: dict[str, Json] = {"specification": stored, "keys": keys}
    return Manifest(stored, labels, dict(zip(keys, facts, strict=True)), older)


def read_files(folder: Path, older: dict[str, Any]) -> Iterator[RowFile]:
    """The files that are whole."""
    runs, identity = older["specification"]["runs"], json.dumps(older["specification"])
    keys = older["keys"]
    for path in sorted(folder.glob(f"chunk-{'[0-9]' * 10}-{'[0-9]' * 10}.nc")):
        start, stop = map(int, path.stem.split("-")[1:])
        rows, stated, versions = read_arrays(path)
        rows = {name: rows[name] for name in ("reward", "curve", "periods") if name in rows}
        content = [f"{identity}{start}-{stop}".encode(), *(x.tobytes() for x in rows.values())]
        if stated == hashlib.sha256(b"".join(content)).hexdigest():
            stretches = [
                (keys[point], range(max(start - point * runs, 0), min(stop - point * runs, runs)))
                for point in range(start // runs, (stop - 1) // runs + 1)
            ]
            rows["regret"] = rows["curve"][:, -1]
            yield RowFile(path, stretches, rows, np.arange(stop - start), versions)


def _placeholder(description: Json) -> Any:  # noqa: ANN401
    """Something that is as valid, and gets the same engine, as what was described."""
    if not isinstance(description, dict):
        return description
    if "name" in description:
        return built_in_policy(description) or Uniform()
    is_table = "sigma" in description and description.keys() & {"rewards", "means"}
    return table_bandit(description) if is_table else description


def _label(description: Json) -> object:
    value = _placeholder(description)
    name = description.get("name") if isinstance(description, dict) else None
    is_users = isinstance(value, Policy) and name not in POLICIES
    return json.dumps(description) if is_users else value
