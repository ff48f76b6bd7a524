"""The inputs of many runs side by side. Each lane has a run's number, a bandit and a policy."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from pmab_jax.bandits.base import Bandit
from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.checks import is_traced
from pmab_jax.core.pytree import Pytree, is_real, static
from pmab_jax.core.streams import is_key
from pmab_jax.core.types import Data, Tree
from pmab_jax.engine.plan import Plan, Request
from pmab_jax.policies.base import Policy, Problem, broadcasts
from pmab_jax.policies.catalogue import is_built_in

LARGEST_COPIED = 2**12  # numbers; points that differ in a larger array go in separate chunks

# Says whether a flag is set in any of the lanes that advance together.
Anyone = Callable[[Array], Array]


class Lanes(Pytree):
    """`own` marks the leaves of (bandit, policy) that have a first axis of lanes."""

    runs: Int[Array, " W"]
    bandit: Bandit
    policy: Policy
    own: tuple[bool, ...] = static()

    @classmethod
    def of(cls, request: Request, runs: Data) -> "Lanes":
        """Some runs of one request."""
        return cls.of_points([request], 0, runs, request.by_run)

    @classmethod
    def of_points(
        cls, requests: Sequence[Request], points: Data, runs: Data, own: tuple[bool, ...]
    ) -> "Lanes":
        """Lane i plays run `runs[i]` of `requests[points[i]]`. Only their `own` leaves differ."""
        first = requests[0]
        columns = zip(*(jax.tree.leaves(r.nodes) for r in requests), strict=True)
        leaves, marks = [], list(own)
        for values, is_own, cycles in zip(columns, own, first.by_run, strict=True):
            if not is_own:
                leaves.append(values[0])
                continue
            xp: Data = jnp if is_traced((values, runs)) else np
            is_shared = all(value is values[0] for value in values)
            table = xp.asarray(values[0])[None] if is_shared else xp.stack(values)
            if (
                xp is np
                and cycles
                and is_shared
                and table.ndim > 2
                and (table == table[:, :1]).all()
            ):
                # Often so for periods, and lanes that share those can share much indexing.
                marks[len(leaves)] = False
                leaves.append(table[0, 0])
                continue
            rows = (0 if is_shared else points) + 0 * runs
            leaves.append(table[rows, runs % table.shape[1]] if cycles else table[rows])
        bandit, policy = jax.tree.unflatten(jax.tree.structure(first.nodes), leaves)
        return cls(runs, bandit, policy, tuple(marks))

    @property
    def width(self) -> int:
        return len(self.runs)

    @property
    def has_own_bandits(self) -> bool:
        return any(self.own[: len(jax.tree.leaves(self.bandit))])

    @property
    def has_own_policies(self) -> bool:
        return any(self.own[len(jax.tree.leaves(self.bandit)) :])

    def without_policies(self) -> "Lanes":
        """For programs that need none, and so can be shared by all policies."""
        return self.replace(policy=None, own=self.own[: len(jax.tree.leaves(self.bandit))])

    def chosen(self, numbers: np.ndarray) -> "Lanes":
        """Some of the lanes, each with its own copy of every small leaf.

        A sweep and a lone simulation then run the very same program, and so round alike.
        """
        leaves, structure = jax.tree.flatten((self.bandit, self.policy))
        own = tuple(is_own or is_small(x) for x, is_own in zip(leaves, self.own, strict=True))
        for place in np.flatnonzero(own):
            table = np.asarray(leaves[place])
            leaves[place] = table[numbers] if self.own[place] else table[None][0 * numbers]
        bandit, policy = jax.tree.unflatten(structure, leaves)
        return Lanes(self.runs[numbers], bandit, policy, own)

    def at(self, lane: Array) -> tuple[Bandit, Policy]:
        return self._with([jnp.asarray(leaf)[lane] for leaf in self._own_leaves()])

    def each(self, function: Callable[..., Tree], *columns: Tree, shared: bool = False) -> Tree:
        """`function(bandit, policy, *columns)` in every lane. Lanes lie along the last axes.

        With `shared` the answer has no axis of lanes, and one that differs by lane is a ValueError.
        """

        def one(own: list[Array], *values: Tree) -> Tree:
            return function(*self._with(own), *values)

        axes = (0, *[-1] * len(columns))
        mapped = jax.vmap(one, axes, None if shared else -1, axis_size=self.width)
        return mapped(self._own_leaves(), *columns)

    def with_states_first(self, method: str, state: Tree, t: Array, *columns: Array) -> Tree:
        """The policy's `method` in every lane, for states whose first axis is that of lanes."""

        def one(own: list[Array], state: Tree, *values: Array) -> Tree:
            return getattr(self._with(own)[1], method)(state, t, *values)

        return jax.vmap(one, axis_size=self.width)(self._own_leaves(), state, *columns)

    def _own_leaves(self) -> list[Array]:
        leaves = jax.tree.leaves((self.bandit, self.policy))
        return [leaf for leaf, is_own in zip(leaves, self.own, strict=True) if is_own]

    def _with(self, own: list[Array]) -> tuple[Bandit, Policy]:
        (leaves, structure), given = jax.tree.flatten((self.bandit, self.policy)), iter(own)
        return jax.tree.unflatten(
            structure, [next(given) if o else x for x, o in zip(leaves, self.own, strict=True)]
        )


