"""A simulation as one pure computation, for use inside `jit` and `vmap`."""

import functools
import math

import jax
import numpy as np

from pmab_jax.core.checks import is_traced
from pmab_jax.core.derivatives import without_derivative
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

NO_DERIVATIVE = (
    "simulate has no derivative, since it would miss the effect of changed choices. Differentiate "
    "expected_regret, whose objective= takes any function of a run's Result. If no derivative is "
    "wanted, put simulate's inputs under jax.lax.stop_gradient."
)


def is_being_transformed(key: Key, request: Request) -> bool:
    # Under `jit` even an operation on a constant key is traced.
    return request.plan.code.is_traced or is_traced((jax.random.key_data(key), request.nodes))


def play_traced(key: Key, request: Request) -> Outcome:
    """Every run of the request, as one batch."""
    with request.plan.code.in_use():
        return _play(request.sizes, _possible_loops(request), key, request.bandit, request.policy)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(
    sizes: Sizes, loops: tuple[Loop, ...], key: Key, bandit: Bandit, policy: Policy
) -> Outcome:
    def play(bandit: Bandit, key: Key, policy: Policy) -> Outcome:
        return play_folded(key, sizes.with_nodes((bandit, policy)), loops)

    return without_derivative(play, NO_DERIVATIVE)(bandit, key, policy)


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
