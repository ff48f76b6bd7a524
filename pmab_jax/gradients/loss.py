"""What is differentiated or tuned: the mean, over a simulation's runs, of a number for each."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr
from jaxtyping import Float

from pmab_jax.backends.jaxprs import evaluate, flat_trace
from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.checks import is_traced
from pmab_jax.core.pytree import Pytree, is_real, static
from pmab_jax.core.types import Key, Number, Values
from pmab_jax.engine.batches import pieces
from pmab_jax.engine.dispatch import collect, play_batch
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.request import Request
from pmab_jax.engine.result import Outcome, Result, checkpoints
from pmab_jax.engine.traced import is_being_transformed, play_traced
from pmab_jax.gradients.parameters import leaves_of, numeric_leaves, with_leaves

Answer = TypeVar("Answer")
ObjectiveLike = Callable[[Result], Number] | None

MOST_COLLECTED = 2**18  # runs whose outcomes are held at once


class Objective(Pytree):
    """A function of one run's `Result`, by default its regret.

    It is held as a jaxpr, so that the arrays which it closes over are leaves, and may be traced.
    """

    captured: Sequence[Array] = ()
    jaxpr: Jaxpr | None = static(None)

    @classmethod
    def of(cls, function: ObjectiveLike, plan: Plan) -> "Objective":
        if function is None:
            return cls()
        example = "such as lambda result: result.regret ** 2"
        if not callable(function):
            raise ValueError(f"objective must be a function, {example}; got {function!r}.")

        def of_run(reward: Array, curve: Array, periods: Array, pulls: Array) -> Array:
            epochs = ints(checkpoints(plan.horizon))
            curve = curve[-len(epochs) :]
            value = function(
                Result(curve[-1], reward, epochs, curve, periods, None, plan.engine, pulls)
            )
            if not jnp.isscalar(value):
                raise ValueError(f"objective must give one number for one run's Result, {example}.")
            return floats(value) + 0 * curve[-1]  # the NaN of an invalid run must show

        counts = np.zeros(plan.arms, np.int32)
        run = np.float32(0), np.float32(plan.epochs), counts, counts
        jaxpr, operands, _ = flat_trace(of_run, *run)
        return cls(operands[: -len(run)], jaxpr)

    def __call__(self, runs: Outcome) -> Float[Values, " W"]:
        if self.jaxpr is None:
            return runs.curve[:, -1]
        of_run = functools.partial(evaluate, self.jaxpr, *self.captured)
        return jax.vmap(of_run)(runs.reward, runs.curve, runs.periods, runs.pulls)[0]


class Loss(NamedTuple):
    key: Key
    request: Request
    objective: Objective

    @property
    def is_traced(self) -> bool:
        return is_being_transformed(self.key, self.request) or is_traced(self.objective)

    def at(self, changed: Mapping[int, Number]) -> "Loss":
        return self._replace(request=with_leaves(self.request, changed))

    def outcome(self) -> Outcome:
        if is_being_transformed(self.key, self.request):
            return play_traced(self.key, self.request)
        return collect(self.key, [self.request], range(self.request.runs), play_batch)

    def values(self) -> Float[Values, " runs"]:
        return self.objective(self.outcome())

    def interpolated(
        self, function: Callable[["Loss"], Answer], but: Collection[int] = ()
    ) -> Answer:
        """`function(self)`, on straight lines between the whole values of fields such as g.

        Only a traced value can lie between them. The leaves at the places `but` stay as they are.
        """
        leaves = leaves_of(self.request)
        places = [k.place for k in numeric_leaves(self.request) if k.is_whole]
        places = [k for k in places if k not in but and is_real(leaves[k]) and not leaves[k].ndim]
        places = [k for k in places if is_traced(leaves[k]) or np.asarray(leaves[k]) % 1]
        if not places:
            return function(self)
        return _between_wholes(
            lambda whole: self.at({places[0]: whole}).interpolated(function, [*but, places[0]]),
            leaves[places[0]],
        )


def outcomes_of(key: Key, requests: list[Request], runs: range) -> Iterator[Outcome]:
    """Each request's, on shared noise. They share batches, or openings."""
    for some in pieces(requests, max(1, MOST_COLLECTED // len(runs))):
        rows = collect(key, some, runs, play_batch)
        for first in range(0, len(rows.reward), len(runs)):
            yield jax.tree.map(lambda x, first=first: x[first : first + len(runs)], rows)


def _between_wholes(function: Callable[[Values], Answer], value: Values) -> Answer:
    low, share = divmod(value, np.float32(1))
    if not is_traced(value):
        ends = function(low), function(low + 1)
        return jax.tree.map(lambda a, b: (1 - share) * a + share * b, *ends)

    # A loop compiles the function once, and at a whole value calls it only once.
    def add(end: Array, total: Answer) -> Answer:
        weight = jnp.where(end == 0, 1 - share, share)
        return jax.tree.map(lambda a, b: a + weight * b, total, function(low + floats(end)))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, low))
    return lax.fori_loop(ints(0), 1 + ints(share > 0), add, zeros)
