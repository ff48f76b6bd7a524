"""One arm's five Kalman filters, each over the same terms.

The filters differ in whether the arm drifts, and in whether its season is weak or strong. The last
also expects hardly any noise.
Variances are in units of `Scale.unit`, so a filter's gain does not depend on the rewards' scale.

Ageing a covariance costs more than learning from a reward, so it is put off. The mean and the
covariance describe an earlier step, and a reward is carried back to that step, which is exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.backends.hints import barrier, either
from pmab_jax.core.arrays import floats, ints, one_hot, row_of
from pmab_jax.core.types import Arm, Reward, Step
from pmab_jax.policies.seasonal import covariances
from pmab_jax.policies.seasonal.arm_filters import of_arm, where, with_arm
from pmab_jax.policies.seasonal.chains import chained_sum
from pmab_jax.policies.seasonal.constants import CEILING, LEVEL, LOUDEST, MOST_UNAGED, Constants
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.skipping import when_due
from pmab_jax.policies.seasonal.terms import (
    FAST_TERM,
    LEVEL_TERM,
    SLOW_TERM,
    Basis,
    ageing,
    terms_at,
)

DRIFTS = np.array([0, 0, 1, 1, 1], np.float32)
STRONG = np.array([0, 1, 0, 1, 1], np.float32)
QUIET = np.array([0, 0, 0, 0, 1], np.float32)
# Rounding would in time make a covariance indefinite, so for each pull its diagonal is raised by a
# little more than that error.
ROUNDING = 2.0**-22


class Filters(NamedTuple):
    mean: Float[Array, "F D"]
    covariance: Float[Array, "F R D"]  # packed, as `covariances` explains
    evidence: Float[Array, " F"]  # log density of the rewards, less the first filter's
    misfit: Float[Array, " F"]  # the mean of squared errors over their expected variance
    pulls: Float[Array, ""]  # behind those two
    last: Int[Array, ""]  # the step of the newest pull, or -1
    aged_to: Int[Array, ""]  # the step that the mean and the covariance describe
    pulls_unaged: Int[Array, ""]  # since they were last aged


class Forecast(NamedTuple):
    """The filters blended into one, so that choosing an arm need not read them all."""

    mean: Float[Array, " D"]
    covariance: Float[Array, "R D"]
    prior: Float[Array, " D"]  # of what changes between pulls
    drifting: Float[Array, ""]  # the chance that the arm drifts


def start_filters(constants: Constants, basis: Basis) -> Filters:
    prior, zeros = _prior(constants, basis), jnp.zeros(len(DRIFTS), jnp.float32)
    covariance = covariances.from_diagonals(prior)
    return Filters(0 * prior, covariance, zeros, zeros, floats(0), ints(-1), ints(0), ints(0))


def learn(
    constants: Constants,
    all_filters: Filters,
    basis: Basis,
    scale: Scale,
    t: Step,
    arm: Arm,
    reward: Reward,
    is_needed: Array | None = None,
) -> Filters:
    """`all_filters` has a first axis of arms. If `is_needed` is false, they stay as they are."""

    update = functools.partial(_learn, constants, basis, scale, t, arm, reward, is_needed)

    def on_a_copy(all_filters: Filters, arm: Arm) -> Filters:
        """Masked, ageing would write the whole table a second time."""
        own = jax.tree.map(lambda table: table[None], of_arm(all_filters, arm))
        return with_arm(all_filters, arm, of_arm(update(own, ints(0)), ints(0)))

    return either(update, on_a_copy, all_filters, arm)


def _learn(
    constants: Constants,
    basis: Basis,
    scale: Scale,
    t: Step,
    arm: Arm,
    reward: Reward,
    is_needed: Array | None,
    all_filters: Filters,
    row: Arm,
) -> Filters:
    """The arm's filters are that `row` of `all_filters`."""
    last, aged_to, unaged = (row_of(x, row) for x in all_filters[-3:])
    is_new, last = last < 0, jnp.maximum(last, t)
    is_due = is_new | (jnp.maximum(last - aged_to, unaged) >= MOST_UNAGED)
    is_due = is_due if is_needed is None else is_due & is_needed
    all_filters = when_due(_aged, all_filters, is_due, constants, basis, last, row, reward)

    table = all_filters.covariance
    rest = all_filters._replace(covariance=table[:, :0])  # the table is changed in place
    filters = of_arm(rest, row)
    terms = terms_at(constants, basis, t, last - filters.aged_to)
    faded, put_off = covariances.rotated(terms.faded), terms.gained * terms.plain / terms.kept
    changing = _prior(constants, basis) * DRIFTS[:, None]
    leverage = barrier(covariances.times(table, row, terms.faded) + changing * put_off[None])
    expected = _dot(filters.mean, faded)
    loudness = jnp.minimum(scale.height(arm, expected), LOUDEST)
    noise = constants.noise * (1 - QUIET) + constants.quiet_noise * QUIET
    noise *= 1 + constants.proportional_noise * DRIFTS * (loudness - 1)
    error, gain = reward - expected, 1 / (jnp.maximum(_dot(leverage, faded), 0) + noise)

    misfit, unit = error * error * gain, _own_unit(constants, filters, scale)
    density = -(jnp.log(unit / unit[0] / gain) + jnp.minimum(misfit / unit, 1e12)) / 2
    remembered = 1 - scale.distinct_share / constants.evidence_pulls
    pulls = remembered * filters.pulls + floats(~is_new)
    step = barrier(leverage * jnp.sqrt(gain)[:, None])
    learnt = filters._replace(
        mean=filters.mean + leverage * (gain * error)[:, None],
        evidence=jnp.where(is_new, 0, remembered * filters.evidence + density - density[0]),
        misfit=filters.misfit + (misfit - filters.misfit) / jnp.maximum(pulls, 1),
        pulls=pulls,
        last=last,
        pulls_unaged=filters.pulls_unaged + 1,
    )
    if is_needed is not None:
        learnt, step = where(is_needed, (learnt, step), (filters, jnp.zeros_like(step)))
    return with_arm(rest, row, learnt)._replace(covariance=covariances.narrowed(table, row, step))


