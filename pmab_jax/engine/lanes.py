"""Stepping any policy: all the runs of a chunk advance together, one step at a time.

Runs lie along the last axis. Noise and means are prepared a block of steps at a time, and each
block's plain totals are added to compensated ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import Sum, floats, ints, iota, pick, take
from pmab_jax.core.streams import CHOICE, NOISE, Stream, run_stream
from pmab_jax.engine.result import Outcome, checkpoints
from pmab_jax.policies.base import Policy, Problem

BLOCK = 32


class _Progress(NamedTuple):
    t: Array
    state: Any
    regret: Sum
    reward: Sum
    arms: Any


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
    block = math.ceil(longest / math.ceil(longest / BLOCK))

    noise_stream, policy_stream = run_stream(key, runs, NOISE), run_stream(key, runs, CHOICE)
    noise_rows = Stream(noise_stream.high[None], noise_stream.low[None])
    select, update = _over_runs(policy)
    nothing = jnp.zeros(runs.shape, jnp.float32)

    def each_run(function: Callable[..., Any], *values: Array) -> Any:
        def one(run: Array, *columns: Array) -> Any:
            return function(instance_of(bandit, run), *columns)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(runs, *values)

    def play_block(now: _Progress, end: Array) -> _Progress:
        steps = now.t + iota(block)
        uniform = noise_rows.uniform(steps[:, None])
        if bandit.instances is None:
            means, noise = bandit.means_at(steps).T[..., None], bandit.shape_noise(uniform)
        else:
            means = each_run(lambda instance: instance.means_at(steps).T)
            noise = each_run(lambda instance, column: instance.shape_noise(column), uniform)
        best = means.max(axis=1)

        def play_step(i: Array, carry: Any) -> Any:
            state, regret, reward, arms = carry
            t = now.t + i
            arm = ints(select(state, t, policy_stream.key(t)))
            # An arm that does not exist must not pass for a number.
            exists = (arm >= 0) & (arm < bandit.arms)
            mean = jnp.where(exists, pick(take(means, i), arm), jnp.nan)
            paid = bandit.reward(mean, take(noise, i))
            # Choices are piecewise constant in the rewards, so this leaves out no gradient.
            state = update(state, t, arm, lax.stop_gradient(paid))
            arms = arms if arms is None else lax.dynamic_update_index_in_dim(arms, arm, t, 0)
            return state, regret + (take(best, i) - mean), reward + paid, arms

        length = jnp.minimum(end - now.t, block)
        start = (now.state, nothing, nothing, now.arms)
        state, regret, reward, arms = lax.fori_loop(ints(0), length, play_step, start)
        return _Progress(
            now.t + length, state, now.regret.add(regret), now.reward.add(reward), arms
        )

    def play_segment(now: _Progress, end: Array) -> tuple[_Progress, Any]:
        now = lax.while_loop(lambda now: now.t < end, lambda now: play_block(now, end), now)
        return now, (now.regret.value, probe(now.state))

    def start_run(instance: Bandit) -> Any:
        return policy.init(Problem(bandit.arms, horizon, lax.stop_gradient(floats(instance.sigma))))

    arms = jnp.zeros((horizon, len(runs)), jnp.int32) if record else None
    empty = Sum(nothing, nothing)
    start = _Progress(ints(0), each_run(start_run), empty, empty, arms)
    end, (curve, probed) = lax.scan(play_segment, start, ints(epochs))
    periods = jax.vmap(policy.estimated_periods, -1, axis_size=len(runs))(end.state)
    periods = jnp.ones((len(runs), bandit.arms), jnp.int32) if periods is None else ints(periods)
    return Outcome(end.reward.value, curve.T, periods, end.arms.T if record else None), probed


def broadcasts(policy: Policy) -> bool:
    """Whether the policy's own class, not a parent, says that it accepts an axis of runs."""
    return bool(vars(type(policy)).get("broadcasts_over_runs"))


def _over_runs(policy: Policy) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if broadcasts(policy):
        return policy.select, policy.update
    return jax.vmap(policy.select, (-1, None, 0)), jax.vmap(policy.update, (-1, None, 0, 0), -1)
