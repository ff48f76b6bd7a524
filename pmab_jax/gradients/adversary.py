"""Finding instances on which a policy does badly."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import LEVEL, whole_number
from pmab_jax.core.intervals import Estimate
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key, Optimizer, Values
from pmab_jax.engine.request import prepare
from pmab_jax.gradients.loss import Loss, Objective
from pmab_jax.gradients.optimising import check_optimizer, take_step
from pmab_jax.gradients.parameters import all_parameters, named_parameters
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.smoothing import directions
from pmab_jax.protocols.policy import Policy

# Of the smoothing, at the first step and the last. Blurring the gaps carries the climb past small
# local maxima, so it finds worse instances than an unbiased gradient does.
STEPS_IN_MEANS = (0.1, 0.02)
CANDIDATES = 5


class WorstCase(NamedTuple):
    """The outcome of `worst_case`. The regrets are measured on fresh seeds.

    Attributes:
        bandit: the worst instance found.
        path: [steps + 1, K, P] the means on the way.
        before: the regret on the starting instance, an `Estimate`.
        after: that on the worst.
    """

    bandit: PeriodicBandit
    path: np.ndarray  # [steps + 1, K, P] means
    before: Estimate
    after: Estimate


def worst_case(
    key: Key,
    bandit: PeriodicBandit,
    policy: Policy,
    horizon: int,
    *,
    optimizer: Optimizer | None = None,
    steps: int = 30,
    runs: int = 64,
    progress: bool | None = None,
) -> WorstCase:
    """Search for the means, within [0, 1], on which a policy does worst.

    It climbs the expected regret, and keeps the periods and sigma. The result is a local maximum at
    best.

    Args:
        key: a key from `jax.random.key`.
        bandit: the `PeriodicBandit` to start from.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        optimizer: an optax optimizer with no line search, or None for Adam. It is given the loss
            1 - regret / horizon.
        steps: the number of the optimizer's steps. Default 30.
        runs: the runs for each estimate of the gradient. Default 64.
        progress: whether to show a bar. None shows one in a terminal or a notebook.

    Returns:
        A `WorstCase`, with the `bandit` that was found.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    steps, request = whole_number("steps", steps), prepare(bandit, policy, horizon, runs)
    if not isinstance(bandit, PeriodicBandit) or bandit.instances is not None:
        raise ValueError("worst_case starts from a single PeriodicBandit, not a batch or a table.")
    if optimizer is None:
        import optax

        optimizer = optax.adam(optax.cosine_decay_schedule(0.08, steps, 0.1), b1=0.5, b2=0.9)
    choice_key, fresh_key, *step_keys = jax.random.split(as_key(key), steps + 2)
    [parameter] = named_parameters(all_parameters(request), "bandit.means")
    scale = Scale(LEVEL, jnp.sign(cast(Values, bandit._natural_units(horizon, 1.0)["means"])))
    path = [jnp.clip(floats(bandit.means), 0, 1)]
    check_optimizer(optimizer, path[0])
    state = optimizer.init(path[0])
    climb = jax.jit(functools.partial(take_step, optimizer))

    def at(key: Key, means: Array) -> Loss:
        return Loss(key, request, Objective()).at({parameter.place: means})

    with progress_bar("searching", steps, progress) as advance:
        for step_key, width in zip(step_keys, np.geomspace(*STEPS_IN_MEANS, steps), strict=True):
            here = at(step_key, path[-1])
            [slopes] = directions(here, {parameter: scale}, float(width))
            loss = 1 - here.values().mean() / horizon
            means, state = climb(state, path[-1], loss, -slopes.mean(axis=0) / horizon)
            path.append(jnp.clip(means, 0, 1))
            advance(1)
    candidates = [path[i] for i in np.linspace(0, steps, CANDIDATES).round().astype(int)]
    worst = max(candidates, key=lambda means: at(choice_key, means).values().mean())
    before, after = (Estimate.of(at(fresh_key, means).values()) for means in (path[0], worst))
    return WorstCase(bandit.replace(means=worst), np.stack(path), before, after)
