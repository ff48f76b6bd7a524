"""Unbiased gradients by the score function, at a cost that does not grow with the parameters.

A `SampledPolicy`'s parameters change the chances of its pulls, and a bandit's means change the
density of its rewards. Either way the gradient is that of each step's log chance times an
advantage, plus the direct effect on each step's own regret.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from pmab_jax.backends.programs import program
from pmab_jax.backends.workers import in_threads, moved_to, worker_count
from pmab_jax.core.arrays import floats, iota, take
from pmab_jax.core.noise import log_density
from pmab_jax.core.streams import CHOICE, NOISE, TWIN, run_stream
from pmab_jax.core.types import Key
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import Sizes, prepare_policy
from pmab_jax.engine.rewards import RewardSource
from pmab_jax.gradients.advantages import Weights, step_weights
from pmab_jax.gradients.gaps import of_best
from pmab_jax.gradients.loss import Loss
from pmab_jax.gradients.parameters import Parameter, leaves_of, with_leaves
from pmab_jax.gradients.segments import Segments
from pmab_jax.protocols.bandit import sigma_of

MOST_GROUPS = 32
MOST_RUNS = 1024  # of a group in a plain call, which keeps its working arrays in cache


def choice_slopes(loss: Loss, parameters: Sequence[Parameter], with_errors: bool) -> list[Array]:
    """For each of a policy's parameters, [groups, *shape] gradients from separate runs.

    Twins meet the same noise and draw their choices apart, so each is a baseline for the other.
    Errors need more groups, which is slower.
    """
    request, instances = loss.request, loss.request.bandit.instances or 1
    pairs = -(-request.runs // (2 * instances)) * instances
    groups = _group_count(loss, pairs if instances == 1 else instances, with_errors)
    runs = np.tile(np.arange(pairs, dtype=np.int32).reshape(-1, groups).T, (1, 2))
    choices = np.repeat(np.array([CHOICE, TWIN], np.int32), pairs // groups) + 0 * runs
    states, *played = _in_groups(loss, parameters, _forward, runs, choices)
    outcome, expected = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), played)
    weights = step_weights(loss.objective, outcome, groups, instances, expected)
    found = _in_groups(loss, parameters, _backward, runs, choices, states, weights)
    return [found[k.place] / runs.shape[1] for k in parameters]


def reward_slopes(loss: Loss, parameters: Sequence[Parameter], with_errors: bool) -> list[Array]:
    """As `choice_slopes`, for a bandit's parameters. A record of the pulls is all that it needs."""
    request, instances = loss.request, loss.request.bandit.instances or 1
    recording = prepare_policy(*request.nodes, request.plan.horizon, request.runs, record=True)
    outcome = loss._replace(request=recording).outcome()
    groups = _group_count(loss, request.runs // instances, with_errors)
    runs = np.arange(request.runs, dtype=np.int32).reshape(groups, -1)
    weights = step_weights(loss.objective, outcome, groups, instances, None)
    arms = cast(Array, outcome.arms).reshape(*runs.shape, -1)
    found = _in_groups(loss, parameters, _through_rewards, runs, arms, weights)
    return [found[k.place] / runs.shape[1] for k in parameters]


def _group_count(loss: Loss, units: int, with_errors: bool) -> int:
    """A divisor of `units`, so that the groups are independent and alike."""
    divisors = [count for count in range(1, min(units, 8 * MOST_GROUPS) + 1) if units % count == 0]
    if with_errors:
        return min([*divisors[1:], units], key=lambda count: abs(np.log(count / MOST_GROUPS)))
    runs = loss.request.runs
    wanted = 1 if loss.is_traced else max(worker_count() * (runs >= 64), runs // MOST_RUNS, 1)
    return max(count for count in divisors if count <= wanted)


def _in_groups(
    loss: Loss, parameters: Sequence[Parameter], work: Callable[..., PyTree], *tables: PyTree
) -> PyTree:
    """`work` on each row of the tables, in turn or, in a plain call, on every core and device."""
    request = loss.request
    point = {k.place: floats(leaves_of(request)[k.place]) for k in parameters}

    def in_group(given: PyTree) -> PyTree:
        with request.plan.code.in_use():
            return work(request.sizes, *given)

    def on_device(group: int, device: jax.Device) -> PyTree:
        row = jax.tree.map(lambda x: x[group], tables)
        return jax.block_until_ready(in_group(moved_to(device, (*shared, *row))))

    shared = loss.key, request.nodes, point
    if loss.is_traced:
        return lax.map(lambda row: in_group((*shared, *row)), tables)
    answers = moved_to(loss.key.device, list(in_threads(on_device, range(len(tables[0])))))
    return jax.tree.map(lambda *x: jnp.stack(x), *answers)


@program(static=1)
def _forward(sizes: Sizes, key: Key, nodes: PyTree, point: PyTree, *group: Array) -> PyTree:
    return Segments(sizes.with_nodes(nodes), key, *group).forward(point)


@program(static=1)
def _backward(sizes: Sizes, key: Key, nodes: PyTree, point: PyTree, *group: PyTree) -> PyTree:
    return Segments(sizes.with_nodes(nodes), key, *group[:2]).backward(point, *group[2:])


@program(static=1)
def _through_rewards(
    sizes: Sizes,
    key: Key,
    nodes: PyTree,
    point: PyTree,
    runs: Int[Array, " W"],
    arms: Int[Array, "W T"],
    weights: Weights,
) -> PyTree:
    """The gradient in `point` of the runs' total objective, from one checkpoint to the next."""
    ends = sizes.plan.epochs
    starts, rows = np.pad(ends[:-1], (1, 0)), iota(np.diff(ends, prepend=0).max())

    def surrogate(point: PyTree, start: Array, end: Array, weights: Array) -> Array:
        inputs = RunInputs.of(with_leaves(sizes.with_nodes(nodes), point), runs)
        rewards = RewardSource(sizes.plan, inputs, run_stream(key, runs, NOISE))
        block = rewards.prepare(jnp.minimum(start + rows, sizes.plan.horizon - 1))
        pulled = take(arms.T, block.steps)
        mean, reward = jax.vmap(rewards.pay, (None, 0, 0))(block, rows, pulled)
        sigma = inputs.each(lambda bandit, _, own: sigma_of(bandit, own) + floats(0 * own), pulled)
        density = log_density(inputs.bandit.noise_kind(), lax.stop_gradient(reward), mean, sigma)
        regret = jax.vmap(of_best)(block.means, block.means) - mean
        terms = weights[:1] * density + weights[1:] * regret
        return jnp.where((start + rows < end)[:, None], terms, 0).sum()

    def add_stretch(gradient: PyTree, stretch: PyTree) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, gradient, jax.grad(surrogate)(point, *stretch)), None

    return lax.scan(add_stretch, jax.tree.map(jnp.zeros_like, point), (starts, ends, weights))[0]
