"""Coordinates in which every point is a valid policy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmab_jax.core.checks import Domain
from pmab_jax.core.pytree import domains, with_fields
from pmab_jax.engine.plan import Request
from pmab_jax.gradients.objective import check_names
from pmab_jax.policies.base import Policy, Problem, standardised
from pmab_jax.policies.catalogue import field_names

FURTHEST = 12.0  # from the start, in logarithms


class Coordinates(NamedTuple):
    """Logarithms of positive parameters, log odds of those within (0, 1), others as they are."""

    base: Policy
    names: list[str]
    kinds: list[Domain]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, policy: Policy, request: Request, parameters: Sequence[str]) -> "Coordinates":
        problem = Problem(request.bandit.arms, request.plan.horizon, np.mean(request.bandit.sigma))
        settled = vars(policy.with_defaults(problem))
        plain = [name for name in field_names(policy) if isinstance(settled[name], float)]
        names = check_names(parameters, list(dict.fromkeys([*domains(policy), *plain])))
        if not names:
            raise ValueError("parameters is empty: name at least one to tune.")
        for name in names:
            if settled[name] is None:
                raise ValueError(f"{name} is None, so there is nothing to start from: set it.")
        undeclared = {name: Domain("", low=0 if settled[name] > 0 else -np.inf) for name in plain}
        kinds = [(undeclared | domains(policy))[name] for name in names]
        start = np.array([_free(float(settled[n]), k) for n, k in zip(names, kinds, strict=True)])
        space = cls(policy, names, kinds, start, start - FURTHEST, start + FURTHEST)
        edges = [[space._edge(problem, i, sign) for i in range(len(names))] for sign in (-1, 1)]
        return space._replace(low=np.array(edges[0]), high=np.array(edges[1]))

    def values(self, point: np.ndarray) -> dict[str, Any]:
        return {n: _bound(x, k) for n, k, x in zip(self.names, self.kinds, point, strict=True)}

    def policy(self, point: np.ndarray) -> Policy:
        return with_fields(self.base, **self.values(point))

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.low, self.high)

    def reach(self, point: np.ndarray, width: float) -> np.ndarray:
        """`width` in each coordinate, but enough to change a whole number."""
        return np.where(
            [kind.whole for kind in self.kinds], np.maximum(width, np.exp(-point)), width
        )

    def _edge(self, problem: Problem, index: int, sign: int) -> float:
        """How far one coordinate can go before the policy refuses it, by bisection."""
        inside, outside = 0.0, FURTHEST
        for _ in range(16):
            point = self.start.copy()
            point[index] += sign * (inside + outside) / 2
            try:
                standardised(self.policy(point)).check(problem)
                inside = (inside + outside) / 2
            except ValueError:
                outside = (inside + outside) / 2
        return self.start[index] + sign * inside


def _free(value: float, domain: Domain) -> float:
    if domain.low == -np.inf:
        return value
    if domain.high == 1:
        value = min(max(value, 1e-12), 1 - 1e-4)
        return np.log(value / (1 - value))
    return np.log(value if value > 0 else 1e-2)


def _bound(free: float, domain: Domain) -> float | int:
    if domain.low == -np.inf:
        return float(free)
    if domain.high == 1:
        return float(1 / (1 + np.exp(-free)))
    return round(np.exp(free)) if domain.whole else float(np.exp(free))