def is_small(leaf: Data, copies: int = 1) -> bool:
    """Whether it is cheap to give each lane its own. `copies` counts those that it holds."""
    return np.size(leaf) <= LARGEST_COPIED * copies and not is_key(leaf)


def own_leaves(requests: Sequence[Request]) -> tuple[bool, ...]:
    """Which leaves of (bandit, policy) get an axis of lanes: all that differ, and some that might.

    XLA rounds otherwise with a number that all lanes share. So the numbers that sweeps vary are
    never shared, and a point is computed just as its lone simulation is.
    """
    first = requests[0]
    # A user's promise to accept an axis of runs says nothing of one on the policy's own fields.
    can_vary = first.policy is None or is_built_in(first.policy) or not broadcasts(first.policy)
    might = [path[0].name == "sigma" for path, _ in jax.tree.leaves_with_path(first.bandit)]
    might += [can_vary and is_real(x) and not np.ndim(x) for x in jax.tree.leaves(first.policy)]
    columns = zip(*(jax.tree.leaves(request.nodes) for request in requests), strict=True)
    return tuple(
        by_run
        or may
        or any(x is not values[0] and not np.array_equal(x, values[0]) for x in values)
        for by_run, may, values in zip(first.by_run, might, columns, strict=True)
    )


def problem_for(bandit: Bandit, plan: Plan) -> Problem:
    return Problem(plan.arms, plan.horizon, lax.stop_gradient(floats(bandit.told_sigma())))


def are_valid(bandit: Bandit, policy: Policy, plan: Plan) -> Array:
    bandit, policy = lax.stop_gradient((bandit, policy))
    return bandit.is_valid() & policy.is_valid(problem_for(bandit, plan))


def in_groups(
    function: Callable[[Array, Anyone], Tree], width: int, needed: Data, group: int
) -> Tree:
    """`function(lane, anyone)` for the first `needed` of `width` lanes, `group` of them at a time.

    A loop that runs while `anyone(...)` must leave finished lanes as they are. In return `vmap`
    need not copy its whole state on every turn.
    """

    def anyone(flag: Array) -> Array:
        return lax.pmax(ints(flag), "lanes") > 0

    group = min(group, width)

    @jax.jit  # so that finding its shapes and running it share one trace
    def play_group(start: Array) -> Tree:
        if group == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(start, lambda flag: flag))
        return jax.vmap(lambda i: function(i, anyone), axis_name="lanes")(start + iota(group))

    if group == width:
        return play_group(ints(0))

    def store(turn: Array, tables: Tree) -> Tree:
        start = ints(jnp.minimum(turn * group, width - group))
        return jax.tree.map(
            lambda table, rows: lax.dynamic_update_slice_in_dim(table, rows, start, 0),
            tables,
            play_group(start),
        )

    shapes = jax.eval_shape(play_group, ints(0))
    empty = jax.tree.map(lambda rows: jnp.zeros((width, *rows.shape[1:]), rows.dtype), shapes)
    return lax.fori_loop(ints(0), ints((needed + group - 1) // group), store, empty)
