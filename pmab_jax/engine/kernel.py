"""The compiled function that plays a chunk of runs, with whichever engine suits the policy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.streams import run_streams
from pmab_jax.engine.lanes import instance_of, step_lanes
from pmab_jax.engine.opening import opening_regret
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome, checkpoints
from pmab_jax.engine.windows import play_run
from pmab_jax.policies.base import Policy, Problem

MOST_DIFFERENTIATED = 4096


@functools.partial(jax.jit, static_argnames="plan")
def play_chunk(key: Array, runs: Array, bandit: Bandit, policy: Policy, plan: Plan) -> Outcome:
    """Play the runs numbered `runs`."""
    policy = lax.stop_gradient(policy)
    if plan.windowed:
        outcome = _forward_derivatives(functools.partial(_play_windows, plan))(
            bandit, key, runs, policy
        )
    else:
        outcome, _ = step_lanes(key, runs, bandit, policy, plan.horizon, plan.record)
    # Traced values could not be checked beforehand, and must not pass for valid.
    sigma = jax.vmap(lambda run: floats(instance_of(bandit, run).sigma))(runs)
    valid = policy.is_valid(Problem(bandit.arms, plan.horizon, sigma)) & (sigma >= 0)
    return outcome._replace(
        reward=jnp.where(valid, outcome.reward, jnp.nan),
        curve=jnp.where(valid[:, None], outcome.curve, jnp.nan),
    )


def _play_windows(plan: Plan, bandit: Bandit, key: Array, runs: Array, policy: Any) -> Outcome:
    n = policy.opening_pulls(Problem(bandit.arms, plan.horizon, floats(0)))
    epochs = ints(checkpoints(plan.horizon))
    shared_curve = opening_regret(bandit, n, epochs) if bandit.instances is None else None

    def one(run: Array) -> Outcome:
        instance = instance_of(bandit, run)
        curve = opening_regret(instance, n, epochs) if shared_curve is None else shared_curve
        noise, _ = run_streams(key, run)
        leap = plan.engine == "leap"
        return play_run(noise, instance, curve, policy, plan.horizon, leap, plan.record)

    return lax.map(one, runs, batch_size=plan.group if plan.group > 1 else None)


def _forward_derivatives(play: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Let `jax.grad` through loops of unknown length, by a forward Jacobian in the bandit."""
    wrapped = jax.custom_jvp(play)

    @wrapped.defjvp
    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Outcome, Outcome]:
        point, rebuild = ravel_pytree(primals[0])
        if point.size > MOST_DIFFERENTIATED:
            raise ValueError(
                f"simulate can differentiate this policy in at most {MOST_DIFFERENTIATED:,} of a "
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
