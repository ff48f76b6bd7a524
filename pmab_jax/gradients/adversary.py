"""Finding instances on which a policy does badly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.core.checks import whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.streams import as_key
from pmab_jax.engine.plan import prepare
from pmab_jax.engine.simulate import simulate
from pmab_jax.gradients.objective import Estimate
from pmab_jax.gradients.smoothing import mean_slopes
from pmab_jax.policies.base import Policy

STEPS_IN_MEANS = (0.1, 0.02)  # of the smoothing, at the first step and the last
CANDIDATES = 5


class WorstCase(NamedTuple):
    """The outcome of `worst_case`. `before` and `after` are regrets on fresh seeds."""

    bandit: PeriodicBandit
    path: np.ndarray  # [steps + 1, K, P] means
    before: Estimate
    after: Estimate


def worst_case(
    key: Array,
    bandit: PeriodicBandit,
    policy: Policy,
    horizon: int,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 30,
    runs: int = 64,
    progress: bool | None = None,
) -> WorstCase:
    """Climb the expected regret in the means, within [0, 1], from `bandit`'s.

    Periods and sigma stay as they are. The result is a local maximum at best.
    """
    steps = whole_number("steps", steps)
    prepare(bandit, policy, horizon, runs, "auto", False)
    if not isinstance(bandit, PeriodicBandit) or bandit.instances is not None:
        raise ValueError("worst_case starts from a single PeriodicBandit, not a batch or a table.")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.08, steps, 0.1), b1=0.5, b2=0.9)
    choice_key, fresh_key, *step_keys = jax.random.split(as_key(key), steps + 2)
    path = [jnp.clip(bandit.means, 0, 1)]
    state = optimizer.init(path[0])

    def regrets(key: Array, means: Array) -> Array:
        # As a batch, so that it shares the gradient's compilation.
        batch = PeriodicBandit.stack([bandit.replace(means=np.asarray(means))] * runs)
        return simulate(key, batch, policy, horizon, runs).regret

    with progress_bar("searching", steps, progress) as advance:
        for step_key, step in zip(step_keys, np.geomspace(*STEPS_IN_MEANS, steps), strict=True):
            here = bandit.replace(means=path[-1])
            slope = mean_slopes(step_key, here, policy, horizon, runs, step).mean(axis=0)
            updates, state = optimizer.update(-slope / horizon, state, path[-1])
            path.append(jnp.clip(path[-1] + updates, 0, 1))
            advance(1)
    candidates = [path[i] for i in np.linspace(0, steps, CANDIDATES).round().astype(int)]
    worst = max(candidates, key=lambda means: float(regrets(choice_key, means).mean()))
    before, after = (Estimate.of(regrets(fresh_key, means)) for means in (path[0], worst))
    return WorstCase(bandit.replace(means=worst), np.stack(path), before, after)
