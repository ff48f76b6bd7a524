"""Gradients by antithetic smoothing: differences of simulations that share their noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.bandits import Bandit, PeriodicBandit
from pmab_jax.core.arrays import floats, iota
from pmab_jax.core.checks import Domain
from pmab_jax.core.pytree import with_fields
from pmab_jax.core.streams import DIRECTION, run_stream
from pmab_jax.engine.simulate import is_being_transformed, simulate
from pmab_jax.policies.base import Policy, Problem


def default_smoothing(runs: int) -> float:
    """The width that balances a bias of order h^2 against a variance of order 1 / (h runs)."""
    return 0.25 * runs**-0.2


def policy_slopes(
    key: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    *,
    leaf: int,
    domain: Domain | None,
    width: Any,
) -> Array:
    """[runs, *shape] central differences in each number of the policy's leaf number `leaf`."""
    leaves, structure = jax.tree.flatten(policy)
    centre = floats(leaves[leaf])
    problem = Problem(bandit.arms, horizon, floats(bandit.sigma))

    def moved_to(index: Any, value: Array) -> Policy:
        changed = centre.ravel().at[index].set(value).reshape(centre.shape)
        return jax.tree.unflatten(structure, [*leaves[:leaf], changed, *leaves[leaf + 1 :]])

    def side(index: Any, sign: Any) -> tuple[Array, Array]:
        start = centre.ravel()[index]
        value = _nudge(start, sign * width, domain, problem.sigma.mean())
        # At the edge of what is valid the difference becomes one-sided.
        value = jnp.where(moved_to(index, value).is_valid(problem), value, start)
        return value, simulate(key, bandit, moved_to(index, value), horizon, runs).regret

    indices, signs = np.repeat(np.arange(centre.size), 2), np.tile([1.0, -1.0], centre.size)
    values, regrets = _each(side, (indices, floats(signs)), key, bandit, policy)
    slopes = (regrets[::2] - regrets[1::2]) / (values[::2] - values[1::2])[:, None]
    return slopes.T.reshape(runs, *centre.shape)


def sigma_slopes(
    key: Array, bandit: Bandit, policy: Policy, horizon: int, runs: int, width: Any
) -> Array:
    """[runs] differences in the sigma of each run's instance, as the policy is told it too."""
    sigma = floats(bandit.sigma)

    def side(sign: Array) -> tuple[Array, Array]:
        value = jnp.where(sigma > 0, sigma * (1 + sign * width), (sign > 0) * width**2)
        regret = simulate(key, with_fields(bandit, sigma=value), policy, horizon, runs).regret
        return jnp.resize(value, (runs,)), regret

    values, regrets = _each(side, (floats([1, -1]),), key, bandit, policy)
    return (regrets[0] - regrets[1]) / (values[0] - values[1])


def mean_slopes(
    key: Array, bandit: PeriodicBandit, policy: Policy, horizon: int, runs: int, step: Any
) -> Array:
    """[runs, K, P] differences. Each run moves all its means at once, by `step` up or down."""
    pair = _moved_means(key, bandit, step, runs)

    def side(batch: PeriodicBandit) -> Array:
        return simulate(key, batch, policy, horizon, runs).regret

    return _differences(pair.means, _each(side, (pair,), key, bandit, policy))


@functools.partial(jax.jit, static_argnames="runs")
def _moved_means(key: Array, bandit: PeriodicBandit, step: Any, runs: int) -> PeriodicBandit:
    """Two batches of `runs` instances, moved in opposite directions."""
    shape = (runs, bandit.arms, bandit.longest)
    lengths = jnp.resize(bandit.cycle_lengths, (2, *shape[:2]))
    stream = run_stream(key, iota(runs)[:, None, None], DIRECTION)
    coins = stream.uniform(iota(shape[1] * shape[2]).reshape(1, *shape[1:]))
    is_used = iota(bandit.longest)[None, None] < lengths[0, ..., None]
    shifts = jnp.where(coins < 0.5, -1.0, 1.0) * is_used * jnp.resize(step, (runs,))[:, None, None]
    means = floats(jnp.resize(bandit.means, (2, *shape)) + jnp.stack([shifts, -shifts]))
    means = jnp.clip(means, 0, 1) if bandit.noise == "bernoulli" else means
    sigma = jnp.resize(floats(bandit.sigma), (2, runs))
    return with_fields(bandit, means=means, sigma=sigma, cycle_lengths=lengths)


@jax.jit
def _differences(means: Array, regrets: Array) -> Array:
    spans = means[0] - means[1]
    return (regrets[0] - regrets[1])[:, None, None] / jnp.where(spans == 0, jnp.inf, spans)


@jax.jit
def mean_step(bandit: PeriodicBandit, width: Any) -> Array:
    """How far to move the means: a share of sigma, the scale on which choices change."""
    size = jnp.abs(floats(bandit.means)).max()
    return width / 2 * jnp.maximum(floats(bandit.sigma), 0.01 * jnp.where(size > 0, size, 1))


def _nudge(value: Array, share: Array, domain: Domain | None, sigma: Array) -> Array:
    if domain is not None and domain.whole:
        return value + jnp.sign(share) * jnp.maximum(jnp.round(jnp.abs(share) * value), 1)
    if domain is not None and domain.low == -np.inf:
        return value + share * jnp.maximum(sigma, 0.01 * jnp.maximum(jnp.abs(value), 1))
    return value + share * jnp.where(value == 0, jnp.abs(share), jnp.abs(value))


def _each(function: Any, inputs: tuple[Any, ...], key: Array, *context: Any) -> Any:
    """`lax.map` under a trace; otherwise a plain loop, in which `simulate` uses every core."""
    if is_being_transformed(key, *context):
        return jax.lax.map(lambda row: function(*row), inputs)
    leaves, structure = jax.tree.flatten(jax.device_get(inputs))
    rows = [function(*jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)
