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
from jaxtyping import Float, PyTree

from pmab_jax.backends.programs import program
from pmab_jax.backends.workers import in_threads, moved_to, worker_count
from pmab_jax.core.arrays import floats
from pmab_jax.core.streams import CHOICE, TWIN
from pmab_jax.core.types import Key
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Request, Sizes
from pmab_jax.engine.traced import is_being_transformed
from pmab_jax.gradients.parameters import Parameter, leaves_of, with_leaves
from pmab_jax.gradients.segments import Segments

MOST_GROUPS = 32
MOST_RUNS = 1024  # of a group in a plain call, which keeps a segment's residuals in cache


def score_slopes(
    key: Key, request: Request, parameters: Sequence[Parameter], with_errors: bool
) -> list[Array]:
    """For each parameter, [groups, *shape] gradients of the mean regret, from separate runs.

    The parameters are all the policy's or all the bandit's. Errors need more groups, which
    is slower.
    """
    segments = Segments(request.plan, not parameters[0].is_bandits)
    is_plain = not is_being_transformed(key, request.bandit, request.policy)
    # Twins meet the same noise and draw their choices apart, so each is a baseline for the other.
    # The runs themselves make the pairs if every instance has an even number of them.
    instances = request.bandit.instances or 1
    is_paired = segments.of_choices and request.runs % (2 * instances) == 0
    distinct = request.runs // (1 + is_paired)
    groups = _group_count(
        distinct if instances == 1 else instances, request.runs, with_errors, is_plain
    )
    runs = np.tile(np.arange(distinct, dtype=np.int32).reshape(-1, groups).T, (1, 1 + is_paired))
    choices = (
        np.where(np.arange(runs.shape[1]) < distinct // groups, CHOICE, TWIN).astype(np.int32)
        + 0 * runs
    )
    sizes, nodes = request.sizes, request.nodes
    point = {
        parameter.place: floats(leaves_of(request)[parameter.place]) for parameter in parameters
    }

    def each_group(function: Callable[..., PyTree], *columns: PyTree) -> list[PyTree]:
        if not is_plain:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *zip(*columns, strict=True))
            with request.plan.code.in_use():
                answers = lax.map(lambda row: function(key, nodes, point, *row), stacked)
            return [jax.tree.map(lambda x, i=i: x[i], answers) for i in range(groups)]

        def on_device(row: PyTree, device: jax.Device) -> PyTree:
            with request.plan.code.in_use():
                return jax.block_until_ready(function(*moved_to(device, (key, nodes, point, *row))))

        return moved_to(key.device, list(in_threads(on_device, zip(*columns, strict=True))))

    forward = functools.partial(_forward, segments, sizes)
    states, own = zip(*each_group(forward, runs, choices), strict=True)
    twins = None
    if segments.of_choices and not is_paired:
        twins = [regrets for _, regrets in each_group(forward, runs, 0 * choices + TWIN)]
    advantages, baselines = _weights(is_paired, own, twins)
    backward = functools.partial(_backward, segments, sizes)
    found = each_group(backward, runs, choices, states, advantages, baselines, own)
    return [
        jnp.stack([group[parameter.place] for group in found]) / runs.shape[1]
        for parameter in parameters
    ]


def _group_count(units: int, runs: int, with_errors: bool, is_plain: bool) -> int:
    """A divisor of `units`, the independent runs or instances, so that groups are independent."""
    divisors = [count for count in range(1, min(units, 8 * MOST_GROUPS) + 1) if units % count == 0]
    if with_errors:
        return min([*divisors[1:], units], key=lambda count: abs(np.log(count / MOST_GROUPS)))
    wanted = max(worker_count() * (runs >= 64), runs // MOST_RUNS) if is_plain else 1
    return max(count for count in divisors if count <= max(wanted, 1))


@program(static=2)
def _forward(
    segments: Segments,
    sizes: Sizes,
    key: Key,
    nodes: PyTree,
    point: PyTree,
    runs: Array,
    choices: Array,
) -> PyTree:
    return segments.forward(
        key, RunInputs.of(with_leaves(sizes.with_nodes(nodes), point), runs), choices
    )


@program(static=2)
def _backward(
    segments: Segments,
    sizes: Sizes,
    key: Key,
    nodes: PyTree,
    point: PyTree,
    runs: Array,
    *kept: PyTree,
) -> PyTree:
    request = sizes.with_nodes(nodes)

    def inputs_at(point: PyTree) -> RunInputs:
        return RunInputs.of(with_leaves(request, point), runs)

    return segments.backward(key, inputs_at, point, *kept)


@program(static=1)
def _weights(
    is_paired: bool, own: Sequence[Array], twins: Sequence[Array] | None
) -> list[list[Array]]:
    """Each group's advantages and baselines. No run's baseline depends on its own choices."""
    regrets = jnp.stack(own, axis=-1).reshape(len(own[0]), -1)  # [segments, runs], in order

    def partners(values: Float[Array, "S runs"]) -> Float[Array, "S runs"]:
        return jnp.roll(values, values.shape[1] // 2, axis=1)

    def of_others(values: Float[Array, "S runs"]) -> Float[Array, "S runs"]:
        rest = values.sum(axis=1, keepdims=True) - values - (partners(values) if is_paired else 0)
        return rest / max(values.shape[1] - 1 - is_paired, 1)

    baselines = of_others(regrets)
    if is_paired or twins is not None:
        alike = (
            partners(regrets) if twins is None else jnp.stack(twins, axis=-1).reshape(regrets.shape)
        )
        # A control variate: the twin's own excess is added, times the slope of a run's regret on
        # its twin's. That slope is fitted on the other runs, which keeps the estimate unbiased.
        x, y = (totals.sum(axis=0, keepdims=True) for totals in (alike, regrets))
        x, y = x - x.mean(), y - y.mean()
        spread, together = (of_others(x * z) - of_others(x) * of_others(z) for z in (x, y))
        slope = jnp.clip(together / jnp.maximum(spread, 1e-30), 0, 1)
        baselines += slope * (alike - of_others(alike))
    excesses = regrets - baselines
    advantages = lax.cumsum(excesses, reverse=True) - excesses
    by_group = (table.reshape(len(table), -1, len(own)) for table in (advantages, baselines))
    return [[table[..., group] for group in range(len(own))] for table in by_group]
