"""Stepping any policy: all the runs of a chunk advance together, one step at a time.

Runs lie along the last axis. Noise and means are prepared, and regret is added up, a block of
steps at a time, which leaves the inner loop only the policy's own work.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import Sum, floats, ints, iota, one_hot, ordered_sum, take
from pmab_jax.core.streams import Stream, run_streams
from pmab_jax.engine.result import Outcome, checkpoints
from pmab_jax.policies.base import Policy, Problem

BLOCK = 32


def instance_of(bandit: Any, run: Array) -> Any:
    """The instance that a run plays: number `run % instances` of a batch."""
    if bandit.instances is None:
        return bandit
    index = run % bandit.instances
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index] if jnp.ndim(leaf) else leaf, bandit)


def step_lanes(
    key: Array,
    runs: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    record: bool = False,
    probe: Callable[[Any], Any] = lambda state: None,
) -> tuple[Outcome, Any]:
    """Play the runs numbered `runs`. Also returns `probe(state)` at each checkpoint."""
    epochs = checkpoints(horizon)
    starts = np.concatenate([[0], epochs[:-1]])
    longest = int((epochs - starts).max())
    blocks = math.ceil(longest / BLOCK)
    block = math.ceil(longest / blocks)

    noise_stream, policy_stream = jax.vmap(run_streams, (None, 0))(key, runs)
    noise_rows = Stream(noise_stream.high[None], noise_stream.low[None])
    select, update = _over_runs(policy)

    def each_run(function: Callable[..., Any], *values: Array) -> Any:
        def one(run: Array, *columns: Array) -> Any:
            return function(instance_of(bandit, run), *columns)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(runs, *values)

    def play_block(carry: Any, start: Array, end: Array) -> tuple[Any, Array | None]:
        state, totals = carry
        steps = start + iota(block)
        uniform = noise_rows.uniform(steps[:, None])
        if bandit.instances is None:
            means, noise = bandit.means_at(steps).T, bandit.shape_noise(uniform)
        else:
            means = each_run(lambda instance: instance.means_at(steps).T)
            noise = each_run(lambda instance, column: instance.shape_noise(column), uniform)
        # Choices are piecewise constant in the rewards, so this leaves out no gradient.
        seen_means, seen_noise = lax.stop_gradient((means, noise))

        def play_step(i: Array, carry: Any) -> Any:
            state, arms = carry
            t = start + i
            arm = ints(select(state, t, policy_stream.key(t)))
            reward = bandit.reward(_pulled(take(seen_means, i), arm), take(seen_noise, i))
            arms = lax.dynamic_update_index_in_dim(arms, arm, i, 0, allow_negative_indices=False)
            return update(state, t, arm, reward), arms

        unplayed = jnp.zeros((block, len(runs)), jnp.int32)
        length = jnp.clip(end - start, 0, block)
        state, arms = lax.fori_loop(ints(0), length, play_step, (state, unplayed))
        pulled = jax.vmap(_pulled)(means, arms)
        # An arm that does not exist must not pass for a number.
        pulled = jnp.where((arms >= 0) & (arms < bandit.arms), pulled, jnp.nan)
        gains = (means.max(axis=1).reshape(block, -1) - pulled, bandit.reward(pulled, noise))
        played = (steps < end)[:, None]
        totals = tuple(
            total.add(ordered_sum(jnp.where(played, gain, 0)))
            for total, gain in zip(totals, gains, strict=True)
        )
        return (state, totals), arms if record else None

    def play_segment(carry: Any, bounds: tuple[Array, Array]) -> tuple[Any, Any]:
        def play_next(carry: Any, _: None) -> tuple[Any, Array | None]:
            played, arms = play_block(carry[0], carry[1], bounds[1])
            return (played, carry[1] + block), arms

        (carry, _), arms = lax.scan(play_next, (carry, bounds[0]), length=blocks)
        return carry, (carry[1][0].value, arms, probe(carry[0]))

    def start_run(instance: Bandit) -> Any:
        return policy.init(Problem(bandit.arms, horizon, lax.stop_gradient(floats(instance.sigma))))

    nothing = (Sum.zeros(runs.shape), Sum.zeros(runs.shape))
    (state, (_, reward)), (curve, arms, probed) = lax.scan(
        play_segment, (each_run(start_run), nothing), (ints(starts), ints(epochs))
    )
    periods = jax.vmap(policy.estimated_periods, -1, axis_size=len(runs))(state)
    periods = jnp.ones((len(runs), bandit.arms), jnp.int32) if periods is None else ints(periods)
    if record:
        segment = jnp.searchsorted(ints(epochs), iota(horizon), side="right")
        rows = arms.reshape(len(epochs), blocks * block, -1)
        arms = rows[segment, iota(horizon) - ints(starts)[segment]].T
    return Outcome(reward.value, curve.T, periods, arms), probed


def _pulled(means: Array, arm: Array) -> Array:
    """Each run's mean, from means that are shared [K] or the run's own [K, runs]."""
    if means.ndim == 1 and len(means) > 8:
        return means.at[arm].get(mode="clip")
    if len(means) > 8:
        return jnp.where(one_hot(arm, len(means)), means, 0).sum(axis=0)
    mean = jnp.broadcast_to(means[0], arm.shape)
    for k in range(1, len(means)):
        mean = jnp.where(arm == k, means[k], mean)
    return mean


def _over_runs(policy: Policy) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if vars(type(policy)).get("broadcasts_over_runs"):
        return policy.select, policy.update
    return jax.vmap(policy.select, (-1, None, 0)), jax.vmap(policy.update, (-1, None, 0, 0), -1)
