"""From a sweep's points to the simulations that they stand for."""

import functools
import json
import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.bandits import Bandit, PeriodicBandit
from pmab_jax.bandits.periodic import true_periods
from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import MAX_HORIZON, NON_NEGATIVE, unknown_name, whole_number
from pmab_jax.core.importing import for_field
from pmab_jax.core.pytree import (
    Node,
    Pytree,
    all_fields,
    field_names,
    value_of,
)
from pmab_jax.engine.request import Request, check_values, kind_of, prepare_policy
from pmab_jax.protocols.bandit import (
    batch_sigma,
    check_is_bandit,
    promised_periods,
    standardised_bandit,
)
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.sweeps.grid import Grid, Point

TRUTHS = ("true_periods", "true_sigma")


class Facts(NamedTuple):
    """What is known of a point before it is played. A point is valid if it has no `reason`."""

    reason: str = ""
    engine: str = ""
    horizon: int = 0
    arms: int = 0
    instances: int = 1
    code: str = ""  # the `Fingerprint` of users' classes
    is_batch: bool = False
    true_periods: str = ""  # this and the next are as `truths_of` gives them
    true_sigma: str = ""


class Planner:
    """Applies points to a sweep's base settings. Points with one bandit get the same object."""

    def __init__(
        self,
        bandit: Bandit,
        policy: Policy,
        horizon: int,
        runs: int,
        engine: str,
        delay: int = 0,
        **kept: Any,
    ) -> None:
        """`kept` says what a run keeps, in the words of `prepare_policy`."""
        check_is_bandit(bandit)
        self.bandit, self.policy, self.horizon = bandit, policy, horizon
        self.runs, self.engine, self.delay, self.kept = runs, engine, delay, kept
        self._bandits: dict[Hashable, tuple[Point, Bandit]] = {}
        self._requests: dict[Hashable, Request] = {}  # the first of those that differ in numbers
        self._periods: dict[int, np.ndarray] = {}
        self._delay_is_field = False

    def check_names(self, grid: Grid, known: Sequence[str] | None = None) -> None:
        """Every name must mean something to some bandit, and to some policy or be `known`."""
        bandits = [self.bandit, *grid.values_of("bandit")]
        for bandit in bandits:
            if not isinstance(bandit, Bandit):
                raise ValueError(f'The values of "bandit" must be bandits; got {bandit!r}.')
        if known is None:
            is_replaced = any(all("policy" in x for x in axis) for axis in grid.axes.values())
            policies = [*[self.policy] * (not is_replaced), *grid.values_of("policy")]
            names = grid.labels.keys() - {"bandit", "policy"}
            given = [{k: x} for k in names for x in grid.values_of(k) if isinstance(x, Pytree)]
            ready = map(standardised, policies)
            variants = [with_parts(x, _for_policy(x, part)) for x in ready for part in given]
            fields = [name for x in (*policies, *variants) for name in all_fields(standardised(x))]
            self._settle_meanings(grid, policies)
            known = [*fields, "policy", "horizon", "delay", *(f"policy.{x}" for x in fields)]
        of_bandits = [*(name for x in bandits for name in all_fields(x)), "means", "noise"]
        known = [*known, "bandit", *(f"bandit.{name}" for name in of_bandits)]
        for name in grid.labels:
            if name not in known:
                raise unknown_name("parameter", name, [k for k in known if "policy." not in k])

    def _settle_meanings(self, grid: Grid, policies: Sequence[Policy]) -> None:
        """No name may mean one thing for some policies and another for the rest."""
        for name in grid.labels.keys() - {"delay", "horizon"}:
            if f"policy.{name}" in grid.labels:
                raise ValueError(f"{name} and policy.{name} are the same field: keep one of them.")
        owners = [type(x).__name__ for x in policies if "delay" in field_names(x)]
        self._delay_is_field = bool(owners) and "policy.delay" not in grid.labels
        if self._delay_is_field and "delay" in grid.labels and len(owners) < len(policies):
            raise ValueError(
                f"The grid's delay may be that of the rewards, or the field of {owners[0]}. Write "
                'policy.delay for the field; once that is in the grid, "delay" is the rewards\'.'
            )

    def base_value(self, name: str) -> object:
        """What a name in a grid stands for when the grid leaves it out, or else None."""
        path = name.split(".")
        path = path if path[0] in ("bandit", "policy") else ["policy", *path]
        return functools.reduce(lambda x, field: getattr(x, field, None), path, cast(Any, self))

    def plan(self, points: Sequence[Point]) -> tuple[dict[int, Request], list[Facts]]:
        """The valid points' requests by number, and every point's facts."""
        requests, facts, truths = {}, [], {}
        for number, point in enumerate(points):
            try:
                request = requests[number] = self.request_at(point)
                bandit, plan = request.bandit, request.plan
                if id(bandit) not in truths:
                    truths[id(bandit)] = bool(bandit.instances), *truths_of(bandit)
                sizes = plan.horizon, plan.arms, bandit.instances or 1
                facts.append(Facts("", plan.engine, *sizes, "", *truths[id(bandit)]))
            except ValueError as error:
                facts.append(Facts(str(error)))
        return requests, facts

    def request_at(self, point: Point) -> Request:
        """The checked simulation at a point; a ValueError says why there is none."""
        horizon = whole_number("horizon", point.get("horizon", self.horizon), high=MAX_HORIZON)
        delay = self.delay if self._delay_is_field else point.get("delay", self.delay)
        bandit, policy = self.bandit_at(point, horizon), self.policy_at(point)
        delay = whole_number("delay", delay, 0, MAX_HORIZON)
        return self.request_for(bandit, policy, horizon, self.runs, delay)

    def request_for(
        self, bandit: Bandit, policy: Policy, horizon: int, runs: int, delay: int = 0
    ) -> Request:
        """`prepare_policy`, which points that differ only in their numbers need but once."""
        ready = standardised(policy)
        leaves, structure = jax.tree.flatten(ready)
        sizes = id(bandit), horizon, runs, delay
        identity = cast(Hashable, (*sizes, structure, *map(kind_of, leaves)))
        if alike := self._requests.get(identity):
            check_values(bandit, policy, horizon, alike.plan.delay)
            return alike.with_numbers(ready, leaves)
        request = prepare_policy(
            bandit, policy, horizon, runs, self.engine, delay=delay, **self.kept
        )
        return self._requests.setdefault(identity, request)

    def bandit_at(self, point: Point, horizon: int) -> Bandit:
        changes = {name: value for name, value in point.items() if name.split(".")[0] == "bandit"}
        values = ((k, v if type(v) in (float, str) else (id(v),)) for k, v in changes.items())
        identity = horizon, *values
        if identity not in self._bandits:  # `changes` is kept, so that no id is used again
            ready = standardised_bandit(_changed(self.bandit, changes), horizon)
            self._bandits[identity] = changes, ready
        return self._bandits[identity][1]

    def policy_at(self, point: Point) -> Policy:
        """A parameter applies to the policies that have it, and leaves the others as they are."""
        policy = point.get("policy", self.policy)
        changes = _for_policy(policy, point)
        policy = with_parts(policy, changes)
        names = changes.keys() & all_fields(policy)
        return _replaced(
            policy, {k: changes[k] for k in names if not isinstance(changes[k], Pytree)}
        )

    def true_periods(self, bandit: Bandit, purpose: str) -> np.ndarray:
        """[instances, K], for what `bandit_at` gave."""
        if id(bandit) not in self._periods:
            self._periods[id(bandit)] = np.atleast_2d(true_periods(bandit, purpose))
        return self._periods[id(bandit)]


