"""A simulation as one pure computation, for use inside `jit`, `vmap` and `grad`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from pmab_jax.bandits.base import promised_periods
from pmab_jax.core.arrays import host_floats, iota
from pmab_jax.core.checks import is_traced
from pmab_jax.core.tactics import Tactics, on_any_platform
from pmab_jax.core.types import Data, Key, Tree
from pmab_jax.engine.lanes import Lanes
from pmab_jax.engine.plan import Plan, Request
from pmab_jax.engine.quota.course import NARROW
from pmab_jax.engine.quota.programs import play_quota_lanes
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.stepping import step_lanes
from pmab_jax.policies.base import Problem

MOST_DIFFERENTIATED = 4096


def is_being_transformed(key: Key, *values: Tree) -> bool:
    # Under `jit` even an operation on a constant key is traced.
    return is_traced((jax.random.key_data(key), values))


def play_traced(key: Key, request: Request) -> Outcome:
    """Every run of the request. Its derivatives hold the choices fixed."""
    sizes = request.sizes
    return _play(sizes, _possible_cycles(request), key, request.bandit, request.policy)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(sizes: Request, cycles: tuple[str, ...], key: Key, bandit: Tree, policy: Tree) -> Outcome:
    def play(tactics: Tactics, bandit: Tree, key: Key, policy: Tree) -> Outcome:
        lanes = Lanes.of(sizes._replace(bandit=bandit, policy=policy), iota(sizes.runs))
        return play_lanes(tactics, sizes.plan, key, lanes, sizes.runs, cycles)

    differentiable = _with_forward_derivatives(functools.partial(on_any_platform, play))
    outcome = differentiable(bandit, key, lax.stop_gradient(policy))
    return outcome.voided(~jnp.isnan(outcome.reward), (bandit, policy))


def play_lanes(
    tactics: Tactics,
    plan: Plan,
    key: Key,
    lanes: Lanes,
    needed: int,
    cycles: tuple[str, ...] = ("short", "long"),
) -> Outcome:
    """Play the first `needed` lanes, and perhaps the rest, with the loop that suits the policy."""
    if plan.by_quota:
        return play_quota_lanes(tactics, plan, key, lanes, needed, cycles)
    return step_lanes(tactics, plan, key, lanes, needed)


def _possible_cycles(request: Request) -> tuple[str, ...]:
    """The kinds of joint period that can occur. Leaving one out saves compiling its loop."""
    if not request.plan.by_quota:
        return ()
    periods, policy = promised_periods(request.bandit), request.policy
    if periods is None:
        return ("long",)
    if is_traced(periods):
        return "short", "long"
    quota: Data = policy
    longest = quota.longest_period(Problem(request.plan.arms, request.plan.horizon, host_floats(0)))
    joint = math.lcm(*np.unique(periods).astype(int).tolist(), *range(1, min(longest, NARROW) + 1))
    return ("short",) if joint <= NARROW else ("short", "long")


def _with_forward_derivatives(play: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Let `jax.grad` through loops of unknown length, by a forward Jacobian in the bandit."""
    wrapped = jax.custom_jvp(play)

    def jvp(primals: Tree, tangents: Tree) -> tuple[Outcome, Outcome]:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        point, rebuild = ravel_pytree([leaves[i] for i in moving])
        if point.size > MOST_DIFFERENTIATED:
            raise ValueError(
                f"simulate can differentiate in at most {MOST_DIFFERENTIATED:,} of a "
                "bandit's numbers: vmap over the instances, or use expected_regret."
            )

        def totals(point: Array) -> tuple[tuple[Array, Array], Outcome]:
            moved = dict(zip(moving, rebuild(point), strict=True))
            bandit = jax.tree.unflatten(
                structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            outcome = play(bandit, *primals[1:])
            return (outcome.reward, outcome.curve), outcome

        jacobians, outcome = jax.jacfwd(totals, has_aux=True)(point)
        change = ravel_pytree([changes[i] for i in moving])[0]
        # A GPU would otherwise multiply in TF32, which keeps three digits.
        reward, curve = (jnp.matmul(x, change, precision="highest") for x in jacobians)
        return outcome, jax.tree.map(_no_change, outcome)._replace(reward=reward, curve=curve)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _no_change(leaf: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())
