"""Tuning a policy's parameters with optax.

Regret is flat over wide ranges of H and g, where no local gradient points anywhere. So tuning
first scouts around the start, descends a smoothed regret from the best scout while the smoothing
narrows, and ends with a race between the best points that it met.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.streams import as_key
from pmab_jax.engine.chunks import play_chunks, split
from pmab_jax.engine.plan import Request, prepare
from pmab_jax.engine.simulate import simulate
from pmab_jax.gradients.coordinates import Coordinates
from pmab_jax.gradients.objective import Estimate
from pmab_jax.policies.base import Policy, standardised

SCOUTS = 48  # for each parameter, up to two
SCOUTING_RANGE = 2.5  # in logarithms: a factor of 12 either way
WIDTHS = (0.25, 0.05)  # of the smoothing, at the first step and the last
FRESH_BATCHES = 16


class Tuning(NamedTuple):
    """The outcome of `tune`. `before`, `after` and `gain` are measured on fresh seeds."""

    policy: Policy
    path: dict[str, np.ndarray]  # each parameter: the start, the best scout, each step, the end
    before: Estimate
    after: Estimate
    gain: Estimate  # before less after, paired by noise


def tune(
    key: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    parameters: Sequence[str] = ("H",),
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 20,
    runs: int | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Minimise the expected regret over `parameters`, on one instance or a batch of them.

    Args:
        optimizer: any optax optimizer. It sees the logarithm of regret as a function of the
            parameters' logarithms (log odds for those within (0, 1)), so steps are relative.
        steps: of the optimizer.
        runs: in one batch of simulations; 8 by default for a policy that leaps, otherwise 64.
            With a batch of instances, successive batches of runs take them in turn.
        progress: whether to show a bar; by default in a terminal or notebook.
    """
    steps = whole_number("steps", steps, low=0)
    request = prepare(bandit, policy, horizon, getattr(bandit, "instances", 1) or 1, "auto", False)
    runs = (8 if request.plan.windowed else 64) if runs is None else whole_number("runs", runs)
    space = Coordinates.of(policy, request, parameters)
    search_key, fresh_key = jax.random.split(as_key(key))
    random = np.random.default_rng(np.asarray(jax.random.key_data(search_key)).tolist())
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1), 0.2), b1=0.5)

    with progress_bar("tuning", steps + 3, progress) as advance:
        trials = _Trials(search_key, space, request, runs)
        scouts = _scouts(space, random)
        leaders = trials.race(scouts, batches=(1, 2, 6), keep=4)
        advance(1)
        path = _descend(trials, leaders[0], optimizer, steps, random, advance)
        finalists = [path[-1], np.mean(path[len(path) // 2 :], axis=0), *leaders[:3], space.start]
        best = trials.race(finalists, batches=(8, 24), keep=2)[0]
        advance(1)
        tuned = space.policy(best)
        instances = bandit.instances or 1
        fresh = instances * math.ceil(FRESH_BATCHES * runs / instances)
        before, after = (
            simulate(fresh_key, bandit, candidate, horizon, fresh).regret
            for candidate in (space.policy(space.start), tuned)
        )
        advance(1)
    visited = [space.values(point) for point in (space.start, *path, best)]
    named = {name: np.array([values[name] for values in visited]) for name in space.names}
    return Tuning(tuned, named, *map(Estimate.of, (before, after, before - after)))


class _Trials:
    """Measures points on shared noise, with runs that no earlier measurement used."""

    def __init__(self, key: Array, space: Coordinates, request: Request, runs: int) -> None:
        self.key, self.space, self.runs, self.used = key, space, runs, 0
        self.request = prepare(
            request.bandit,
            space.policy(space.start),
            request.plan.horizon,
            request.runs,
            "auto",
            False,
        )

    def measure(self, points: Sequence[np.ndarray], batches: int) -> np.ndarray:
        """Each point's mean regret."""
        starts = range(self.used, self.used + batches * self.runs, self.runs)
        self.used = starts.stop
        requests = [
            self.request._replace(policy=standardised(self.space.policy(x))) for x in points
        ]
        chunks = [
            chunk
            for request in requests
            for start in starts
            for chunk in split(request, range(start, start + self.runs), workers=1)
        ]
        regrets = np.concatenate([part.curve[:, -1] for part in play_chunks(self.key, chunks)])
        return regrets.reshape(len(points), -1).mean(axis=1, dtype=np.float64)

    def race(self, points: Sequence[np.ndarray], batches: Sequence[int], keep: int) -> list[Any]:
        """The points of the last heat, best first. One in `keep` goes on from each heat."""
        field, totals = list(points), np.zeros(len(points))
        for heat, count in enumerate(batches):
            if heat:
                field = field[: math.ceil(len(field) / keep)]
            totals = totals[: len(field)] + count * self.measure(field, count)
            order = np.argsort(totals, kind="stable")
            field, totals = [field[i] for i in order], totals[order]
        return field


def _scouts(space: Coordinates, random: np.random.Generator) -> list[np.ndarray]:
    from scipy.stats import qmc

    size = len(space.names)
    low = np.maximum(space.start - SCOUTING_RANGE, space.low)
    high = np.minimum(space.start + SCOUTING_RANGE / 2, space.high)
    unit = qmc.Halton(size, rng=random).random(SCOUTS * min(size, 2))
    return [space.start, *(low + unit * (high - low))]


def _descend(
    trials: _Trials,
    point: np.ndarray,
    optimizer: Any,
    steps: int,
    random: np.random.Generator,
    advance: Callable[[int], None],
) -> list[np.ndarray]:
    space, path = trials.space, [point]
    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(point.astype(np.float32))
    for width in np.geomspace(*WIDTHS, steps):
        # Orthogonal directions, each taken both ways on the same noise.
        basis = np.linalg.qr(random.standard_normal((len(point), len(point))))[0]
        reach = space.reach(point, width)
        probes = [space.clip(point + sign * reach * row) for row in basis for sign in (1, -1)]
        logs = np.log(trials.measure(probes, batches=3) + 1e-9)
        gradient = ((logs[::2] - logs[1::2]) / 2 @ basis / reach).astype(np.float32)

        # Optimizers with a line search probe a local model, not further simulations.
        model = functools.partial(_local_model, point, logs.mean(), gradient)
        extras = {"value": np.float32(logs.mean()), "grad": gradient, "value_fn": model}
        updates, state = optimizer.update(gradient, state, point.astype(np.float32), **extras)
        point = space.clip(point + np.nan_to_num(np.asarray(updates, np.float64)))
        path.append(point)
        advance(1)
    return path


def _local_model(centre: np.ndarray, value: float, slope: np.ndarray, point: Any) -> Any:
    """A parabola whose minimum lies within the widest smoothing of `centre`."""
    step = point - centre
    return value + step @ slope + (step**2).sum() * (abs(slope).sum() + 1e-6) / WIDTHS[0]
