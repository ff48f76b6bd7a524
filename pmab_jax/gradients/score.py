"""Unbiased gradients by the score function, at a cost that does not grow with the parameters.

A `SampledPolicy`'s parameters change the chances of its pulls, and a bandit's means change the
density of its rewards. Either way the gradient is that of the log chances, weighted by the regret
that follows less a baseline, plus the direct effect on each step's own regret.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.core.arrays import floats
from pmab_jax.core.streams import TWIN
from pmab_jax.core.types import Data, Key, Tree
from pmab_jax.engine.lanes import Lanes
from pmab_jax.engine.plan import Request
from pmab_jax.engine.traced import is_being_transformed
from pmab_jax.engine.workers import in_threads, moved_to, worker_count
from pmab_jax.gradients.knobs import Knob, leaves_of, with_leaves
from pmab_jax.gradients.rollout import Rollout

MOST_GROUPS = 32
MOST_LANES = 1024  # of a group in a plain call, which keeps a segment's residuals in cache


def score_slopes(
    key: Key, request: Request, knobs: Sequence[Knob], with_errors: bool
) -> list[Array]:
    """For each knob, [groups, *shape] gradients of the mean regret, each from its own runs.

    The knobs are all the policy's or all the bandit's. Errors need more groups, which is slower.
    """
    rollout = Rollout(request.plan, not knobs[0].is_bandits)
    is_plain = not is_being_transformed(key, request.bandit, request.policy)
    groups = _group_count(request, with_errors, is_plain)
    runs = np.arange(request.runs, dtype=np.int32).reshape(-1, groups).T
    sizes, nodes = request.sizes, request.nodes
    point = {knob.place: floats(leaves_of(request)[knob.place]) for knob in knobs}

    def each_group(function: Callable[..., Tree], *columns: Tree) -> list[Tree]:
        if not is_plain:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *zip(*columns, strict=True))
            answers = lax.map(lambda row: function(key, nodes, point, *row), stacked)
            return [jax.tree.map(lambda x, i=i: x[i], answers) for i in range(groups)]

        def on_device(row: Tree, device: jax.Device) -> Tree:
            return jax.block_until_ready(function(*moved_to(device, (key, nodes, point, *row))))

        return moved_to(key.device, list(in_threads(on_device, zip(*columns, strict=True))))

    states, own, twins = zip(
        *each_group(functools.partial(_forward, rollout, sizes), runs), strict=True
    )
    surprises, baselines = _weights(own, twins)
    found = each_group(
        functools.partial(_backward, rollout, sizes), runs, states, surprises, baselines
    )
    return [jnp.stack([group[knob.place] for group in found]) / runs.shape[1] for knob in knobs]


def _group_count(request: Request, with_errors: bool, is_plain: bool) -> int:
    """Group i has the runs that are i more than a multiple of the count, so whole instances."""
    units = request.runs if (request.bandit.instances or 1) == 1 else request.bandit.instances
    assert units is not None
    divisors = [count for count in range(1, min(units, 8 * MOST_GROUPS) + 1) if units % count == 0]
    if with_errors:
        return min(
            [*divisors, units],
            key=lambda count: abs(np.log(count / MOST_GROUPS)) + 9 * (count == 1),
        )
    wanted = (
        max(worker_count() * (request.runs >= 64), request.runs // MOST_LANES) if is_plain else 1
    )
    return max(count for count in divisors if count <= max(wanted, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward(
    rollout: Rollout, sizes: Request, key: Key, nodes: Tree, point: Tree, runs: Data
) -> Tree:
    lanes = Lanes.of(with_leaves(sizes.with_nodes(nodes), point), runs)
    # A twin meets the same noise, and draws its choices anew. Rewards' scores can have no twin.
    twins = rollout.forward(key, lanes, TWIN)[1] if rollout.of_choices else None
    return *rollout.forward(key, lanes), twins


@functools.partial(jax.jit, static_argnums=(0, 1))
def _backward(
    rollout: Rollout, sizes: Request, key: Key, nodes: Tree, point: Tree, runs: Data, *kept: Tree
) -> Tree:
    request = sizes.with_nodes(nodes)
    return rollout.backward(key, lambda x: Lanes.of(with_leaves(request, x), runs), point, *kept)


@jax.jit
def _weights(
    own: Sequence[Array], twins: Sequence[Array | None]
) -> tuple[list[Array], list[Array]]:
    """Each group's surprises and baselines. No run's baseline depends on its own draws."""
    regrets = jnp.stack(own, axis=-1).reshape(len(own[0]), -1)  # [segments, runs], in order
    baselines = _mean_of_others(regrets)
    if twins[0] is not None:
        alike = jnp.stack(twins, axis=-1).reshape(regrets.shape)  # type: ignore[arg-type]
        leads = alike - _mean_of_others(alike)
        # The twin is trusted as far as twins predict the other runs.
        ahead, excess = leads.sum(axis=0, keepdims=True), regrets.sum(axis=0, keepdims=True)
        spread = _mean_of_others(ahead**2) - _mean_of_others(ahead) ** 2
        together = _mean_of_others(ahead * excess) - _mean_of_others(ahead) * _mean_of_others(
            excess
        )
        baselines += jnp.clip(together / jnp.maximum(spread, 1e-30), 0, 1) * leads
    excesses = regrets - baselines
    surprises = lax.cumsum(excesses, reverse=True) - excesses
    by_group = (x.reshape(len(x), -1, len(own)) for x in (surprises, baselines))
    return tuple([x[..., group] for group in range(len(own))] for x in by_group)  # type: ignore[return-value]


def _mean_of_others(values: Float[Array, "S runs"]) -> Float[Array, "S runs"]:
    return (values.sum(axis=1, keepdims=True) - values) / max(values.shape[1] - 1, 1)
