"""Tuning many numbers, such as a network's weights, by stochastic gradient descent."""

import dataclasses
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pmab_jax.core.checks import LEVEL
from pmab_jax.core.types import FilePath, Key, Optimizer
from pmab_jax.engine.request import Request
from pmab_jax.engine.simulate import play_request
from pmab_jax.gradients.checkpoint import Checkpoint
from pmab_jax.gradients.coordinates import free_start
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.objective import mean_slopes
from pmab_jax.gradients.optimising import check_optimizer, take_step
from pmab_jax.gradients.parameters import Parameter, leaves_of, with_leaves
from pmab_jax.gradients.scales import Scale
from pmab_jax.gradients.smoothing import default_smoothing

LEARNING_RATE = 0.01
LINE_SEARCH_REACH = 0.1
SECONDS_BETWEEN_SAVES = 5.0


def train(
    key: Key,
    family: Family,
    start: Request,
    parameters: Sequence[Parameter],
    optimizer: Optimizer | None,
    steps: int,
    path: FilePath | None,
    trust_callbacks: bool,
    advance: Callable[[int], None],
) -> dict[int, np.ndarray]:
    """The trained leaves, by place. Weights are their own coordinates; bounded numbers are not."""
    if optimizer is None:
        import optax

        schedule = optax.cosine_decay_schedule(LEARNING_RATE, max(steps, 1), 0.05)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    scales = {parameter.place: Scale(parameter.domain or LEVEL, 1.0) for parameter in parameters}
    scales = {place: x if x.is_bounded else Scale(LEVEL, 1.0) for place, x in scales.items()}
    point = {
        place: jnp.float32(free_start(x, leaves_of(start)[place])) for place, x in scales.items()
    }
    check_optimizer(optimizer, point)
    # The loss is relative to the first regret, so that step sizes need not know its scale.
    typical = float(play_request(key, start).regret.mean()) or 1.0

    def values(point: PyTree) -> PyTree:
        return {place: scale.value(point[place]) for place, scale in scales.items()}

    def at(point: PyTree) -> Request:
        return with_leaves(start, jax.device_get(values(point)))

    @jax.jit
    def descend(point: PyTree, state: PyTree, regret: jax.Array, slopes: PyTree) -> PyTree:
        [slope] = jax.vjp(values, point)[1](jax.tree.map(lambda x: x / typical, slopes))
        return take_step(optimizer, state, point, regret / typical, slope, LINE_SEARCH_REACH)

    done, state, last_save = 0, optimizer.init(point), time.monotonic()
    checkpoint = (
        None if path is None else Checkpoint(path, key, start, parameters, optimizer, steps)
    )
    if checkpoint:
        done, (point, state) = checkpoint.load((point, state), lambda x: at(x[0]), trust_callbacks)
        advance(done)
    for step in range(done, steps):
        here = dataclasses.replace(at(point), bandit=family.request(step + 1).bandit)
        step_key = jax.random.fold_in(key, step)
        slopes = mean_slopes(step_key, here, parameters, default_smoothing(start.runs))
        if not all(np.isfinite(slope).all() for slope in slopes.values()):
            raise ValueError(
                f"The gradient is NaN or infinite at step {step}: lower the learning rate, or find "
                "its source with jax.debug_nans."
            )
        point, state = descend(point, state, play_request(step_key, here).regret.mean(), slopes)
        if checkpoint and (
            step + 1 == steps or time.monotonic() - last_save > SECONDS_BETWEEN_SAVES
        ):
            checkpoint.save(step + 1, (point, state), at(point))
            last_save = time.monotonic()
        advance(1)
    return jax.device_get(values(point))
