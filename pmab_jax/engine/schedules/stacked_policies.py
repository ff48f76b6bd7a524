"""The policies of many grid points as one, whose numbers have a first axis of points."""

from collections.abc import Sequence

import jax
import numpy as np

from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Values
from pmab_jax.engine.request import Request, is_small
from pmab_jax.protocols import Problem, SharedOpeningPolicy
from pmab_jax.protocols.shared_opening import stand_in_for


class StackedPolicies(Pytree):
    """`is_stacked` marks the leaves of `policy` that have the axis. All points share the others."""

    policy: SharedOpeningPolicy
    is_stacked: tuple[bool, ...] = static()

    @classmethod
    def of(cls, requests: Sequence[Request]) -> "StackedPolicies":
        rows = [request.flat[0] for request in requests]
        places = range(len(jax.tree.leaves(requests[0].bandit)), len(rows[0]))
        columns = [[row[place] for row in rows] for place in places]
        # Grid points that differ in a large array are never in one batch.
        marks = tuple(is_small(column[0]) for column in columns)
        leaves = [np.array(x) if mark else x[0] for x, mark in zip(columns, marks, strict=True)]
        return cls(jax.tree.unflatten(jax.tree.structure(requests[0].policy), leaves), marks)

    @property
    def stacked_leaves(self) -> list[Values]:
        leaves = zip(jax.tree.leaves(self.policy), self.is_stacked, strict=True)
        return [leaf for leaf, mark in leaves if mark]

    def with_leaves(self, stacked: Sequence[Values]) -> "StackedPolicies":
        (leaves, structure), given = jax.tree.flatten(self.policy), iter(stacked)
        leaves = [
            next(given) if mark else x for x, mark in zip(leaves, self.is_stacked, strict=True)
        ]
        return StackedPolicies(jax.tree.unflatten(structure, leaves), self.is_stacked)

    def at(self, points: int | slice | Values) -> "StackedPolicies":
        return self.with_leaves([leaf[points] for leaf in self.stacked_leaves])

    def rounded_up(self, problem: Problem) -> "StackedPolicies | None":
        """The policies' stand-ins, if they have any."""
        if (stand_in := stand_in_for(self.policy, problem)) is None:
            return None
        # Its leaves that vary by point are those that are empty when there are no points.
        for_none = jax.tree.leaves(self.at(slice(0)).policy.rounded_up(problem))
        return StackedPolicies(stand_in, tuple(np.size(leaf) == 0 for leaf in for_none))
