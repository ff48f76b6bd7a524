"""A smooth version of the chance that stage one finds every period."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.hints import either
from pmab_jax.backends.programs import program
from pmab_jax.bandits.periodic import true_periods
from pmab_jax.core.arrays import floats, host_floats, ints, iota
from pmab_jax.core.checks import (
    MAX_PERIOD,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    is_traced,
    whole_number,
)
from pmab_jax.core.derivatives import without_derivative
from pmab_jax.core.noise import MEAN_LIMITS
from pmab_jax.core.pytree import field_names, with_fields
from pmab_jax.core.streams import NOISE, as_key, run_stream
from pmab_jax.core.types import Key, Number
from pmab_jax.core.validity import nan_unless
from pmab_jax.engine.opening import play_opening
from pmab_jax.paper import parameters
from pmab_jax.paper.peak_search import Findings, Search, algorithm_one
from pmab_jax.paper.periodogram import BYTES_A_SAMPLE, FrequencyGrid
from pmab_jax.paper.threshold import check_g
from pmab_jax.protocols.bandit import Bandit, bandit_code, standardised_bandit

MOST_BYTES = 2**32  # of the runs that are taken together
TAIL = 12  # temperatures below the threshold at which a peak no longer counts
NOT_SMOOTH = "Counted rewards are not smooth in their means: use Gaussian noise here."


def identification_probability(
    key: Key,
    bandit: Bandit,
    n: int,
    runs: int,
    *,
    g: Number | None = None,
    H: Number | None = None,
    sigma: Number | None = None,
    max_period: int | None = None,
    temperature: Number = 0.1,
) -> Array:
    """Estimate the chance that Algorithm 1 gets every period right, relaxed to have gradients.

    "This peak is above the threshold" becomes a logistic function. As its width falls to 0, the
    result becomes the rate measured on the same draws. It is differentiable in H, the assumed
    `sigma`, and the bandit's sigma and means. Between whole values of g it is interpolated.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `PeriodicBandit`, or a batch.
        n: the number of samples of each arm.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).
        sigma: the noise's standard deviation. None means the bandit's.
        max_period: the longest period to consider. None means the longest below n / 2g.
        temperature: the logistic's width, in units of sigma / sqrt(n). Default 0.1.

    Returns:
        The chance, a scalar.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    periods = true_periods(bandit, "identification_probability")
    if bandit.noise_kind() in MEAN_LIMITS:
        names = set(field_names(bandit)) - {"sigma", "cycle_lengths"}
        fields = {name: x for name in names if is_traced(x := getattr(bandit, name))}
        bandit = with_fields(bandit, **without_derivative(lambda x: x, NOT_SMOOTH)(fields))
    n, runs = whole_number("n", n, high=parameters.MAX_SAMPLES), whole_number("runs", runs)
    if max_period is not None:
        max_period = whole_number("max_period", max_period, high=MAX_PERIOD)
    bandit = standardised_bandit(bandit, bandit.arms * n)
    POSITIVE.check("H", H)
    POSITIVE.check("temperature", temperature)
    NON_NEGATIVE.check("sigma", sigma)
    REAL.check("g", g)
    g = parameters.default_g(n) if g is None else g
    check_g(n, g if is_traced(g) else np.floor(g))
    H = parameters.default_H(n) if H is None else H
    numbers = jax.tree.map(host_floats, (g, H, sigma, temperature))
    with bandit_code(bandit).in_use():
        return _relaxed(n, runs, max_period, as_key(key), bandit, periods, *numbers)


@program(static=3)
def _relaxed(
    n: int,
    runs: int,
    max_period: int | None,
    key: Key,
    bandit: Bandit,
    periods: Array,
    g: Array,
    H: Array,
    sigma: Array | None,
    temperature: Array,
) -> Array:
    wholes, numbers = lax.stop_gradient(jnp.floor(g)) + floats([0, 1]), (g, H, sigma, temperature)
    padded = FrequencyGrid.of(n).padded

    # Recomputing a run's FFTs for its gradient keeps memory flat in the number of runs.
    @jax.checkpoint
    def one_run(run: Array) -> tuple[Array, Array]:
        number = run % (bandit.instances or 1)
        instance = bandit if bandit.instances is None else bandit.instance(number)
        stream, own = run_stream(key, run, NOISE), jnp.atleast_2d(periods)[number]
        opening = play_opening(instance, stream, len(own), n, padded, ints([0]))
        noise = floats(instance.told_sigma())

        def chance(g: Array, rewards: Array, period: Array) -> Array:
            search = Search.of(n, noise if sigma is None else sigma, g, H, max_period)
            least = 1e-4 * abs(lax.stop_gradient(rewards)).max() + 1e-15  # where there is no noise
            softness = temperature * jnp.maximum(noise / n**0.5, least)
            found = algorithm_one(search, rewards, TAIL * softness)
            peaks = _decisive_peaks(search, found, period)
            margins = (jnp.where(jnp.isinf(peaks), 0, peaks) - found.threshold) / softness
            above = jnp.where(jnp.isinf(peaks), floats(peaks > 0), jax.nn.sigmoid(margins))
            return jnp.maximum(above[0] - above[1], 0) + 0 * found.threshold  # a NaN must show

        each = jax.vmap(jax.vmap(chance, (None, 0, 0)), (0, None, None))
        chances = each(wholes, opening.samples, own).prod(axis=1)
        return chances, opening.valid & lax.stop_gradient(instance).is_valid()

    fitting = max(1, MOST_BYTES // (4 * BYTES_A_SAMPLE * n * periods.shape[-1]))
    in_groups = functools.partial(lax.map, one_run, batch_size=min(runs, fitting))
    chances, valid = either(functools.partial(lax.map, one_run), in_groups, iota(runs))
    at_wholes, valid = chances.mean(axis=0), valid.all()
    chance = at_wholes[0] + (g - lax.stop_gradient(jnp.floor(g))) * (at_wholes[1] - at_wholes[0])
    valid &= POSITIVE.contains(H) & POSITIVE.contains(temperature) & ~jnp.isnan(chance)
    return nan_unless(valid, chance, (bandit, numbers))


def _decisive_peaks(search: Search, findings: Findings, period: Array) -> Array:
    """The heights of the two peaks that decide whether Algorithm 1 finds `period`.

    From the first on, the estimate is a multiple of the period; from the second on, it does not
    divide it. The first is infinite for a period of 1, and one that is below the floor is minus
    infinity. They are differentiable in the periodogram.
    """
    found = findings.peaks
    is_reached = jnp.stack([found.periods % period == 0, period % found.periods != 0])
    points = found.points[jnp.argmax(is_reached, axis=1)]
    own = findings.periodogram.at(search.grid, points)
    completing, spoiling = jnp.where(is_reached.any(axis=1), own, -jnp.inf)
    return jnp.stack([jnp.where(period == 1, jnp.inf, completing), spoiling])
