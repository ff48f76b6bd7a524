"""One arm's five Kalman filters, each for a level, two drifts, and a cosine and a sine a wave.

The filters differ in whether the arm drifts, and in whether its season is weak or strong. The last
also expects hardly any noise.
Variances are in units of `Scale.unit`, so a filter's gain does not depend on the rewards' scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.arrays import chained_sum, floats, ints, one_hot, stored
from pmab_jax.core.types import Arm, Reward, Step
from pmab_jax.policies.seasonal import covariances
from pmab_jax.policies.seasonal.arm_filters import of_arm, where, with_arm
from pmab_jax.policies.seasonal.constants import LEVEL, LOUDEST, Constants
from pmab_jax.policies.seasonal.covariances import Change
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.waves import Waves, cosine

DRIFTS = np.array([0, 0, 1, 1, 1], np.float32)
STRONG = np.array([0, 1, 0, 1, 1], np.float32)
QUIET = np.array([0, 0, 0, 0, 1], np.float32)
# Rounding would in time make a covariance indefinite, so its diagonal is raised by a little more
# than that error. What is never observed is then kept from growing past a multiple of its prior.
ROUNDING, CEILING = 2.0**-22, 4.0
STEADY = 4  # terms before the waves: the level, the drifts, and one unused for an even size


class Filters(NamedTuple):
    mean: Float[Array, "F D"]
    covariance: Float[Array, "F D D"]
    evidence: Float[Array, " F"]  # log density of the rewards, less the first filter's
    misfit: Float[Array, " F"]  # the mean of squared errors over their expected variance
    pulls: Float[Array, ""]  # behind those two
    last: Int[Array, ""]  # the step of the newest pull, or -1


class Forecast(NamedTuple):
    """The filters blended into one, so that choosing an arm need not read them all."""

    mean: Float[Array, " D"]
    covariance: Float[Array, "D D"]
    prior: Float[Array, " D"]  # of what changes between pulls
    drifting: Float[Array, ""]  # the chance that the arm drifts


def start_filters(constants: Constants, waves: Waves) -> Filters:
    prior, zeros = _prior(constants, waves), jnp.zeros(len(DRIFTS), jnp.float32)
    return Filters(0 * prior, _diagonal(prior), zeros, zeros, floats(0), ints(-1))


def learn(
    constants: Constants,
    all_filters: Filters,
    waves: Waves,
    scale: Scale,
    t: Step,
    arm: Arm,
    reward: Reward,
    is_needed: Array | None = None,
) -> Filters:
    """`all_filters` has a first axis of arms. If `is_needed` is false, they stay as they are."""
    table = all_filters.covariance
    rest = all_filters._replace(covariance=table[:, :0])  # the table is changed in place
    filters = of_arm(rest, arm)
    is_new, prior, terms = filters.last < 0, _prior(constants, waves), _terms(waves, t)[None]
    kept, gained = _ageing(constants, len(prior.T), jnp.where(is_new, 0, t - filters.last))
    # The first reward is the level, so a shift of all rewards changes nothing.
    mean = filters.mean * kept[None] + jnp.where(is_new, reward, 0) * _padded([1], len(kept))[None]
    variances = covariances.diagonals(table, arm)
    added = stored(prior * DRIFTS[:, None] * gained[None] + ROUNDING * variances)
    kept = stored(kept[None] / jnp.sqrt(jnp.maximum(variances / (CEILING * prior + 1e-30), 1)))

    leverage = stored(kept * covariances.times(table, kept * terms, arm) + added * terms)
    expected = _total(mean * terms)
    loudness = jnp.minimum(scale.height(arm, expected), LOUDEST)
    noise = constants.noise * (1 - QUIET) + constants.quiet_noise * QUIET
    noise *= 1 + constants.proportional_noise * DRIFTS * (loudness - 1)
    error, gain = reward - expected, 1 / (jnp.maximum(_total(leverage * terms), 0) + noise)

    misfit, unit = error * error * gain, _own_unit(constants, filters, scale)
    density = -(jnp.log(unit / unit[0] / gain) + jnp.minimum(misfit / unit, 1e12)) / 2
    remembered = 1 - scale.distinct_share / constants.evidence_pulls
    pulls = remembered * filters.pulls + floats(~is_new)
    change = Change(kept, added, stored(leverage * jnp.sqrt(gain)[:, None]))
    learnt = filters._replace(
        mean=mean + leverage * (gain * error)[:, None],
        evidence=jnp.where(is_new, 0, remembered * filters.evidence + density - density[0]),
        misfit=filters.misfit + (misfit - filters.misfit) / jnp.maximum(pulls, 1),
        pulls=pulls,
        last=jnp.maximum(filters.last, t),
    )
    if is_needed is not None:
        nothing = Change(jnp.ones_like(kept), jnp.zeros_like(kept), jnp.zeros_like(kept))
        learnt, change = where(is_needed, (learnt, change), (filters, nothing))
    return with_arm(rest, arm, learnt)._replace(covariance=covariances.changed(table, arm, change))


def of_the_others(filters: Filters, arm: Arm) -> tuple[Array, Array]:
    others = floats(~one_hot(arm, len(filters.last)))
    return chained_sum(others[:, None] * filters.evidence), chained_sum(others * filters.pulls)


def blend(
    constants: Constants,
    filters: Filters,
    waves: Waves,
    scale: Scale,
    evidence: Float[Array, " F"],
    pulls: Array,
) -> Forecast:
    """`evidence` and `pulls` are the totals of the other arms' filters."""
    shared = constants.shared_pulls / (pulls + constants.shared_pulls + 1e-9)
    odds = constants.tempering * (filters.evidence + evidence * shared)
    weights = jnp.exp(odds - odds.max())
    weights = stored(weights / chained_sum(weights))
    # The filter with no drift and a strong season has a large variance at just the phases that have
    # few pulls. Its covariance gets extra weight, however poor its evidence. Otherwise an arm that
    # was only pulled at night would look flat, and never be tried by day.
    extra = constants.unseen_phases * jnp.log1p(chained_sum(floats(scale.pulls)))
    own_units = _own_unit(constants, filters, scale) / scale.unit
    covariance_weights = stored(weights * own_units + STRONG * (1 - DRIFTS) * extra)
    return Forecast(
        chained_sum(weights[:, None] * filters.mean),
        chained_sum(covariance_weights[:, None, None] * filters.covariance),
        chained_sum((covariance_weights * DRIFTS)[:, None] * _prior(constants, waves)),
        chained_sum(weights * DRIFTS),
    )


