"""Stochastic gradient descent, which tunes a network's weights and refines a search."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from pmab_jax.core.types import FilePath, Optimizer
from pmab_jax.gradients.checkpoint import Checkpoint
from pmab_jax.gradients.coordinates import Coordinates, Point
from pmab_jax.gradients.estimators import mean_slopes
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.loss import Loss
from pmab_jax.gradients.optimising import check_optimizer, take_step
from pmab_jax.gradients.smoothing import default_smoothing
from pmab_jax.protocols.policy import Policy

LEARNING_RATE = 0.01
SECONDS_BETWEEN_SAVES = 5.0
MOST_HALVINGS = 12  # of a step that leads to an invalid policy


def train(
    family: Family,
    space: Coordinates,
    optimizer: Optimizer | None,
    steps: int,
    path: FilePath | None,
    trust_callbacks: bool,
    advance: Callable[[int], None],
) -> list[Point]:
    """The first point and the last."""
    import optax

    if optimizer is None:
        schedule = optax.cosine_decay_schedule(LEARNING_RATE, max(steps, 1), 0.05)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    check_optimizer(optimizer, space.start)
    done, now, last_save = 0, (space.start, optimizer.init(space.start)), time.monotonic()
    checkpoint = None if path is None else Checkpoint(path, family, space, optimizer, steps)
    if checkpoint:
        done, now = checkpoint.load(now, trust_callbacks)
    advance(done + 1)
    for later in descend(family.loss, space, optimizer, range(done, steps), space.start, now):
        done, now = done + 1, later
        if checkpoint and (done == steps or time.monotonic() - last_save > SECONDS_BETWEEN_SAVES):
            checkpoint.save(done, now)
            last_save = time.monotonic()
        advance(1)
    return [space.start, now[0]]


def descend(
    loss_at: Callable[[int, Policy], Loss],
    space: Coordinates,
    optimizer: Optimizer,
    steps: range,
    start: Point,
    resumed: tuple[Point, PyTree] | None = None,
) -> Iterator[tuple[Point, PyTree]]:
    """The point and the optimizer's state after each step."""
    point, state = resumed or (start, optimizer.init(start))
    # The loss is relative to the first one, so that step sizes need not know its scale.
    typical = abs(float(loss_at(0, space.policy(start)).values().mean())) or 1.0

    @jax.jit
    def move(point: Point, state: PyTree, value: jax.Array, slopes: Point) -> PyTree:
        [slope] = jax.vjp(space.values, point)[1](jax.tree.map(lambda x: x / typical, slopes))
        return take_step(optimizer, state, point, value / typical, slope)

    for step in steps:
        loss = loss_at(step, space.policy(point))
        slopes = mean_slopes(loss, space.parameters, default_smoothing(loss.request.runs))
        if not all(np.isfinite(slope).all() for slope in slopes.values()):
            raise ValueError(
                f"The gradient is NaN or infinite at step {step}: lower the learning rate, or find "
                "its source with jax.debug_nans."
            )
        moved, state = move(point, state, loss.values().mean(), slopes)
        trials = (
            {k: point[k] + 0.5**n * (np.asarray(moved[k]) - point[k]) for k in point}
            for n in range(MOST_HALVINGS)
        )
        point = next(filter(space.is_valid, trials), point)
        yield point, state