def truths_of(bandit: Bandit) -> tuple[str, str]:
    """As JSON, each instance's periods and sigma, or the first's if all agree. "" is for none."""

    def text(values: ArrayLike, *shape: int) -> str:
        table = np.broadcast_to(values, (bandit.instances or 1, *shape))
        table = table[:1] if (table == table[0]).all() else table
        table = table if shape else table.astype(str).astype(float)  # the float32 that was typed
        return sys.intern(json.dumps(table.tolist()))

    periods = promised_periods(bandit)
    listed = "" if periods is None else text(np.asarray(periods, int), bandit.arms)
    return listed, text(bandit.told_sigma())


def with_parts(policy: Policy, changes: Point) -> Policy:
    """The policy with those of its parts that are replaced whole, outermost first."""
    for name in sorted(k for k, x in changes.items() if isinstance(x, Pytree)):
        policy = policy.replace(**{name: changes[name]}) if name in all_fields(policy) else policy
    return policy


def _for_policy(policy: Policy, point: Point) -> Point:
    """By the names of its fields, one of which may itself be called "policy"."""
    changes = {k: x for k, x in point.items() if k != "policy" and k.split(".")[0] != "bandit"}
    for name in point:
        if name.startswith("policy.") and name.split(".")[1] in field_names(policy):
            changes[name.removeprefix("policy.")] = changes.pop(name)
    return changes


def _changed(bandit: Bandit, point: Point) -> Bandit:
    bandit = point.get("bandit", bandit)
    changes = {name.removeprefix("bandit."): x for name, x in point.items() if name != "bandit"}
    for name in changes.keys() - all_fields(bandit).keys():
        raise ValueError(f"A {type(bandit).__name__} has no field {name} to vary.")
    if "means" in changes and isinstance(bandit, PeriodicBandit):
        fresh = PeriodicBandit.from_means(changes["means"], 0)
        changes |= {"means": fresh.means, "cycle_lengths": fresh.cycle_lengths}
        if bandit.instances and "sigma" not in changes:
            raise ValueError("bandit.means replaces a whole batch: give bandit.sigma with it.")
    if "sigma" in changes:
        NON_NEGATIVE.check("bandit.sigma", changes["sigma"])
        changes["sigma"] = host_floats(changes["sigma"])
        if bandit.instances and "means" not in changes:
            sigma = batch_sigma(changes.pop("sigma"), bandit.instances, bandit.arms)
            bandit = bandit.replace(sigma=sigma.reshape(bandit.instances, -1))
    return _replaced(bandit, changes)


def _replaced(node: Node, changes: Point) -> Node:
    return node.replace(**{k: _like(node, k, x) for k, x in changes.items()}) if changes else node


def _like(node: Pytree, name: str, value: object) -> object:
    """A list from a grid becomes an array where the field holds one."""
    if not isinstance(value, list):
        return value
    holds_array = isinstance(value_of(node, name), np.ndarray | jax.Array)
    return np.array(value) if holds_array else for_field(node, name, value)
