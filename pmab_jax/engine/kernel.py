"""The compiled function that plays a chunk of runs, with whichever engine suits the policy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import floats, ints, iota, put, take
from pmab_jax.core.streams import NOISE, Stream, run_stream
from pmab_jax.engine.lanes import instance_of, step_lanes
from pmab_jax.engine.opening import opening_regret
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome, checkpoints
from pmab_jax.engine.windows import play_run
from pmab_jax.policies.base import Policy, Problem

MOST_DIFFERENTIATED = 4096


@functools.partial(jax.jit, static_argnames="plan")
def play_chunk(
    key: Array, runs: Array, needed: Any, bandit: Bandit, policy: Policy, plan: Plan
) -> Outcome:
    """Play the runs numbered `runs`. Those past the first `needed` may be left unplayed."""
    policy = lax.stop_gradient(policy)
    play = functools.partial(_play_windows if plan.windowed else _play_lanes, plan)
    outcome = _forward_derivatives(play)(bandit, key, runs, needed, policy)
    # Traced values could not be checked beforehand, and must not pass for valid.
    sigma = jax.vmap(lambda run: floats(instance_of(bandit, run).sigma))(runs)
    valid = policy.is_valid(Problem(bandit.arms, plan.horizon, sigma)) & (sigma >= 0)
    return outcome._replace(
        reward=jnp.where(valid, outcome.reward, jnp.nan),
        curve=jnp.where(valid[:, None], outcome.curve, jnp.nan),
    )


def _play_lanes(
    plan: Plan, bandit: Bandit, key: Array, runs: Array, needed: Array, policy: Policy
) -> Outcome:
    return step_lanes(key, runs, bandit, policy, plan.horizon, plan.record)[0]


def _play_windows(
    plan: Plan, bandit: Bandit, key: Array, runs: Array, needed: Array, policy: Any
) -> Outcome:
    n = policy.opening_pulls(Problem(bandit.arms, plan.horizon, floats(0)))
    epochs = checkpoints(plan.horizon)
    shared_curve = opening_regret(bandit, n, epochs) if bandit.instances is None else None
    streams = run_stream(key, runs, NOISE)

    def one(i: Array) -> Outcome:
        instance = instance_of(bandit, take(runs, i))
        curve = opening_regret(instance, n, epochs) if shared_curve is None else shared_curve
        noise = Stream(take(streams.high, i), take(streams.low, i))
        leap = plan.engine == "leap"
        return play_run(noise, instance, curve, policy, plan.horizon, leap, plan.record)

    if plan.group > 1:
        return lax.map(one, iota(len(runs)), batch_size=plan.group)
    empty = Outcome(
        jnp.zeros(len(runs), jnp.float32),
        jnp.zeros((len(runs), len(epochs)), jnp.float32),
        jnp.zeros((len(runs), bandit.arms), jnp.int32),
        jnp.zeros((len(runs), plan.horizon), jnp.int32) if plan.record else None,
    )

    def store(i: Array, outcomes: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, row: put(rows, i, row), outcomes, one(i))

    return lax.fori_loop(ints(0), ints(needed), store, empty)


def _forward_derivatives(play: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Let `jax.grad` through loops of unknown length, by a forward Jacobian in the bandit."""
    wrapped = jax.custom_jvp(play)

    @wrapped.defjvp
    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Outcome, Outcome]:
        point, rebuild = ravel_pytree(primals[0])
        if point.size > MOST_DIFFERENTIATED:
            raise ValueError(
                f"simulate can differentiate in at most {MOST_DIFFERENTIATED:,} of a "
                "bandit's numbers: vmap over the instances, or use expected_regret."
            )

        def totals(point: Array) -> tuple[tuple[Array, Array], Outcome]:
            outcome = play(rebuild(point), *primals[1:])
            return (outcome.reward, outcome.curve), outcome

        jacobians, outcome = jax.jacfwd(totals, has_aux=True)(point)
        reward, curve = (jacobian @ ravel_pytree(tangents[0])[0] for jacobian in jacobians)
        discrete = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, jax.dtypes.float0), (outcome.periods, outcome.arms)
        )
        return outcome, Outcome(reward, curve, *discrete)

    return wrapped
