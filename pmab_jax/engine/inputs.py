"""The inputs of a batch of runs, side by side. Each run has a number, a bandit and a policy."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from pmab_jax.core.arrays import ints, iota, rows_of
from pmab_jax.core.checks import array_module
from pmab_jax.core.pytree import Pytree, is_real, static
from pmab_jax.core.types import State, Step, Values
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.request import Request, is_small
from pmab_jax.protocols import Bandit, Policy

Answer = TypeVar("Answer")

NO_POLICY = Policy()  # where a program needs none, so that all policies share it


class RunInputs(Pytree):
    """`own` marks the leaves of (bandit, policy) that have a first axis of runs."""

    numbers: Values
    bandit: Bandit
    policy: Policy
    own: tuple[bool, ...] = static()

    @classmethod
    def of(cls, request: Request, numbers: Values) -> "RunInputs":
        """Some runs of one request."""
        return cls.of_points([request], 0, numbers, request.by_run)

    @classmethod
    def of_points(
        cls,
        requests: Sequence[Request],
        points: int | np.ndarray,
        numbers: Values,
        own: tuple[bool, ...],
    ) -> "RunInputs":
        """Entry i is run `numbers[i]` of `requests[points[i]]`. Only their `own` leaves differ."""
        first = requests[0]
        columns = zip(*(r.flat[0] for r in requests), strict=True)
        leaves, marks = [], list(own)
        for values, is_own, by_instance in zip(columns, own, first.by_run, strict=True):
            if not is_own:
                leaves.append(values[0])
                continue
            xp = array_module(values, numbers)
            is_shared = all(value is values[0] for value in values)
            table = xp.asarray(values[0])[None] if is_shared else xp.stack(values)
            is_known_array = xp is np and by_instance and is_shared and table.ndim > 2
            if is_known_array and (table == table[:, :1]).all():
                # All instances have this array alike, as they often have their periods. With one
                # copy, the program works out each step's phases once, and not for every run.
                marks[len(leaves)] = False
                leaves.append(table[0, 0])
                continue
            rows = (0 if is_shared else points) + 0 * numbers
            leaves.append(table[rows, numbers % table.shape[1]] if by_instance else table[rows])
        bandit, policy = jax.tree.unflatten(first.flat[1], leaves)
        return cls(numbers, bandit, policy, tuple(marks))

    @property
    def width(self) -> int:
        return len(self.numbers)

    @property
    def has_own_policies(self) -> bool:
        return any(self.own[len(jax.tree.leaves(self.bandit)) :])

    def chosen(self, indices: np.ndarray) -> "RunInputs":
        """Some of the runs, each with its own copy of every small leaf.

        A sweep and a lone simulation then run the very same program, and so round alike.
        """
        leaves, structure = jax.tree.flatten((self.bandit, self.policy))
        own = tuple(is_own or is_small(x) for x, is_own in zip(leaves, self.own, strict=True))
        for place in np.flatnonzero(own):
            table = np.asarray(leaves[place])
            leaves[place] = table[indices] if self.own[place] else table[None][0 * indices]
        bandit, policy = jax.tree.unflatten(structure, leaves)
        return RunInputs(self.numbers[indices], bandit, policy, own)

    def first(self) -> "RunInputs":
        """A batch of the first run alone."""
        bandit, policy = self._with([leaf[:1] for leaf in self._own_leaves()])
        return RunInputs(self.numbers[:1], bandit, policy, self.own)

    def at(self, index: Array) -> tuple[Bandit, Policy]:
        return self._with(rows_of(self._own_leaves(), index))

    def each(
        self,
        function: Callable[..., Answer],
        *columns: PyTree,
        shared: bool = False,
        axis: int = -1,
    ) -> Answer:
        """`function(bandit, policy, *columns)` in every run. Runs lie along `axis`.

        With `shared` the answer has no axis of runs, and one that differs by run is a ValueError.
        """

        def one(own: list[Array], *values: PyTree) -> Answer:
            return function(*self._with(own), *values)

        axes = (0, *[axis] * len(columns))
        mapped = jax.vmap(one, axes, None if shared else axis, axis_size=self.width)
        return mapped(self._own_leaves(), *columns)

    def policy_method(self, plan: Plan, name: str) -> Callable[..., PyTree]:
        """The policy's `name(state, t, *columns)`, for a last axis of runs on all but t."""
        if plan.runs_last:
            if not self.has_own_policies:
                return getattr(self.policy, name)
            if plan.numbers_by_run:
                return jax.numpy_rank_promotion("allow")(getattr(self.policy, name))

        def in_each(state: State, t: Step, *columns: Array) -> PyTree:
            return self.each(lambda _, p, own, *x: getattr(p, name)(own, t, *x), state, *columns)

        return in_each

    def with_states_first(self, name: str, state: State, t: Step, *columns: Array) -> PyTree:
        """As `policy_method`, for states whose first axis is that of runs."""
        return self.each(
            lambda _, p, own, *x: getattr(p, name)(own, t, *x), state, *columns, axis=0
        )

    def _own_leaves(self) -> list[Array]:
        leaves = jax.tree.leaves((self.bandit, self.policy))
        return [leaf for leaf, is_own in zip(leaves, self.own, strict=True) if is_own]

    def _with(self, own: list[Array]) -> tuple[Bandit, Policy]:
        (leaves, structure), given = jax.tree.flatten((self.bandit, self.policy)), iter(own)
        return jax.tree.unflatten(
            structure, [next(given) if o else x for x, o in zip(leaves, self.own, strict=True)]
        )


