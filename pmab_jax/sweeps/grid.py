"""From a grid or a list of points to the simulations that they stand for."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import NON_NEGATIVE, unknown_name
from pmab_jax.engine.plan import Request, prepare
from pmab_jax.policies.base import Policy, standardised
from pmab_jax.policies.catalogue import (
    field_names,
    given_arguments,
    plain_value,
    policy_label,
    policy_name,
)

MOST_POINTS = 1_000_000
BANDIT_KEYS = ("bandit", "bandit.sigma", "bandit.noise", "bandit.means")

Point = dict[str, Any]


class Grid(NamedTuple):
    """Points in row-major order, and how to label them in a Dataset."""

    points: list[Point]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, tuple[str, np.ndarray]]
    description: Any  # plain values, for JSON


def expand(grid: Any) -> Grid:
    """The points of a mapping from names to values, or of a list of mappings."""
    if isinstance(grid, Mapping):
        axes = {name: _axis(name, values) for name, values in grid.items()}
        shape = tuple(len(values) for values, _ in axes.values())
        if math.prod(shape) > MOST_POINTS:
            raise ValueError(f"The grid has {math.prod(shape):,} points; the most is 1,000,000.")
        rows = itertools.product(*(values for values, _ in axes.values()))
        return Grid(
            [dict(zip(axes, row, strict=True)) for row in rows],
            tuple(axes),
            shape,
            {name: (name, labels) for name, (_, labels) in axes.items()},
            {name: describe(values) for name, (values, _) in axes.items()},
        )
    if not isinstance(grid, Sequence) or not grid or not all(isinstance(p, Mapping) for p in grid):
        raise ValueError('grid must be like {"H": [1, 2]}, or a list of points like [{"H": 1}].')
    names = dict.fromkeys(name for point in grid for name in point)
    coords = {name: ("point", _labels([point.get(name) for point in grid])) for name in names}
    coords["point"] = ("point", np.arange(len(grid)))
    return Grid([dict(point) for point in grid], ("point",), (len(grid),), coords, describe(grid))


def check_keys(grid: Grid, known: Sequence[str]) -> None:
    for name in grid.coords:
        if name not in known and (name, grid.dims) != ("point", ("point",)):
            raise unknown_name("parameter", name, [k for k in known if "policy." not in k])
    for point in grid.points:
        if not isinstance(point.get("bandit"), PeriodicBandit | ReplayBandit | None):
            raise ValueError(f'The values of "bandit" must be bandits; got {point["bandit"]!r}.')


def check_sweep_keys(policy: Policy, grid: Grid) -> None:
    """Every name must mean something to the bandit, or to some policy of the sweep."""
    policies = {id(p): p for p in (point.get("policy", policy) for point in grid.points)}
    names = [name for p in policies.values() for name in field_names(standardised(p))]
    prefixed = (f"policy.{name}" for name in names)
    check_keys(grid, [*names, *prefixed, *BANDIT_KEYS, "policy", "horizon"])


def request_at(
    bandit: Any, policy: Policy, horizon: int, runs: int, engine: str, point: Point
) -> Request:
    """The checked simulation at a point; a ValueError says why there is none."""
    bandit, policy = bandit_at(bandit, point), _policy_at(policy, point)
    return prepare(bandit, policy, point.get("horizon", horizon), runs, engine, False)


def _policy_at(policy: Policy, point: Point) -> Policy:
    """A parameter applies to the policies that have it, and leaves the others as they are."""
    policy = point.get("policy", policy)
    changes = {name.removeprefix("policy."): value for name, value in point.items()}
    changes = {name: value for name, value in changes.items() if name in field_names(policy)}
    return policy.replace(**changes) if changes else policy


def bandit_at(bandit: Any, point: Point) -> Any:
    bandit = point.get("bandit", bandit)
    if "bandit.means" in point or "bandit.noise" in point:
        if not isinstance(bandit, PeriodicBandit):
            raise ValueError("Only a PeriodicBandit has means and a kind of noise to vary.")
        noise = point.get("bandit.noise", bandit.noise)
        if "bandit.means" in point:
            bandit = PeriodicBandit.from_means(point["bandit.means"], bandit.sigma, noise)
        bandit = bandit.replace(noise=noise)
    if "bandit.sigma" in point:
        NON_NEGATIVE.check("bandit.sigma", point["bandit.sigma"])
        sigma = host_floats(point["bandit.sigma"]) + np.zeros(np.shape(bandit.sigma), np.float32)
        bandit = bandit.replace(sigma=sigma)
    return bandit


def describe(value: Any) -> Any:
    """Plain data that tells `value` from any other. Long arrays stand as their digests."""
    if isinstance(value, Policy):
        return {"name": policy_name(value), **given_arguments(value)}
    if isinstance(value, PeriodicBandit):
        arrays = {"means": value.means, "sigma": value.sigma, "periods": value.cycle_lengths}
        return {"noise": value.noise, **jax.tree.map(_describe_array, arrays)}
    if isinstance(value, ReplayBandit):
        return jax.tree.map(_describe_array, {"rewards": value.rewards, "sigma": value.sigma})
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return plain_value(value)


def _describe_array(array: Any) -> Any:
    array = np.asarray(array, "<f4")
    if array.size <= 1000:
        return array.tolist()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


def _axis(name: str, values: Any) -> tuple[list[Any], np.ndarray]:
    """An axis's values and labels. A mapping gives its own labels."""
    if isinstance(values, Mapping) and values:
        return list(values.values()), np.array([str(label) for label in values], object)
    if isinstance(values, PeriodicBandit) and values.instances:
        batch = values
        values = [
            jax.tree.map(lambda x, i=i: np.asarray(x)[i], batch) for i in range(len(batch.means))
        ]
    is_list = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    if not is_list or len(values) == 0:
        raise ValueError(f"The grid's {name!r} must list one or more values; got {values!r}.")
    values = np.asarray(values).tolist() if hasattr(values, "dtype") else list(values)
    return values, _labels(values)


def _labels(values: list[Any]) -> np.ndarray:
    if any(isinstance(value, PeriodicBandit | ReplayBandit) for value in values):
        return np.arange(len(values))
    if all(value is None or np.asarray(value, object).ndim == 0 for value in values):
        numbers = np.array([np.nan if value is None else value for value in values])
        if numbers.dtype.kind in "iuf":
            return numbers
    texts = (policy_label(v) if isinstance(v, Policy) else str(plain_value(v)) for v in values)
    return np.array(list(texts), object)
