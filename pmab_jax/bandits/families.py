"""Seeded families of instances.

Each generator returns one bandit, or a batch when `instances` is given. Instance i depends on
the key and i alone. `periods` is one period an arm, or [instances, arms] to vary them too.
A list of sigmas has one for each arm, and a column such as [[0.1], [0.2]] one for each instance.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from pmab_jax.backends.programs import program
from pmab_jax.bandits.harmonic import PERIOD, HarmonicBandit
from pmab_jax.bandits.periodic import PeriodicBandit
from pmab_jax.core.arrays import floats, host_floats, iota, on_device
from pmab_jax.core.checks import (
    MAX_ARMS,
    MAX_HORIZON,
    NON_NEGATIVE,
    array_module,
    is_traced,
    period_tuple,
    whole_number,
)
from pmab_jax.core.machine import check_memory
from pmab_jax.core.streams import INSTANCE, Stream, as_key, raw_numbers, run_stream
from pmab_jax.core.types import Key, Number, Values
from pmab_jax.protocols.bandit import batch_sigma

__all__ = ["common_period", "hard", "harmonic", "sinusoids", "uniform_phases"]

BYTES_A_MEAN = 16  # the mean itself, and the copies made while it is drawn and checked

# (three tables of U(0, 1) draws [3, K, P], periods [K, 1], phases [1, P], *numbers) -> means [K, P]
_Recipe = Callable[..., Array]


def uniform_phases(
    key: Key,
    periods: ArrayLike,
    sigma: ArrayLike,
    *,
    instances: int | None = None,
    noise: str = "gaussian",
) -> PeriodicBandit:
    """Draw instances in which every phase of every arm has its own mean, from U(0, 1).

    Args:
        key: a key from `jax.random.key`.
        periods: [K] each arm's period, or [instances, K] to vary them too.
        sigma: the noise's standard deviation: a number, [K], or [instances, 1].
        instances: the size of a batch. None gives a single instance.
        noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for `PeriodicBandit`.
            Default "gaussian".

    Returns:
        A `PeriodicBandit`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    return _generate(key, periods, sigma, instances, noise, _any_means)


def sinusoids(
    key: Key,
    periods: ArrayLike,
    sigma: ArrayLike,
    *,
    amplitude: tuple[float, float] = (0.2, 0.4),
    instances: int | None = None,
    noise: str = "gaussian",
) -> PeriodicBandit:
    """Draw instances whose arms are 0.5 plus one cosine, with a random phase and amplitude.

    Args:
        key: a key from `jax.random.key`.
        periods: [K] each arm's period, or [instances, K] to vary them too.
        sigma: the noise's standard deviation: a number, [K], or [instances, 1].
        amplitude: the lowest and highest amplitude. Default (0.2, 0.4).
        instances: the size of a batch. None gives a single instance.
        noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for `PeriodicBandit`.
            Default "gaussian".

    Returns:
        A `PeriodicBandit`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> pm.families.sinusoids(jax.random.key(0), (2, 3, 4), 0.1, instances=16).means.shape
        (16, 3, 4)
    """
    heights = amplitude[0], amplitude[1] - amplitude[0]
    return _generate(key, periods, sigma, instances, noise, _sinusoid_means, *heights)


def harmonic(
    key: Key,
    arms: int,
    sigma: ArrayLike,
    *,
    periods: tuple[float, float] = (3.0, 30.0),
    amplitude: tuple[float, float] = (0.2, 0.4),
    waves: int = 1,
    instances: int | None = None,
    noise: str = "gaussian",
) -> HarmonicBandit:
    """Draw instances whose arms are 0.5 plus cosines, with periods that need not be whole.

    Args:
        key: a key from `jax.random.key`.
        arms: K, the number of arms.
        sigma: the noise's standard deviation: a number, [K], or [instances, 1].
        periods: the shortest and longest period. Default (3.0, 30.0).
        amplitude: the lowest and highest amplitude. Default (0.2, 0.4).
        waves: the number of cosines in each arm. Default 1.
        instances: the size of a batch. None gives a single instance.
        noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for `PeriodicBandit`.
            Default "gaussian".

    Returns:
        A `HarmonicBandit`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    arms, waves = whole_number("arms", arms), whole_number("waves", waves)
    count = 1 if instances is None else whole_number("instances", instances)
    for name, extent in (("periods", periods), ("amplitude", amplitude)):
        if np.shape(extent) != (2,):
            raise ValueError(f"{name} must be a range (low, high); got {extent!r}.")
    NON_NEGATIVE.check("sigma", sigma)
    PERIOD.check("Each end of periods", periods)
    check_memory(4 * BYTES_A_MEAN * count * arms * waves, "use fewer instances, arms or waves")
    draws = _draw_waves(arms, waves, _streams(key, count))
    # On the host if possible, where the arithmetic below compiles nothing.
    draws = array_module(draws).asarray(draws)[:, 0 if instances is None else slice(None)]

    def within(extent: Sequence[Number], draws: Values) -> Array:
        return on_device(host_floats(extent[0]) + host_floats(extent[1] - extent[0]) * draws)

    return HarmonicBandit(
        batch_sigma(sigma, instances, arms),
        on_device(np.full(draws.shape[1:-1], 0.5)),
        within(periods, draws[0]),
        within(amplitude, draws[1]),
        within((0, 2 * np.pi), draws[2]),
        on_device(np.zeros(draws.shape[1:])),
        noise,
    )


@program(static=2)
def _draw_waves(arms: int, waves: int, streams: Stream) -> Float[Array, "3 instances K waves"]:
    tags = 3 * iota(arms).reshape(1, 1, -1, 1) + iota(3).reshape(-1, 1, 1, 1)
    each = Stream(*(words.reshape(1, -1, 1, 1) for words in streams))
    return each.uniform(iota(waves).reshape(1, 1, 1, -1), tags)


def common_period(
    key: Key,
    arms: int,
    period: int,
    sigma: ArrayLike,
    *,
    fixed_best: bool = False,
    instances: int | None = None,
    noise: str = "gaussian",
) -> PeriodicBandit:
    """Draw instances whose arms share one period, as in the paper's last appendix.

    Args:
        key: a key from `jax.random.key`.
        arms: K, the number of arms.
        period: that period.
        sigma: the noise's standard deviation: a number, [K], or [instances, 1].
        fixed_best: whether one arm is best throughout. A mean is then the arm's level plus a shared
            season, each from U(0, 1/2). Otherwise every mean is from U(0, 1). Default False.
        instances: the size of a batch. None gives a single instance.
        noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for `PeriodicBandit`.
            Default "gaussian".

    Returns:
        A `PeriodicBandit`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    recipe = _means_with_fixed_best if fixed_best else _any_means
    arms = whole_number("arms", arms, high=MAX_ARMS)
    return _generate(key, [period] * arms, sigma, instances, noise, recipe)


