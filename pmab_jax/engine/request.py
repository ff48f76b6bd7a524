"""Checking a request and deciding how to play it, before any long work."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from pmab_jax.backends.devices import profile_for, usable_devices
from pmab_jax.core.checks import MAX_HORIZON, is_traced, whole_number
from pmab_jax.core.machine import check_memory
from pmab_jax.core.noise import MEAN_LIMITS
from pmab_jax.core.pytree import structure_and_shapes
from pmab_jax.core.streams import Stream, is_key
from pmab_jax.core.types import Number, Values
from pmab_jax.engine.metrics import Metrics, MetricsLike
from pmab_jax.engine.plan import Plan, make_plan
from pmab_jax.engine.result import Spacing
from pmab_jax.protocols.bandit import (
    Bandit,
    standardised_bandit,
)
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.rewards import first_bandit_state
from pmab_jax.protocols.schedule import QuotaPolicy

LARGEST_COPIED = 2**12  # numbers; grid points that differ in a larger array go in separate batches
OPENING_BYTES = 500  # allowed for each reward of an arm's opening: enough for a finely padded FFT


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """A checked simulation.

    `by_run` marks each leaf of (bandit, policy) that has a first axis for the runs to cycle
    through, as the arrays of a batch of instances do.
    """

    bandit: Bandit
    policy: Policy
    runs: int
    plan: Plan
    bytes_a_run: int
    by_run: tuple[bool, ...]

    @property
    def nodes(self) -> tuple[Bandit, Policy]:
        return self.bandit, self.policy

    @functools.cached_property
    def flat(self) -> tuple[list[Values], PyTreeDef]:
        """The nodes' leaves and structure, which a sweep needs several times at every point."""
        return jax.tree.flatten(self.nodes)

    @functools.cached_property
    def program(self) -> Hashable:
        """Equal for requests whose runs one compiled program can play together."""
        leaves, structure = self.flat
        return self.plan, structure, self.by_run, tuple(map(kind_of, leaves, self.by_run))

    @property
    def sizes(self) -> "Sizes":
        return Sizes(self.runs, self.plan, self.bytes_a_run, self.by_run)

    def with_numbers(self, policy: Policy, leaves: list[Values]) -> "Request":
        """With a policy of the same structure, whose `leaves` are of the same kinds."""
        former, structure = self.flat
        flat = former[: len(former) - len(leaves)] + leaves, structure
        request = object.__new__(Request)
        vars(request).update(vars(self), policy=policy, flat=flat, program=self.program)
        return request

    def with_policy(self, policy: Policy) -> "Request":
        """With other numbers in the policy, which may stand where it had None."""
        of_bandit = self.by_run[: len(jax.tree.leaves(self.bandit))]
        by_run = of_bandit + (False,) * len(jax.tree.leaves(policy))
        return dataclasses.replace(self, policy=policy, by_run=by_run)


class Sizes(NamedTuple):
    """A `Request` without its bandit and policy, which can be a static argument of `jit`."""

    runs: int
    plan: Plan
    bytes_a_run: int
    by_run: tuple[bool, ...]

    def with_nodes(self, nodes: tuple[Bandit, Policy]) -> Request:
        return Request(*nodes, self.runs, self.plan, self.bytes_a_run, self.by_run)


def is_small(leaf: Number, copies: int = 1) -> bool:
    """Whether it is cheap to give each run its own. `copies` counts those that it holds."""
    return getattr(leaf, "size", 1) <= LARGEST_COPIED * copies and not is_key(leaf)


def kind_of(leaf: Values, is_by_run: bool = False) -> Hashable:
    """Equal for leaves that can lie side by side in a batch."""
    if isinstance(leaf, int | float | complex):
        return np.result_type(leaf)
    return (leaf.shape, leaf.dtype) if is_small(leaf, len(leaf) if is_by_run else 1) else id(leaf)


def are_valid(bandit: Bandit, policy: Policy, plan: Plan) -> Array:
    """`prepare`'s checks for one instance's traced values, which cannot raise."""
    bandit, policy = lax.stop_gradient((bandit, policy))
    return bandit.is_valid() & policy.is_valid(plan.problem(bandit))


def prepare(
    bandit: Bandit, policy: Policy, horizon: int, runs: int, *options: Any, **named: Any
) -> Request:
    """Raise a ValueError for whatever is known to be wrong. The options are `prepare_policy`'s."""
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    ready = standardised_bandit(bandit, horizon)
    return prepare_policy(ready, policy, horizon, runs, *options, **named)


