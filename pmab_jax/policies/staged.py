"""The paper's two stages, each of which can be swapped."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from pmab_jax.core.arrays import floats
from pmab_jax.core.code import has_own_code, has_own_methods
from pmab_jax.core.pytree import (
    part,
    static,
    structure_and_shapes,
    with_fields,
)
from pmab_jax.core.types import Arm, Key, Reward, Step
from pmab_jax.policies.stages import TwoStages
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.estimator import PeriodEstimator
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.schedule import QuotaPolicy
from pmab_jax.protocols.shared_opening import (
    SharedOpeningPolicy,
    told,
)
from pmab_jax.protocols.true_periods import wants_true_periods


class Staged(TwoStages):
    """The paper's two-stage policy, with an estimator and a player of your choice.

    It pulls each arm n times in a row, estimates the periods, and lets the player go on. Sweeps,
    gradients and `replace` reach the parts by names such as "estimator.H".

    Source: generalises Chen, Wang and Wang (2021).

    Args:
        estimator: a `PeriodEstimator`, such as `PeakSearch()` or `PhaseEvidence()`.
        player: a policy that reads `problem.periods`: `Tournament()`, `PhaseUCB()`,
            `PhaseThompson()`, `PhaseSoftmax()` or your own. It learns the opening's rewards through
            `update`. A `QuotaPolicy` gets them in `schedule` instead, and can leap.
        n: the pulls of each arm in stage one. None means floor(sqrt(T / K)).
        max_period: the longest period to consider. None means the estimator's own bound.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> policy = pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB(), n=60)
        >>> pm.simulate(key, bandit, policy, 1000).periods[0].tolist()
        [2, 3]
    """

    estimator: PeriodEstimator = part()  # type: ignore[misc]
    player: Policy = part()  # type: ignore[misc]
    n: int | None = static(None)  # type: ignore[misc]
    max_period: int | None = static(None)  # type: ignore[misc]

    def __post_init__(self) -> None:
        for name, base, example in (
            ("estimator", PeriodEstimator, "PhaseEvidence()"),
            ("player", Policy, "PhaseUCB()"),
        ):
            if not isinstance(getattr(self, name), base):
                raise ValueError(
                    f"{name} must be a {base.__name__} instance, such as {example}; "
                    f"got {getattr(self, name)!r}."
                )
        if wants_true_periods(self.player):
            raise ValueError('A player is given the estimates: leave out its periods="true".')
        super().__post_init__()

    def check(self, problem: Problem) -> None:
        super().check(problem)
        n, as_told = self.opening_pulls(problem), self._before_estimates(problem)
        self.estimator.check(n)
        self.player.check(as_told)
        structure, shapes = structure_and_shapes(standardised(self.player))
        _check_player(structure, shapes, problem.arms, problem.horizon, as_told.max_period, n)

    def is_valid(self, problem: Problem) -> Array:
        of_estimator = self.estimator.is_valid(self.opening_pulls(problem))
        of_player = self.player.is_valid(self._before_estimates(problem))
        return super().is_valid(problem) & of_estimator & of_player

    def with_defaults(self, problem: Problem) -> Self:
        estimator = self.estimator.with_defaults(self.opening_pulls(problem))
        player = self.player.with_defaults(self._before_estimates(problem))
        return with_fields(self, estimator=estimator, player=player)

    def _use(self, problem: Problem, key: Key, t: Step, arm: Arm, reward: Reward) -> PyTree:
        """A built-in part is left out, since tracing it would slow every call."""
        if has_own_methods(self) or (has_own_code(self.player) and not self._is_stepped):
            return super()._use(problem, key, t, arm, reward)
        n, used = self.opening_pulls(problem), []
        if has_own_code(self.estimator):
            samples = jnp.broadcast_to(reward, (problem.arms, n))
            used += [self.periods_from(problem, samples), self.estimator.is_valid(n)]
        if has_own_code(self.player):
            as_told = told(problem, jnp.full(problem.arms, arm), self.longest_period(problem))
            used.append(self.player._use(as_told, key, t, arm, reward))
        return used


@functools.lru_cache(maxsize=256)
def _check_player(
    structure: PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    arms: int,
    horizon: int,
    max_period: int,
    n: int,
) -> None:
    """Only its trace can tell whether a player reads the periods."""
    player = jax.tree.unflatten(structure, shapes)
    name, has_schedule = type(player).__name__, isinstance(player, QuotaPolicy)
    if isinstance(player, SharedOpeningPolicy):
        raise ValueError(f"{name} has a stage one of its own: the player may be Tournament().")
    if has_schedule and not declares(player, "_follows_its_stages"):
        raise ValueError(
            f"{name} is a QuotaPolicy with its own init, select or update, which Staged would not "
            "call: change its schedule instead, or subclass Policy."
        )

    def start(periods: Array, player: PyTree) -> PyTree:
        problem = Problem(arms, horizon, floats(1), periods, max_period)
        samples = jnp.zeros((arms, n), jnp.float32)
        return player.schedule(problem, samples) if has_schedule else player.init(problem)

    jaxpr = jax.make_jaxpr(start)(np.ones(arms, np.int32), player).jaxpr
    read = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    if not any(x is jaxpr.invars[0] for x in read):
        raise ValueError(
            f"{name} takes no periods from stage one, so it cannot be the player. Use "
            "Tournament(), or PhaseUCB(), PhaseThompson() or PhaseSoftmax() without periods=, or "
            f"a class whose {'schedule' if has_schedule else 'init'} reads problem.periods."
        )
