"""A smooth version of the chance that stage one finds every period."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.core.arrays import floats, host_floats, iota
from pmab_jax.core.checks import (
    MAX_PERIOD,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    is_traced,
    whole_number,
)
from pmab_jax.core.streams import NOISE, as_key, run_stream
from pmab_jax.engine.lanes import instance_of
from pmab_jax.engine.opening import opening_rewards
from pmab_jax.periods import settings
from pmab_jax.periods.decisive import decisive_peaks
from pmab_jax.periods.spectrum import periodogram, threshold

TAIL = 12  # temperatures below the threshold at which a peak no longer counts


def identification_probability(
    key: Array,
    bandit: PeriodicBandit,
    n: int,
    runs: int,
    *,
    g: Any = None,
    H: Any = None,
    sigma: Any = None,
    max_period: int | None = None,
    temperature: Any = 0.1,
) -> Array:
    """The chance that Algorithm 1 gets every period right, relaxed so that it has gradients.

    "This peak is above the threshold" becomes a logistic function, of width `temperature` times
    the noise's sigma / sqrt(n). As that falls to 0 the result becomes the rate measured on the
    same draws. Between whole g it is interpolated. It is differentiable in H, g, the assumed
    `sigma`, and the bandit's sigma and means.
    """
    if not isinstance(bandit, PeriodicBandit):
        raise ValueError("bandit must be a PeriodicBandit, whose true periods are known.")
    if bandit.noise == "bernoulli" and is_traced(bandit.means):
        bandit = bandit.replace(means=_refuse_gradient(bandit.means))
    n, runs = whole_number("n", n, high=settings.MAX_SAMPLES), whole_number("runs", runs)
    if max_period is not None:
        max_period = whole_number("max_period", max_period, high=MAX_PERIOD)
    bandit.check()
    POSITIVE.check("H", H)
    POSITIVE.check("temperature", temperature)
    NON_NEGATIVE.check("sigma", sigma)
    REAL.check("g", g)
    g = settings.default_g(n) if g is None else g
    settings.check_g(n, g if is_traced(g) else g // 1)
    H = settings.default_H(n) if H is None else H
    numbers = jax.tree.map(host_floats, (g, H, sigma, temperature))
    return _relaxed(as_key(key), bandit, *numbers, n=n, runs=runs, max_period=max_period)


@jax.custom_jvp
def _refuse_gradient(means: Array) -> Array:
    return means


@_refuse_gradient.defjvp
def _refusal(*_: Any) -> Any:
    raise ValueError("Bernoulli rewards are not smooth in their means: use Gaussian noise here.")


@functools.partial(jax.jit, static_argnames=("n", "runs", "max_period"))
def _relaxed(
    key: Array,
    bandit: PeriodicBandit,
    g: Array,
    H: Array,
    sigma: Array | None,
    temperature: Array,
    *,
    n: int,
    runs: int,
    max_period: int | None,
) -> Array:
    below = lax.stop_gradient(jnp.floor(g))
    periods = bandit.minimal_periods()

    # Recomputing a run's FFTs for its gradient keeps memory flat in the number of runs.
    @jax.checkpoint
    def one_run(run: Array) -> Array:
        instance = instance_of(bandit, run)
        samples = opening_rewards(instance, run_stream(key, run, NOISE), n)
        noise = floats(instance.sigma)
        assumed = noise if sigma is None else sigma

        def one_arm(inputs: tuple[Array, Array]) -> Array:
            heights = periodogram(inputs[0])
            softness = temperature * jnp.maximum(noise / n**0.5, 1e-4 * heights.max() + 1e-12)

            def chance(whole_g: Array) -> Array:
                floor = threshold(heights.max(), n, assumed, g=whole_g, H=H)
                lowest = floor - TAIL * softness
                peaks = jnp.stack(
                    decisive_peaks(heights, inputs[1], lowest, n, whole_g, max_period)
                )
                margins = (jnp.where(jnp.isinf(peaks), 0, peaks) - floor) / softness
                above = jnp.where(jnp.isinf(peaks), peaks > 0, jax.nn.sigmoid(margins))
                return jnp.maximum(above[0] - above[1], 0) + 0 * floor  # a NaN floor must show

            return lax.map(chance, below + floats([0, 1]))

        own_periods = periods if bandit.instances is None else periods[run % bandit.instances]
        return lax.map(one_arm, (samples, own_periods)).prod(axis=0)

    at_whole_g = lax.map(one_run, iota(runs)).mean(axis=0)
    return at_whole_g[0] + (g - below) * (at_whole_g[1] - at_whole_g[0])
