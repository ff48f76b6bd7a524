"""The entry point for every simulation."""

from collections.abc import Callable

import jax
from jax import Array

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import iota
from pmab_jax.core.checks import is_traced
from pmab_jax.core.streams import as_key
from pmab_jax.engine.chunks import play_all
from pmab_jax.engine.kernel import play_chunk
from pmab_jax.engine.plan import prepare
from pmab_jax.engine.result import Result, checkpoints
from pmab_jax.policies.base import Policy


def simulate(
    key: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int = 1,
    *,
    engine: str = "auto",
    record: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Play `policy` on `bandit` for `horizon` steps, `runs` times.

    Run i depends on `key` and i alone, and policies given the same key meet the same noise. In a
    batch of instances, run i plays instance `i % instances`. Inside `jit` or `vmap` this is one
    pure computation; called plainly, it spreads chunks of runs over all cores and local devices.

    Args:
        engine: "step" draws every reward. "leap" has the same distribution, but not the same
            draws, at a cost that hardly grows with the horizon. "auto" leaps where it can.
        record: whether to return every pull, which takes memory for `runs * horizon` of them.
        progress: called with a number of runs as they finish, in a plain call only.
    """
    key = as_key(key)
    request = prepare(bandit, policy, horizon, runs, engine, record)
    if is_being_transformed(key, request.bandit, request.policy):
        bandit, policy, runs, plan, _ = request
        outcome = play_chunk(key, iota(runs), runs, bandit, policy, plan)
    else:
        outcome = play_all(key, request, progress)
    epochs, (reward, curve, periods, arms) = checkpoints(request.plan.horizon), outcome
    regret = curve[:, -1]
    return jax.device_put(Result(regret, reward, epochs, curve, periods, arms, request.plan.engine))


def is_being_transformed(key: Array, *values: object) -> bool:
    # Under `jit` even an operation on a constant key is traced.
    return is_traced((jax.random.key_data(key), values))
