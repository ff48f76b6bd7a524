"""Thompson sampling over periods and means together."""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import (
    first_best,
    floats,
    in_own_run,
    ints,
    iota,
    leading,
    one_hot,
    pick,
    put_flat,
    running_sum,
    stored,
    take,
)
from pmab_jax.core.checks import NON_NEGATIVE, POSITIVE, whole_number
from pmab_jax.core.normal import to_normal
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, Number, PerArm, Periods, PerRun, Reward, Step
from pmab_jax.policies.seasonal.seasonal_priors import (
    Moments,
    Priors,
    Ties,
    fit_priors,
    phase_posterior,
)
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem

LONGEST = 4096  # an arm has max_period^2 / 2 cells
LENGTH_PENALTY = 1.0  # the prior of period p is p to the minus this
# Arms that look flat, or seasonal, by this much in all double, or halve, the others' odds of p = 1.
FLAT_ARMS, SEASONAL_ARMS = 0.3, 0.1
SHARPNESS = 1.15  # the power to which evidence is raised
TAILS = 16  # degrees of freedom of the predictive Student distribution
MOST_SURPRISE = 30.0  # about 22 standard deviations; bounds what one outlier can do
# Draws are narrower than the posterior near its middle, and about as wide far out.
DRAW_SCALE, DRAW_TAIL = 0.57, 0.03
# Where most rewards tie, a draw is raised by LUCK ln t, which fades after about this many clicks.
LUCK, LUCKY_CLICKS = 0.4, 10.0
PEAK = 1.25  # prior standard deviations above the leading arm's level


class SeasonalState(NamedTuple):
    # Each (arm, period, phase)'s count + 1j * mean: one number, so one read and one write.
    cells: Complex[Array, " cells *runs"]
    last_pulls: Int[Array, " cells *runs"] | None  # of each cell, when forgetting
    evidence: Float[Array, " K P *runs"]  # log evidence, less the arm's best
    cumulative: Float[Array, " K P *runs"]  # running sum of the periods' posterior weights
    moments: Moments
    priors: Priors
    origin: PerRun  # the first reward; measuring from it keeps float32 accurate
    ties: Ties


