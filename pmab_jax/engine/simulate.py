"""The entry point for every simulation."""

from typing import cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.backends.devices import host
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.progress import Progress
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key
from pmab_jax.engine.dispatch import collect, play_batch
from pmab_jax.engine.metrics import MetricsLike
from pmab_jax.engine.request import Request, prepare
from pmab_jax.engine.result import Outcome, Result, as_spacing
from pmab_jax.engine.traced import is_being_transformed, play_traced
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.policy import Policy


def simulate(
    key: Key,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int = 1,
    *,
    engine: str = "auto",
    record: bool = False,
    progress: Progress | None = None,
    delay: int = 0,
    report: bool = False,
    checkpoints: str | ArrayLike | None = None,
    metrics: MetricsLike | None = None,
) -> Result:
    """Play a policy on a bandit, many times over.

    Run i depends on `key` and i alone, and policies given the same key meet the same noise. In a
    batch of instances, run i plays instance `i % instances`. Called plainly, it spreads the runs
    over all cores and local devices. Inside `jit` or `vmap` it is one pure computation.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
            Default 1.
        engine: "step" draws every reward. "leap" has the same distribution, but not the same draws,
            at a cost that hardly grows with the horizon. "auto" leaps where it can. Default "auto".
        record: whether to return every pull, which takes memory for `runs * horizon` of them.
            Default False.
        progress: a function to call with a number of runs as they are played, or None. Within long
            runs the number may be a fraction. It works in a plain call only.
        delay: the policy makes this many more choices before it hears of a pull's reward.
            Default 0.
        report: whether to return the policy's `report(state)` at each checkpoint. Default False.
        checkpoints: the counts of steps at which curves are kept, up to 10,000 of them, to which
            the horizon is added. "log" spaces 100 by equal ratios, and None spaces them evenly.
        metrics: functions by name, or None. Each gives a number or an array for a `PlayedStep`,
            which is summed up to each checkpoint. They see every step, so nothing leaps.

    Returns:
        A `Result`, with each run's regret, curve and estimated periods.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory. An invalid
            traced value gives NaN instead.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> result = pm.simulate(key, bandit, pm.UCB(), horizon=1000, runs=8)
        >>> result.regret.shape, result.curve.shape
        ((8,), (8, 100))
    """
    key = as_key(key)
    spacing = as_spacing(checkpoints, whole_number("horizon", horizon, high=MAX_HORIZON))
    options = engine, record, report, delay, spacing, metrics
    request = prepare(bandit, policy, horizon, runs, *options)
    return play_request(key, request, progress)


def play_request(key: Key, request: Request, progress: Progress | None = None) -> Result:
    """`simulate` for a request that is checked already."""
    if is_being_transformed(key, request):
        return jax.device_put(as_result(request, play_traced(key, request)))
    outcome = collect(key, [request], range(request.runs), play_batch, progress)
    with jax.default_device(host()):  # an accelerator may have no room for all of it
        return jax.device_put(as_result(request, outcome))


def as_result(request: Request, outcome: Outcome) -> Result:
    epochs = np.trim_zeros(request.plan.epochs)
    curve, reports, metrics = jax.tree.map(
        lambda x: x[:, -len(epochs) :], (outcome.curve, outcome.reports, outcome.metrics)
    )
    return Result(
        regret=curve[:, -1],
        reward=outcome.reward,
        epochs=cast(jax.Array, epochs),  # until it is put on a device
        curve=curve,
        periods=outcome.periods,
        arms=outcome.arms,
        engine=request.plan.engine,
        pulls=outcome.pulls,
        reports=reports,
        instances=request.bandit.instances,
        metrics=metrics,
    )
