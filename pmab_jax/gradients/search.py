"""Tuning a few numbers.

Regret is often flat over wide ranges, where no local gradient points anywhere. So the search first
scouts around the start, descends from the best scout, and ends with a race between the best points
that it met.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import REAL
from pmab_jax.core.types import Optimizer
from pmab_jax.gradients.coordinates import Coordinates, Point
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.optimising import check_optimizer
from pmab_jax.gradients.parameters import level_unit
from pmab_jax.gradients.thresholds import best_threshold
from pmab_jax.gradients.training import descend

SCOUTS = 48  # for each number, up to two
REACH = 2.5  # of the scouts, and of one step: a factor of 12
BATCHES_A_STEP = 3


def search(
    family: Family,
    space: Coordinates,
    optimizer: Optimizer | None,
    steps: int,
    advance: Callable[[int], None],
) -> list[Point]:
    """The start, the best scout, each step's point, and the best point."""
    if optimizer is None and (best := best_threshold(family, space)):
        advance(steps + 1)
        return [space.start, *[best] * (steps + 2)]
    import optax

    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1), 0.2), b1=0.5)
    check_optimizer(optimizer, space.start)
    leaders = _race(family, space, _scouts(family, space), batches=(1, 2, 6), keep=4)
    advance(1)
    limited, path = optax.chain(optimizer, optax.clip(REACH)), leaders[:1]
    loss_at = functools.partial(family.loss, batches=BATCHES_A_STEP, in_part=True)
    for point, _ in descend(loss_at, space, limited, range(steps), path[0]):
        path.append(point)
        advance(1)
    settled = jax.tree.map(lambda *x: np.mean(x, axis=0), *path[len(path) // 2 :])
    finalists = [path[-1], settled, *leaders[:3], space.start]
    return [space.start, *path, _race(family, space, finalists, batches=(8, 24), keep=2)[0]]


def _scouts(family: Family, space: Coordinates) -> list[Point]:
    from scipy.stats import qmc

    start, random = space.start, np.random.default_rng(jax.random.key_data(family.key).tolist())
    size = sum(map(np.size, start.values()))
    level = float(level_unit(space.request.bandit, space.request.plan.horizon).max())
    units, columns = qmc.Halton(size, rng=random).random(SCOUTS * min(size, 2) - 1).T, {}
    for place, scale in space.scales.items():
        first = start[place][..., None]
        low, high = first - REACH, first + REACH / (2 if scale.is_bounded else 1)
        if scale.domain is REAL:  # a signed number may belong anywhere up to a few times 1
            high = np.maximum(abs(first) + REACH / 2, scale.free(3 * max(1, level)))
            low = -high
        own, units = np.split(units, [first.size])
        columns[place] = host_floats(low + own.reshape(*first.shape[:-1], -1) * (high - low))
    return [start, *({k: x[..., i] for k, x in columns.items()} for i in range(units.shape[1]))]


def _race(
    family: Family, space: Coordinates, points: Sequence[Point], batches: Sequence[int], keep: int
) -> list[Point]:
    """The points of the last heat, best first. One in `keep` goes on from each heat."""
    field = list(filter(space.is_valid, points))
    totals = np.zeros(len(field))
    for heat, count in enumerate(batches):
        field = field[: math.ceil(len(field) / keep)] if heat else field
        means = family.measure(list(map(space.policy, field)), count, in_part=True).mean(axis=0)
        totals = totals[: len(field)] + count * means
        order = np.argsort(totals, kind="stable")
        field, totals = [field[i] for i in order], totals[order]
    return field