class SeasonalThompson(Policy):
    """Learns each arm's whole period and its means at once.

    Each arm keeps a Gaussian model for every period, and that model's evidence. A step draws a
    period for each arm with chance proportional to `evidence^1.15 / period`, draws the mean of its
    present phase, and pulls the best. Every arm is tried once first, and ties go to the lowest. A
    step costs O(K max_period).

    Source: this project's own, with no proven bound. The manual has the whole model.

    Args:
        max_period: the longest period to consider, at most 4,096. Default 32.
        sigma: the noise's standard deviation. None learns it.
        half_life: the steps over which a reward's weight halves, for data that drifts. None forgets
            nothing.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> pm.simulate(key, bandit, pm.SeasonalThompson(6), 1000).periods[0].tolist()
        [2, 3]
    """

    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True
    max_period: int = static(32)
    sigma: Number | None = parameter(None, NON_NEGATIVE)
    half_life: Number | None = parameter(None, POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("max_period", whole_number("max_period", self.max_period, high=LONGEST))

    @property
    def has_large_state(self) -> bool:  # type: ignore[override]
        """From here on, it is faster with a few runs' cells in the cache at a time."""
        return self.max_period >= 64

    def with_defaults(self, problem: Problem) -> Self:
        return self

    def init(self, problem: Problem) -> SeasonalState:
        cells = problem.arms * self._cells_an_arm
        table = jnp.zeros((problem.arms, self.max_period), jnp.float32)
        zeros = table[:, 0]
        return SeasonalState(
            jnp.zeros(cells, jnp.complex64),
            None if self.half_life is None else jnp.zeros(cells, jnp.int32),
            table,
            table + self._period_prior.cumsum()[None],
            Moments(zeros, zeros, zeros, zeros, zeros),
            Priors(zeros, zeros + 1, zeros, zeros + 1),
            floats(0),
            Ties(floats(0), ints(0), ints(0)),
        )

    def select(self, state: SeasonalState, t: Step, key: Key) -> Arm:
        # XLA vectorises the draws only if it stores them, which it does when they have two readers.
        draws = self.preferences(state, t, key)
        return first_best(draws == draws.max(axis=0)[None])

    def preferences(self, state: SeasonalState, t: Step, key: Key) -> PerArm:
        arms = len(state.evidence)
        extra = self._extra_flat_weight(state)
        marks = uniforms(key, arms, tag=1) * (state.cumulative[:, -1] + extra) - extra
        marks = stored(marks)  # or XLA would draw them again for each period
        drawn = (state.cumulative[:, :-1] < marks[:, None]).sum(axis=1, dtype=jnp.int32)
        first_rows = leading(iota(arms), drawn) * self._cells_an_arm
        phase_rows = take(self._phase_rows(t), drawn)
        count, mean = self._recall(state, in_own_run(state.cells, first_rows + phase_rows), t)
        centre, ratio = phase_posterior(count, mean, drawn == 0, state.priors)
        z = to_normal(uniforms(key, arms))
        distinct_share = state.ties.distinct_share[None]
        luck = LUCK * jnp.maximum(1 - 2 * distinct_share, 0) * jnp.log(floats(t) + 1)
        luck *= lax.rsqrt(1 + state.moments.freedom * distinct_share / LUCKY_CLICKS)
        reach = DRAW_SCALE * (z * (1 + DRAW_TAIL * z * z) + luck)
        # The factor of 1 makes this a quotient, which XLA stores rather than computes twice.
        draws = (centre + reach * jnp.sqrt(ratio * state.priors.noise)) * (count + 1) / (count + 1)

        # An arm that was only ever pulled off-peak looks flat, and its prior would keep it so.
        # Where the leader peaks, an arm that is new to that phase of the leader's cycle is tried:
        # once, or up to three times if it pays more than the leader.
        leader = first_best(centre)
        is_peak = pick(centre - state.priors.level, leader)[None] > PEAK * jnp.sqrt(
            state.priors.season
        )
        borrowed = in_own_run(state.cells, first_rows + pick(phase_rows, leader)[None])
        tries, paid = self._recall(state, borrowed, t)
        is_new = tries < jnp.where(paid > centre.max(axis=0)[None], 2.5, 0.5)
        is_due = (state.moments.weight == 0) | (is_peak & is_new)
        return jnp.where(is_due, jnp.inf, draws)

    def untried_arms(self, state: SeasonalState, t: Step, delay: int) -> Array:
        return state.moments.weight == 0

    def beliefs(self, state: SeasonalState, t: Step) -> tuple[PerArm, PerArm]:
        """Averaged over the periods, by their posterior weights."""
        cells = self._phase_rows(t)[:, None] + iota(len(state.evidence))[None] * self._cells_an_arm
        priors = Priors(*(prior[None] for prior in state.priors))
        centres, ratios = phase_posterior(
            *self._recall(state, cells, t), iota(self.max_period)[:, None] == 0, priors
        )
        cumulative = state.cumulative + self._extra_flat_weight(state)[:, None]
        weights = (jnp.diff(cumulative, prepend=floats(0)) / cumulative[:, -1:]).T
        mean = (weights * centres).sum(axis=0)
        variance = (weights * (ratios * priors.noise + (centres - mean[None]) ** 2)).sum(axis=0)
        return mean + state.origin, jnp.where(state.moments.weight > 0, jnp.sqrt(variance), jnp.inf)

    def observe(
        self, state: SeasonalState, t: Step, arm: Arm, reward: Reward, now: Step
    ) -> SeasonalState:
        """With a half-life, a reward that comes late ages from its cell's newest pull."""
        learnt = self.update(state, t, arm, reward)
        if state.last_pulls is None or learnt.last_pulls is None:
            return learnt
        cells = arm * self._cells_an_arm + self._phase_rows(t)
        newest = jnp.maximum(take(state.last_pulls, cells), t)
        return learnt._replace(last_pulls=put_flat(learnt.last_pulls, cells, newest))

    def update(self, state: SeasonalState, t: Step, arm: Arm, reward: Reward) -> SeasonalState:
        arm, reward = ints(arm), floats(reward)
        origin = jnp.where(state.moments.weight.max(axis=0) == 0, reward, state.origin)
        y = (reward - origin)[None]
        rows = arm[None] * self._cells_an_arm + leading(self._phase_rows(t), y)
        cells = in_own_run(state.cells, rows)
        count, mean = self._recall(state, cells, t)
        own = Priors(*(pick(prior, arm)[None] for prior in state.priors))

        centre, ratio = phase_posterior(count, mean, leading(iota(self.max_period), y) == 0, own)
        ties = state.ties.add(reward)
        distinct_share = ties.distinct_share[None]
        # A rare click is no outlier, nor does it speak for the model with the widest posterior.
        tails, ratio = TAILS / distinct_share**2, ratio * distinct_share**4
        surprise = jnp.minimum((y - centre) ** 2 / (tails * own.noise * (1 + ratio)), MOST_SURPRISE)
        density = -(jnp.log(1 + ratio) + (tails + 1) * jnp.log1p(surprise)) / 2
        evidence = pick(state.evidence, arm) + jnp.where(own.flat > 0, density, 0)
        evidence = evidence - evidence.max(axis=0)[None]
        weights = leading(self._period_prior, y) * jnp.exp(SHARPNESS * evidence)
        cumulative = running_sum(weights)

        share = 1 / (count + 1)
        novelty = distinct_share / (count * distinct_share + 1) ** 2
        terms = (novelty, (y - mean) ** 2 * (1 - share), jnp.minimum(count, 1))
        expected = [ordered_sum(weights * term)[None] / cumulative[-1:] for term in terms]
        pulled = one_hot(arm, len(state.evidence))
        grown = state.moments.add(y, *expected)
        moments = jax.tree.map(lambda new, old: jnp.where(pulled, new, old), grown, state.moments)

        return SeasonalState(
            put_flat(state.cells, cells, lax.complex(count + 1, mean + (y - mean) * share)),
            None if state.last_pulls is None else put_flat(state.last_pulls, cells, ints(t)),
            jnp.where(pulled[:, None], evidence[None], state.evidence),
            jnp.where(pulled[:, None], cumulative[None], state.cumulative),
            moments,
            fit_priors(moments, ties.distinct_share, self.sigma),
            origin,
            ties,
        )

    def estimated_periods(self, state: SeasonalState) -> Periods:
        return first_best((SHARPNESS * state.evidence + np.log(self._period_prior)[None]).T) + 1

    @property
    def _cells_an_arm(self) -> int:
        return self.max_period * (self.max_period + 1) // 2

    @property
    def _period_prior(self) -> np.ndarray:
        return np.arange(1, self.max_period + 1, dtype=np.float32) ** -LENGTH_PENALTY

    def _extra_flat_weight(self, state: SeasonalState) -> PerArm:
        """Arms that prove flat raise every arm's weight on the period 1, and seasonal ones cut it.

        A poor arm then need not be tried at every phase of every period to be given up.
        """
        prior, flat = 1 / float(self._period_prior.sum()), state.cumulative[:, 0]
        lead = flat / state.cumulative[:, -1] - prior
        flat_arms = ordered_sum((jnp.maximum(lead, 0) / max(1 - prior, 1e-3)) ** 2)
        seasonal_arms = ordered_sum((jnp.minimum(lead, 0) / prior) ** 2)
        odds = (1 + (flat_arms / FLAT_ARMS) ** 2) / (1 + seasonal_arms / SEASONAL_ARMS)
        return flat * (odds[None] - 1)

    def _phase_rows(self, t: Step) -> Array:
        """[P] where each period's present phase lies among an arm's cells."""
        periods = np.arange(1, self.max_period + 1, dtype=np.int32)
        return lax.rem(ints(t), periods) + periods * (periods - 1) // 2

    def _recall(self, state: SeasonalState, cells: Array, t: Step) -> tuple[Array, Array]:
        """Counts and means. A count is discounted when read, so idle cells cost nothing."""
        kept = take(state.cells.ravel(), cells)
        if state.last_pulls is None or self.half_life is None:
            return kept.real, kept.imag
        age = floats(jnp.maximum(t - take(state.last_pulls.ravel(), cells), 0))
        return kept.real * jnp.exp(-math.log(2) * age / self.half_life), kept.imag