def _aged(
    all_filters: Filters,
    is_due: Array,
    constants: Constants,
    basis: Basis,
    t: Step,
    arm: Arm,
    reward: Reward,
) -> Filters:
    """If `is_due`, the arm's filters are brought to step t, or started by its first reward."""
    table = all_filters.covariance
    rest = all_filters._replace(covariance=table[:, :0])
    filters, prior = of_arm(rest, arm), _prior(constants, basis)
    places, is_new = np.arange(prior.shape[1]), filters.last < 0
    kept, gained = ageing(constants, places, ints(is_due & ~is_new) * (t - filters.aged_to))
    variances, added = covariances.diagonals(table, arm), prior * DRIFTS[:, None] * gained[None]
    rounded = ROUNDING * floats(ints(is_due) * filters.pulls_unaged)
    added += rounded * jnp.abs(variances * kept[None] ** 2 + added)
    # What is never observed is kept from growing past a multiple of its prior.
    excess = jnp.maximum(floats(is_due) * variances / (CEILING * prior + 1e-12), 1)
    table = covariances.aged(table, arm, barrier(kept[None] / jnp.sqrt(excess)), barrier(added))
    # The first reward is the level, so a shift of all rewards changes nothing.
    level = jnp.where(is_due & is_new & (places == LEVEL_TERM), reward, 0)
    moved = filters._replace(
        mean=filters.mean * kept[None] + level[None],
        aged_to=jnp.where(is_due, t, filters.aged_to),
        pulls_unaged=ints(~is_due) * filters.pulls_unaged,
    )
    return with_arm(rest, arm, moved)._replace(covariance=table)


def of_the_others(filters: Filters, arm: Arm) -> tuple[Array, Array]:
    others = floats(~one_hot(arm, len(filters.last)))
    return chained_sum(others[:, None] * filters.evidence), chained_sum(others * filters.pulls)


def blend(
    constants: Constants,
    filters: Filters,
    basis: Basis,
    scale: Scale,
    evidence: Float[Array, " F"],
    pulls: Array,
) -> Forecast:
    """`evidence` and `pulls` are the totals of the other arms' filters."""
    shared = constants.shared_pulls / (pulls + constants.shared_pulls + 1e-9)
    odds = constants.tempering * (filters.evidence + evidence * shared)
    # The shift cancels, and its derivative is 0 / 0 if the compiler rounds `odds` in two ways.
    weights = jnp.exp(odds - lax.stop_gradient(odds).max())
    weights = barrier(weights / chained_sum(weights))
    # The filter with no drift and a strong season has a large variance at just the phases that have
    # few pulls. Its covariance gets extra weight, however poor its evidence. Otherwise an arm that
    # was only pulled at night would look flat, and never be tried by day.
    extra = constants.unseen_phases * jnp.log1p(chained_sum(floats(scale.pulls)))
    own_units = _own_unit(constants, filters, scale) / scale.unit
    covariance_weights = barrier(weights * own_units + STRONG * (1 - DRIFTS) * extra)
    return Forecast(
        chained_sum(weights[:, None] * filters.mean),
        chained_sum(covariance_weights[:, None, None] * filters.covariance),
        chained_sum((covariance_weights * DRIFTS)[:, None] * _prior(constants, basis)),
        chained_sum(weights * DRIFTS),
    )


def predict(
    constants: Constants, ignored: float, forecast: Forecast, basis: Basis, t: Step, age: Array
) -> tuple[Array, Array]:
    """The mean at step t, and its variance in units, from a forecast that is `age` steps old.

    The share `ignored` of the fast drift is left out of the mean.
    """
    terms = terms_at(constants, basis, t, age)
    spread = covariances.quadratic_terms(forecast.covariance, terms.faded)
    spread += forecast.prior * terms.gained * terms.plain * terms.plain
    mean, ones = forecast.mean * covariances.rotated(terms.faded), jnp.ones_like(spread)
    counted = ones - ignored * (np.arange(len(ones)) == FAST_TERM).astype(np.float32)
    return _dot(mean, counted), jnp.maximum(_dot(spread, ones), 0)


def _own_unit(constants: Constants, filters: Filters, scale: Scale) -> Array:
    share = filters.pulls / (filters.pulls + constants.pooled_pulls / scale.distinct_share)
    return scale.unit * (1 - share + 1e-7) + filters.misfit * share


def _prior(constants: Constants, basis: Basis) -> Float[Array, "F D"]:
    places = np.arange(len(basis.shares))
    seasons = constants.weak_season * (1 - STRONG) + constants.strong_season * STRONG
    is_drift = np.outer(DRIFTS, np.isin(places, (FAST_TERM, SLOW_TERM)))
    steady = jnp.where((places == LEVEL_TERM)[None], LEVEL, constants.drift * is_drift)
    return steady + seasons[:, None] * basis.shares[None]


def _dot(rows: Array, vector: Array) -> Array:
    """A CPU uses vector instructions for this, and not for a sum."""
    return jnp.dot(rows, vector, precision="highest")
