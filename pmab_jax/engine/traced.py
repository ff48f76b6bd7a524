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
from jaxtyping import PyTree

from pmab_jax.core.checks import is_traced
from pmab_jax.core.types import Key
from pmab_jax.engine.folding import play_folded
from pmab_jax.engine.request import Request, Sizes
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.schedules.context import NARROW
from pmab_jax.engine.schedules.long_cycles import play_long_cycles
from pmab_jax.engine.schedules.playing import LOOPS, Loop
from pmab_jax.engine.schedules.short_cycles import play_short_cycles
from pmab_jax.protocols import Bandit, Policy, QuotaPolicy
from pmab_jax.protocols.bandit import promised_periods

MOST_DIFFERENTIATED = 4096


def is_being_transformed(key: Key, *values: PyTree) -> bool:
    # Under `jit` even an operation on a constant key is traced.
    return is_traced((jax.random.key_data(key), values))


def play_traced(key: Key, request: Request) -> Outcome:
    """Every run of the request, as one batch. Its derivatives hold the choices fixed."""
    with request.plan.code.in_use():
        return _play(request.sizes, _possible_loops(request), key, request.bandit, request.policy)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(
    sizes: Sizes, loops: tuple[Loop, ...], key: Key, bandit: Bandit, policy: Policy
) -> Outcome:
    def play(bandit: Bandit, key: Key, policy: Policy) -> Outcome:
        return play_folded(key, sizes.with_nodes((bandit, policy)), loops)

    return _with_forward_derivatives(play)(bandit, key, lax.stop_gradient(policy))


def _possible_loops(request: Request) -> tuple[Loop, ...]:
    """Those that some run's joint period may need. Leaving one out saves compiling it."""
    periods, policy = promised_periods(request.bandit), request.policy
    if not (request.plan.loop == "schedule" and isinstance(policy, QuotaPolicy)):
        return ()
    if periods is None:
        return (play_long_cycles,)
    if is_traced(periods):
        return LOOPS
    longest = min(policy.longest_period(request.plan.sizes_only), NARROW)
    joint = math.lcm(*np.unique(periods).astype(int).tolist(), *range(1, longest + 1))
    return (play_short_cycles,) if joint <= NARROW else LOOPS


def _with_forward_derivatives(play: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Let `jax.grad` through loops of unknown length, by a forward Jacobian in the bandit."""
    wrapped = jax.custom_jvp(play)

    def jvp(primals: PyTree, tangents: PyTree) -> tuple[Outcome, Outcome]:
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