def hard(
    key: Key,
    periods: ArrayLike,
    horizon: int,
    sigma: ArrayLike = 1.0,
    *,
    instances: int | None = None,
) -> PeriodicBandit:
    """Draw the instances behind the paper's lower bound.

    The arm with the longest period P is 0.5 plus or minus sigma sqrt(P / 2T), with a random sign at
    each phase. The others are 0.5, nudged at one phase to give them their periods.

    Args:
        key: a key from `jax.random.key`.
        periods: [K] each arm's period, or [instances, K] to vary them too.
        horizon: the T that the gaps are made for.
        sigma: the noise's standard deviation. The bound is stated for 1. Default 1.0.
        instances: the size of a batch. None gives a single instance.

    Returns:
        A `PeriodicBandit`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    numbers = host_floats(sigma), 1 / np.float32(2 * horizon)
    return _generate(key, periods, sigma, instances, "gaussian", _hard_means, *numbers)


def _any_means(draws: Array, *_: Array) -> Array:
    return draws[0]


def _means_with_fixed_best(draws: Array, *_: Array) -> Array:
    return (draws[1, :, :1] + draws[2, :1, :]) / 2


def _sinusoid_means(draws: Array, period: Array, phase: Array, low: Array, spread: Array) -> Array:
    height = low + spread * draws[0, :, :1]
    return 0.5 + height * jnp.cos(2 * jnp.pi * (phase / period + draws[1, :, :1]))


def _hard_means(draws: Array, period: Array, phase: Array, sigma: Array, scale: Array) -> Array:
    gap = jnp.minimum(sigma.max() * jnp.sqrt(period.max() * scale), 0.49)
    is_longest = (iota(len(period)) == jnp.argmax(period))[:, None]
    signs = jnp.where(is_longest, jnp.where(draws[0] < 0.5, -1.0, 1.0), 0.0)
    return 0.5 + gap * (signs + 0.01 * floats((phase == 0) & (period > 1)))


def _generate(
    key: Key,
    periods: ArrayLike,
    sigma: ArrayLike,
    instances: int | None,
    noise: str,
    recipe: _Recipe,
    *numbers: Number,
) -> PeriodicBandit:
    NON_NEGATIVE.check("sigma", sigma)
    if np.ndim(periods) == 2:
        periods = np.asarray(periods)
        if instances not in (None, len(periods)):
            raise ValueError(f"periods has {len(periods)} rows, but instances is {instances}.")
        instances = len(periods)
        table = np.array([period_tuple(row) for row in periods])
    else:
        count = 1 if instances is None else whole_number("instances", instances)
        row = np.array(period_tuple(periods))
        table = np.broadcast_to(row, (count, len(row)))
    longest = int(table[0].max() if np.ndim(periods) == 1 else table.max())
    check_memory(BYTES_A_MEAN * table.size * longest, "use fewer instances, arms or phases")
    streams = _streams(key, len(table))
    means = _draw_means(recipe, longest, instances is None, streams, table, numbers)
    if instances is None:
        return PeriodicBandit(means, host_floats(sigma), host_floats(table[0]), noise)
    return PeriodicBandit(
        means, batch_sigma(sigma, instances, table.shape[1]), host_floats(table), noise
    )


def _streams(key: Key, instances: int) -> Stream:
    key = as_key(key)
    return run_stream(key if is_traced(key) else raw_numbers(key), np.arange(instances), INSTANCE)


@program(static=3)
def _draw_means(
    recipe: _Recipe,
    longest: int,
    is_lone: bool,
    streams: Stream,
    periods: Array,
    numbers: Sequence[Array],
) -> Array:
    def of_instance(stream: Stream, period: Array) -> Array:
        arm, phase = iota(len(period))[:, None], iota(longest)[None]
        draws = stream.uniform(phase[None], 3 * arm[None] + iota(3)[:, None, None])
        means = recipe(draws, floats(period)[:, None], floats(phase), *numbers)
        return jnp.where(phase < period[:, None], floats(means), 0)

    means = jax.vmap(of_instance)(streams, periods)
    return means[0] if is_lone else means
