"""Randomised upper bounds from Kalman filters over waves and drift."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.hints import unfused
from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.checks import NON_NEGATIVE
from pmab_jax.core.normal import to_normal
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, Number, PerArm, Periods, Reward, Step
from pmab_jax.policies.seasonal.arm_filters import of_arm, with_arm
from pmab_jax.policies.seasonal.constants import Constants
from pmab_jax.policies.seasonal.filters import (
    Filters,
    Forecast,
    blend,
    learn,
    of_the_others,
    predict,
    start_filters,
)
from pmab_jax.policies.seasonal.lock_in import against_lock_in, spot_check_chances
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.reviews import Model, review
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.terms import Basis
from pmab_jax.policies.seasonal.wave_search import Findings
from pmab_jax.policies.seasonal.waves import TURN, Waves, told_waves
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.reviews import ReviewingPolicy

MOST_SEASONS, LONGEST_SEASON = 32, 1e7
LEAST_EXPLORATION = 1e-3


class HarmonicState(NamedTuple):
    filters: Filters  # with a first axis of arms, as have the forecasts
    forecasts: Forecast
    scale: Scale
    origin: Array  # the first reward; measuring from it keeps float32 accurate
    memory: Memory | None  # None, as are the findings, when the seasons are given
    findings: Findings | None


class HarmonicThompson(ReviewingPolicy):
    """The policy for real data: seasons of any length, nested seasons and drift, at any scale.

    Each arm's mean is a level, two drifts and a sum of waves, tracked by Kalman filters. It tries
    each arm once, then pulls the best of `mean + exploration (0.43 + 0.13 z) std`, for a normal
    draw z. Despite the name, that is a randomised upper bound and not a draw from the posterior.
    When it learns the seasons, it also pulls now and then an arm that
    shows none.

    Source: this project's own, with no proven bound. The manual has the whole model.

    Args:
        seasons: lengths in steps that any arm may have, such as (24, 168). None learns them, and ()
            leaves only the drift.
        exploration: scales the bonus and those pulls, 0 or more. Default 1.0.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import pmab_jax as pm
        >>> pm.HarmonicThompson(seasons=(7, 365.25)).seasons
        (7.0, 365.25)
    """

    accepts_traced_horizon: ClassVar[bool] = True
    has_large_state: ClassVar[bool] = True
    seasons: Sequence[float] | None = static(None)
    exploration: Number = parameter(1.0, NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seasons is not None:
            self._set("seasons", _checked_seasons(self.seasons))

    def init(self, problem: Problem) -> HarmonicState:
        learns, scale = self.seasons is None, Scale.start(problem.arms)
        findings = Findings.none(problem.arms) if learns else None
        told = jax.tree.map(lambda x: jnp.broadcast_to(x, (problem.arms, len(x))), self._told)
        bases = Basis.of(told if findings is None else findings.waves)
        filters = jax.vmap(functools.partial(start_filters, self._constants))(bases)
        row, table = jnp.zeros_like(filters.mean[:, 0]), jnp.zeros_like(filters.covariance[:, 0])
        forecasts = Forecast(row, table, row, row[:, 0])
        memory = Memory.start() if learns else None
        return HarmonicState(filters, forecasts, scale, floats(0), memory, findings)

    def random_draws(self, state: HarmonicState, key: Key) -> Array:
        return to_normal(unfused(lambda x: uniforms(x, len(state.scale.pulls)), key))

    def arm_scores(self, state: HarmonicState, t: Step, draws: PerArm) -> PerArm:
        constants = self._constants
        # Bad weather on the leader is a poor reason to switch, since the others often have it too.
        mean, variance = self._predict(state, t, constants.shared_drift)
        scale, idle = state.scale, jnp.maximum(t - state.filters.last, 0)
        unexplained = None if state.findings is None else state.findings.unexplained
        variance += against_lock_in(
            constants, scale, t, idle, mean, variance, state.forecasts.drifting, unexplained
        )
        reach = constants.optimism + constants.jitter * draws
        # Even with no exploration, a trace of the draws settles ties.
        weight = jnp.maximum(self.exploration, LEAST_EXPLORATION)
        scores = mean + weight * reach * jnp.sqrt(variance) * jnp.sqrt(scale.unit)
        if unexplained is not None:
            chances = self.exploration * spot_check_chances(constants, scale, unexplained)
            scores = jnp.where(lax.erf(draws * 0.5**0.5) > 1 - 2 * chances, jnp.inf, scores)
        return jnp.where(scale.pulls > 0, scores, jnp.inf)

    def untried_arms(self, state: HarmonicState, t: Step, delay: int) -> Array:
        return state.scale.pulls == 0

    def beliefs(self, state: HarmonicState, t: Step) -> tuple[PerArm, PerArm]:
        mean, variance = self._predict(state, t)
        std = jnp.sqrt(variance) * jnp.sqrt(state.scale.unit)
        return mean + state.origin, jnp.where(state.scale.pulls > 0, std, jnp.inf)

    def learn_reward(
        self, state: HarmonicState, t: Step, arm: Arm, reward: Reward
    ) -> HarmonicState:
        t, arm, constants = ints(t), ints(arm), self._constants
        origin = jnp.where(state.scale.pulls.max() == 0, floats(reward), state.origin)
        reward = floats(reward) - origin
        scale = state.scale.add(arm, reward)
        basis = self._basis(state) if state.findings is None else of_arm(self._basis(state), arm)
        filters = learn(constants, state.filters, basis, scale, t, arm, reward)
        forecast = blend(
            constants, of_arm(filters, arm), basis, scale, *of_the_others(filters, arm)
        )
        return HarmonicState(
            filters,
            with_arm(state.forecasts, arm, forecast),
            scale,
            origin,
            state.memory and state.memory.add(t, arm, reward),
            state.findings,
        )

    def review_is_due(self, state: HarmonicState) -> Array | None:
        return None if state.memory is None else state.memory.wait <= 0

    def review_state(self, state: HarmonicState) -> HarmonicState:
        assert state.findings is not None and state.memory is not None
        old = Model(state.filters, state.forecasts, state.findings)
        model = review(self._constants, old, state.memory, state.scale)
        return state._replace(memory=state.memory.after_review(), **model._asdict())

    def estimated_periods(self, state: HarmonicState) -> Periods:
        return ints(jnp.round(self.report(state)["lengths"]))

    def report(self, state: HarmonicState) -> dict[str, Array]:
        """Each arm's strongest wave's length, or 1; or else the longest season given."""
        if state.findings is None:
            lengths = jnp.full(len(state.scale.pulls), max(self.seasons or [1.0]), jnp.float32)
        else:
            rates, shares = state.findings.waves
            frequency = jnp.abs(floats(rates[:, :2])).mean(axis=1) / TURN
            lengths = 1 / jnp.where(shares[:, 0] > 0, frequency, 1)
        return {"lengths": lengths, "periods": ints(jnp.round(lengths))}

    @property
    def _constants(self) -> Constants:
        return Constants()

    @property
    def _told(self) -> Waves:
        return told_waves(self.seasons or ())

    def _basis(self, state: HarmonicState) -> Basis:
        """Each arm's own if the seasons are learnt, and otherwise one for all."""
        return Basis.of(self._told if state.findings is None else state.findings.waves)

    def _predict(self, state: HarmonicState, t: Step, ignored: float = 0) -> tuple[PerArm, PerArm]:
        axis = None if state.findings is None else 0
        each = jax.vmap(functools.partial(predict, self._constants, ignored), (0, axis, None, 0))
        ages = jnp.maximum(ints(t), state.filters.last) - state.filters.aged_to
        return each(state.forecasts, self._basis(state), ints(t), ages)


def _checked_seasons(seasons: Sequence[float]) -> tuple[float, ...]:
    try:
        lengths = np.atleast_1d(np.asarray(seasons))
        is_valid = lengths.ndim == 1 and len(lengths) <= MOST_SEASONS
        is_valid = is_valid and bool(((lengths >= 2) & (lengths <= LONGEST_SEASON)).all())
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"seasons must be at most {MOST_SEASONS} lengths in steps, each from 2 to "
            f"{LONGEST_SEASON:,.0f}, such as (24, 168), or None to learn them; got {seasons!r}."
        )
    return tuple(sorted(set(map(float, lengths))))