def prepare_policy(
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    engine: str = "auto",
    record: bool = False,
    report: bool = False,
    delay: int = 0,
    spacing: Spacing = "even",
    metrics: MetricsLike | None = None,
) -> Request:
    """The rest of `prepare`, for a bandit that many policies share and that is checked already."""
    runs = whole_number("runs", runs)
    delay = min(whole_number("delay", delay, low=0, high=MAX_HORIZON), horizon)
    if runs % (bandit.instances or 1):
        raise ValueError(
            f"Run i plays instance i % {bandit.instances} of this batch, so runs must be a "
            f"multiple of {bandit.instances}; got {runs}."
        )
    given, policy = policy, standardised(policy)
    check_values(bandit, given, horizon, delay)

    measures = Metrics.of(metrics, bandit.arms) if metrics else None
    plan = make_plan(bandit, policy, horizon, engine, record, report, delay, spacing, measures)
    working, reported = _policy_bytes(policy, plan)
    each_checkpoint = reported + 4 + (4 * measures.size if measures else 0)
    results = each_checkpoint * len(plan.epochs) + 4 * (2 + 2 * bandit.arms + horizon * plan.record)
    remedy = "use fewer runs, a shorter delay or smaller policy sizes"
    if record or report:
        remedy = f"leave out {'record' if record else 'report'}=True, or {remedy}"
    elif measures:
        remedy = f"use smaller metrics, or {remedy}"
    bytes_a_run = working + 8 * delay + 3 * results + 3 * _bandit_bytes(bandit, plan)
    check_memory(2 * runs * results + 2 * bytes_a_run, remedy)
    by_run = [bool(bandit.instances and np.ndim(leaf)) for leaf in jax.tree.leaves(bandit)]
    by_run += [False] * len(jax.tree.leaves(policy))
    return Request(bandit, policy, runs, plan, bytes_a_run, tuple(by_run))


def check_values(bandit: Bandit, policy: Policy, horizon: int, delay: int) -> None:
    """All that `prepare_policy` does with the policy's numbers. The rest needs only shapes."""
    policy.check(Problem(bandit.arms, horizon, bandit.told_sigma()))
    if delay:
        policy.check_delay(delay)
    _warn_of_range(bandit, policy, horizon)


def _warn_of_range(bandit: Bandit, policy: Policy, horizon: int) -> None:
    """Gaussian noise leaves any range now and then, so only means and typical noise count."""
    limits = policy._reward_range()
    if limits is None or is_traced((limits, bandit)) or not (means := bandit._mean_range(horizon)):
        return
    low, high = float(limits[0]), float(limits[1])
    slack = 1e-6 * max(abs(low), abs(high))
    spread = 0.0 if bandit.noise_kind() in ("none", *MEAN_LIMITS) else float(np.max(bandit.sigma))
    spread = means[1] ** 0.5 if bandit.noise_kind() == "poisson" else spread
    if means[0] < low - slack or means[1] > high + slack or spread > (high - low) / 2 + slack:
        warnings.warn(
            f"{type(policy).__name__} is made for rewards from low={low:g} to high={high:g}, but "
            f"this bandit's run from about {means[0] - 2 * spread:.4g} to "
            f"{means[1] + 2 * spread:.4g}, so it will play badly: set low and high to cover them.",
            stacklevel=6,
        )


def _bandit_bytes(bandit: Bandit, plan: Plan) -> int:
    if not plan.has_bandit_state:
        return 0
    single, word = bandit.instance(0) if bandit.instances else bandit, np.uint32(0)
    state = jax.eval_shape(lambda own: first_bandit_state(own, Stream(word, word)), single)  # type: ignore[arg-type]
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))


def _policy_bytes(policy: Policy, plan: Plan) -> tuple[int, int]:
    """The memory that a run works in, and that one of its reports takes."""
    problem, arms, opening = plan.sizes_only, plan.arms, 0
    if isinstance(policy, QuotaPolicy):
        opening = (OPENING_BYTES + 128 * arms) * policy.opening_pulls(problem)
        # Tracing `init` would trace the work on the opening once more.
        if plan.loop == "schedule":
            working = opening + 400 * arms * policy.longest_period(problem) + 2**13 * arms
            return working, 4 * arms * plan.report
    structure, shapes = structure_and_shapes(policy)
    horizon = MAX_HORIZON if plan.any_horizon and plan.loop == "step" else plan.horizon
    sizes = Plan(arms, horizon, report=plan.report, code=plan.code, max_period=plan.max_period)
    state, reports = _state_bytes(structure, shapes, sizes)
    return opening + 3 * state + 4 * profile_for(usable_devices()[0]).block * (arms + 4), reports


@functools.lru_cache(maxsize=256)
def _state_bytes(
    structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], plan: Plan
) -> tuple[int, int]:
    def start(policy: Policy) -> tuple[PyTree, PyTree]:
        state = policy.init(jax.tree.map(jnp.asarray, plan.sizes_only))
        return state, policy.report(state) if plan.report else {}

    state, reports = jax.eval_shape(start, jax.tree.unflatten(structure, shapes))
    if not isinstance(reports, dict):
        raise ValueError('report(state) must return a dict of arrays, such as {"rate": state[0]}.')
    sizes = [sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(t)) for t in (state, reports)]
    return sizes[0], sizes[1]
