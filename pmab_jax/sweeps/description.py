"""Saying what was simulated, and by what code, so that stored rows are never another's."""

import functools
import hashlib
import json
import re
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from pmab_jax.bandits import Bandit, HarmonicBandit, PeriodicBandit, ReplayBandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.identity import LONGEST_LISTED, UnidentifiableError, content, digest
from pmab_jax.core.streams import seed_key
from pmab_jax.core.types import Data, Json, Tree
from pmab_jax.engine.lanes import problem_for
from pmab_jax.engine.plan import Plan, Request
from pmab_jax.policies.base import Policy
from pmab_jax.policies.catalogue import given_arguments, is_built_in, policy_name

FORMAT_VERSION = 2


def describe(value: Data, strict: bool = True) -> Json:
    """Plain data that tells `value` from any other. If not `strict`, a class's name may do."""
    try:
        if isinstance(value, Policy):
            fields = {"name." if k == "name" else k: v for k, v in given_arguments(value).items()}
            return {"name": policy_name(value), **fields}
        if type(value) is PeriodicBandit:
            arrays = {"means": value.means, "periods": value.cycle_lengths, "sigma": value.sigma}
            return {"noise": value.noise, **{k: _describe_array(v) for k, v in arrays.items()}}
        if type(value) is ReplayBandit:
            noise = {} if value.noise == "none" else {"noise": value.noise}
            return {
                "rewards": _describe_array(value.rewards),
                "sigma": _describe_array(value.sigma),
            } | noise
        if isinstance(value, list | tuple):
            return [describe(item, strict) for item in value]
        return content(value)
    except UnidentifiableError:
        if strict:
            raise
        return {"name" if isinstance(value, Policy) else "kind": type(value).__qualname__}


def describe_each(values: Mapping[str, Data], strict: bool = True) -> dict[str, Json]:
    return {str(name): describe(value, strict) for name, value in values.items()}


def _describe_array(array: Data) -> Json:
    array = np.asarray(array, "<f4")
    if array.size <= LONGEST_LISTED:
        return array.tolist()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


@functools.cache
def source_digest() -> str:
    """Changes with any release of this package, whether or not its version number does."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest([path.read_text(encoding="utf-8") for path in files])[:12]


@functools.cache
def versions() -> str:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    others = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    return f"pmab-jax {version('pmab-jax')} ({source_digest()}), {others}"


def provenance(specification: dict[str, Json], used: set[str]) -> dict[str, Json]:
    """The attributes that say what made a Dataset."""
    return {
        "format_version": FORMAT_VERSION,
        "specification": json.dumps(specification),
        "seed": specification["seed"],
        "versions": "; ".join(sorted(used or {versions()})),
    }


def has_own_code(bandit: Bandit, policy: Policy) -> bool:
    return type(bandit) not in (PeriodicBandit, ReplayBandit, HarmonicBandit) or not is_built_in(
        policy
    )


def code_reader() -> Callable[[Request], str]:
    """A function that gives "conditions/code" for a request with a user's class, and else "".

    The code is a digest of what the classes compute, with whatever they capture. It is comparable
    only between equal conditions: library versions, precision and the types of the fields.
    """

    @functools.cache
    def read(structure: Tree, kinds: tuple[Data, ...], plan: Plan) -> str:
        text = (
            jax.jit(_one_step, static_argnums=0)
            .lower(plan, *jax.tree.unflatten(structure, kinds))
            .as_text()
        )
        # A callback is known by its place in memory, which differs between processes.
        code = re.sub(r".*callback.*", "", text)
        settings = [jax.config.values[f"jax_{name}"] for name in _SETTINGS_IN_CODE]
        return f"{digest([versions(), settings, str(kinds)])[:12]}/{digest(code)[:16]}"

    def code_of(request: Request) -> str:
        if not has_own_code(request.bandit, request.policy):
            return ""
        leaves, structure = jax.tree.flatten(request.nodes)
        kinds = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        return read(structure, kinds, request.plan)

    return code_of


_SETTINGS_IN_CODE = ("enable_x64", "default_matmul_precision", "threefry_partitionable")


def _one_step(plan: Plan, bandit: Bandit, policy: Policy) -> Tree:
    bandit = bandit if bandit.instances is None else bandit.instance(0)
    key, t, arm = seed_key(0), jnp.int32(0), jnp.int32(0)
    paid = bandit.means_at(t[None]), bandit.draw(key, t, arm), bandit.repeats_every()
    if is_built_in(policy):
        return paid
    state = policy.init(problem_for(bandit, plan))
    learnt = policy.update(state, t, arm, floats(paid[1]))
    return paid, policy.select(state, t, key), learnt, policy.estimated_periods(state)