def predict(
    constants: Constants, forecast: Forecast, waves: Waves, t: Step, last: Step
) -> tuple[Array, Array]:
    """The mean at step t, and its variance in units."""
    terms = _terms(waves, t)
    kept, gained = _ageing(constants, len(terms), t - last)
    faded = kept * terms
    spread = faded * covariances.times(forecast.covariance, faded)
    spread += forecast.prior * gained * terms * terms
    return _total(forecast.mean * faded), jnp.maximum(_total(spread), 0)


def _own_unit(constants: Constants, filters: Filters, scale: Scale) -> Array:
    share = filters.pulls / (filters.pulls + constants.pooled_pulls / scale.distinct_share)
    return scale.unit * (1 - share + 1e-7) + filters.misfit * share


def _prior(constants: Constants, waves: Waves) -> Float[Array, "F D"]:
    drift = constants.drift * DRIFTS
    steady = jnp.stack([0 * DRIFTS + LEVEL, drift, drift, 0 * DRIFTS], axis=1)
    seasons = constants.weak_season * (1 - STRONG) + constants.strong_season * STRONG
    seasonal = seasons[:, None] * waves.shares[None]
    return jnp.concatenate([steady, seasonal, seasonal], axis=1)


def _terms(waves: Waves, t: Step) -> Float[Array, " D"]:
    """What each entry of the state is multiplied by at step t."""
    rates = jnp.concatenate([jnp.zeros(STEADY, jnp.int32), waves.rates, waves.rates])
    is_sine = np.arange(len(rates)) >= STEADY + len(waves.rates)
    return stored(cosine(rates * t - is_sine.astype(np.int32) * 2**30))


def _ageing(constants: Constants, size: int, age: Array) -> tuple[Array, Array]:
    """The share of each entry that lasts `age` steps, and of its prior variance that it gains."""
    age = floats(jnp.maximum(age, 0))
    fast, slow = jnp.exp(-age / constants.fast_fading), jnp.exp(-age / constants.slow_fading)
    place = np.arange(size)
    kept = jnp.where(place == 1, fast, jnp.where(place == 2, slow, 1))
    is_wave = (place >= STEADY).astype(np.float32)
    return kept, 1 - kept * kept + is_wave * jnp.minimum(constants.wandering * age, CEILING)


def _padded(first: list[float], size: int) -> np.ndarray:
    return np.pad(np.array(first, np.float32), (0, size - len(first)))


def _total(values: Array) -> Array:
    return values.sum(axis=-1)


def _diagonal(vectors: Array) -> Array:
    return vectors[:, None, :] * np.eye(vectors.shape[1], dtype=np.float32)[None]
