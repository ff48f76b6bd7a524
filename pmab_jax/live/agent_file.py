"""An agent's file: what its header says of the policy, and checking a policy against that."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pmab_jax.core.identity import UnidentifiableError, content
from pmab_jax.core.types import Json, State
from pmab_jax.live.harmonic_migration import with_todays_filters
from pmab_jax.policies import catalogue
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson
from pmab_jax.policies.version_one import fields_spelt_like, old_arguments
from pmab_jax.protocols.policy import Policy

FORMAT = "pmab-jax agent"
FORMAT_VERSION = 5
# What version 2 added to the header.
VERSION_1_DEFAULTS: dict[str, Json] = {"clock": None, "requests": 0}
# The fields of built-in states that version 3 renamed.
RENAMED = {"room": "pulls_left", "variety": "distinct_share", "turn": "next_arm"}


def migrated(
    version: int, arrays: dict[str, np.ndarray], policy: Policy, fresh: State
) -> dict[str, np.ndarray]:
    """The arrays as today's states name them, given a new agent's state.

    Old names stay too, for users' states.
    """
    if version < 3:
        parts = {name: name.rpartition(".") for name in arrays}
        renamed = {f"{a}.{RENAMED[b]}": arrays[k] for k, (a, _, b) in parts.items() if b in RENAMED}
        arrays = renamed | arrays
    if version < 5:
        arrays = with_todays_filters(version, arrays, fresh)
    # Version 1 of `SeasonalThompson` counted no ties. They are counted from here on.
    if version > 1 or not isinstance(policy, SeasonalThompson):
        return arrays
    ties = {"last": np.float32(0), "ties": np.int32(0), "pulls": np.int32(0)}
    # A subclass may hold its parent's state anywhere in its own.
    states = [name.removesuffix(".origin") for name in arrays if name.endswith(".origin")]
    return arrays | {f"{x}.ties.{name}": np.array(ties[name]) for x in states for name in ties}


def policy_header(policy: Policy) -> dict[str, Json]:
    try:
        return {
            "policy": catalogue.policy_name(policy),
            "arguments": catalogue.given_arguments(policy),
        }
    except UnidentifiableError as error:
        raise ValueError(f"The agent cannot be saved. {error}") from None


def saved_policy(path: Path, header: dict[str, Any], policy: Policy | None) -> Policy:
    """The policy that the file names, or the one given if it is that."""
    name, arguments = header["policy"], header["arguments"]
    if policy is None:
        if not catalogue.names_only_built_ins(name, arguments):
            whose = "a Staged with a part of your own" if name == "staged" else f"the policy {name}"
            raise ValueError(f"{path} was saved with {whose}: pass it as policy=.")
        return catalogue.build_policy(name, arguments)
    if catalogue.policy_name(policy) != name:
        raise ValueError(f"{path} was saved with the policy {name}: pass that policy.")
    if header["version"] == 1:
        given = fields_spelt_like(arguments, old_arguments(policy))
    else:
        given = _arguments(policy, arguments)
    for field in given | arguments:
        then, now = (json.dumps(x.get(field, "the default")) for x in (arguments, given))
        if then != now:
            raise ValueError(
                f"{path} was saved with {name}'s {field} = {then[:200]}: pass that policy. "
                "To change a parameter, load the agent and then call retune."
            )
    if header["version"] == 1 and any(
        mark in json.dumps(arguments) for mark in ("...", "<lambda>", "<locals>")
    ):
        warnings.warn(
            f"{path} has format version 1, which kept too little of a long array or a closure to "
            "prove that this is the policy it was saved with. If it is, save the agent again.",
            stacklevel=3,
        )
    return policy


def _arguments(policy: Policy, saved: dict[str, Json]) -> dict[str, Json]:
    """A field that the class has gained since is left out, as long as it has its default."""
    given = catalogue.given_arguments(policy)
    gained = (f for f in dataclasses.fields(policy) if f.name in given and f.name not in saved)
    idle = [
        f.name
        for f in gained
        if f.default is not dataclasses.MISSING and content(f.default) == given[f.name]
    ]
    return {name: value for name, value in given.items() if name not in idle}
