"""What `tune` plays on: one bandit, a batch, or a function that draws instances from a key."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from pmab_jax.core.checks import whole_number
from pmab_jax.core.intervals import independent
from pmab_jax.core.types import Key
from pmab_jax.engine.request import Request, prepare
from pmab_jax.gradients.loss import Loss, Objective, ObjectiveLike, outcomes_of
from pmab_jax.gradients.parameters import leaves_of, with_leaves
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.policy import Policy


class Family:
    """`runs` is the size of one batch of simulations. `first` has one run on each instance."""

    def __init__(
        self,
        key: Key,
        source: Bandit | Callable[[Key], Bandit],
        policy: Policy,
        horizon: int,
        runs: int | None,
        objective: ObjectiveLike,
    ) -> None:
        self.is_fresh = callable(source) and not isinstance(source, Bandit | type)
        self.key, self._policy, self._horizon, self._used = key, policy, horizon, 0
        # A new function, so that `jit` does not reuse what `source` drew before an edit.
        draw: Any = source
        self._source: Any = jax.jit(lambda key: draw(key)) if self.is_fresh else source
        self.first = self._prepare(0)
        usual = 8 if self.first.plan.loop == "schedule" else 64
        self.runs = usual if runs is None else whole_number("runs", runs)
        self.objective = Objective.of(objective, self.first.plan)

    def request(self, draw: int, batches: int = 1, in_part: bool = False) -> Request:
        """A simulation of the starting policy, on that draw of instances if there are draws.

        If there are more instances than runs, `in_part` picks some in place of adding runs.
        """
        request = self._prepare(draw) if self.is_fresh and draw else self.first
        runs, instances = batches * self.runs, request.runs
        if in_part and runs < instances:
            rows = np.random.default_rng(draw).choice(instances, runs, replace=False)
            some = {k: x[rows] for k, x in enumerate(leaves_of(request)) if request.by_run[k]}
            request, instances = with_leaves(request, some), runs
        return dataclasses.replace(request, runs=instances * math.ceil(runs / instances))

    def loss(self, step: int, policy: Policy, batches: int = 1, in_part: bool = False) -> Loss:
        """What a step of descent differentiates."""
        request = self.request(step + 1, batches, in_part).with_policy(policy)
        return Loss(jax.random.fold_in(self.key, step), request, self.objective)

    def take(
        self, policies: Sequence[Policy], batches: int, in_part: bool
    ) -> tuple[list[Request], range]:
        """A simulation of each, and runs that no earlier measurement has used."""
        base = self.request(2**31 - 1 - self._used, batches, in_part)
        self._used += base.runs
        return [base.with_policy(x) for x in policies], range(self._used - base.runs, self._used)

    def measure(self, policies: Sequence[Policy], batches: int, in_part: bool) -> np.ndarray:
        """[samples, policies] independent values of the objective, on noise that is new."""
        parts = []
        for size in [1] * batches if self.is_fresh else [batches]:
            requests, runs = self.take(policies, size, in_part)
            outcomes, instances = (
                outcomes_of(self.key, requests, runs),
                requests[0].bandit.instances or 1,
            )
            values = np.array([self.objective(x) for x in outcomes], np.float64).T
            is_lone = self.is_fresh and instances == 1
            parts.append(values.mean(axis=0)[None] if is_lone else independent(values, instances))
        return np.concatenate(parts)

    def _prepare(self, draw: int) -> Request:
        bandit = self._source(jax.random.fold_in(self.key, draw)) if self.is_fresh else self._source
        return prepare(bandit, self._policy, self._horizon, getattr(bandit, "instances", 1) or 1)