def own_leaves(requests: Sequence[Request]) -> tuple[bool, ...]:
    """Which leaves of (bandit, policy) get an axis of runs: all that differ, and some that might.

    XLA rounds otherwise with a number that all runs share. So the numbers that sweeps vary are
    never shared, and a grid point is computed just as its lone simulation is.
    """
    first = requests[0]
    # Such an axis would cost a policy that broadcasts over runs alone its speed.
    can_vary = first.plan.numbers_by_run or not first.plan.runs_last
    might = [path[0].name == "sigma" for path, _ in jax.tree.leaves_with_path(first.bandit)]
    might += [can_vary and is_real(x) and not np.ndim(x) for x in jax.tree.leaves(first.policy)]
    columns = zip(*(request.flat[0] for request in requests), strict=True)
    return tuple(
        by_run
        or may
        or any(x is not values[0] and not np.array_equal(x, values[0]) for x in values)
        for by_run, may, values in zip(first.by_run, might, columns, strict=True)
    )


def padded_indices(needed: int, width: int) -> np.ndarray:
    """0 to `needed` - 1, the last repeated to fill `width`."""
    return np.minimum(np.arange(width), needed - 1)


def in_groups(
    function: Callable[[Array], Answer], width: int, needed: int | Array, group: int
) -> Answer:
    """`function(index)` for the first `needed` of `width` runs, `group` at a time."""
    group = min(group, width)

    @jax.jit  # so that finding its shapes and running it share one trace
    def play_group(start: Array) -> Answer:
        if group == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(start))
        return jax.vmap(function)(start + iota(group))

    if group == width:
        return play_group(ints(0))

    def store(number: Array, tables: Answer) -> Answer:
        start = ints(jnp.minimum(number * group, width - group))
        place = start.astype(jnp.uint32)  # JAX would test a signed one for every table
        return jax.tree.map(
            lambda table, rows: lax.dynamic_update_slice_in_dim(table, rows, place, 0),
            tables,
            play_group(start),
        )

    shapes = jax.eval_shape(play_group, ints(0))
    empty = jax.tree.map(lambda rows: jnp.zeros((width, *rows.shape[1:]), rows.dtype), shapes)
    return lax.fori_loop(ints(0), lax.div(ints(needed + group - 1), ints(group)), store, empty)
