"""Differences in a bandit's numbers that stay right when the gaps between its means are small.

Regret is the best mean's total less the pulled means' total. The first has a kink wherever two
arms tie. It is known exactly, so a difference can be kept from seeing it. The second is smooth, but
only on the scale of the gaps, or of the least gap that the rewards can reveal.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import first_best, floats, ints, iota, one_hot, take
from pmab_jax.core.noise import step_unit
from pmab_jax.core.pytree import is_real
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.request import Sizes
from pmab_jax.gradients.parameters import leaves_of, with_leaves
from pmab_jax.protocols.bandit import sampled_means, sampled_steps
from pmab_jax.protocols.rewards import repeats_with

RESOLUTION = 3.0  # standard errors of a mean, below which one gap is much like another
SHARPNESS = 4.0  # of a schedule, which drops an arm or keeps it by a small part of its gap
MOST_PROBES = 256  # for a larger array, neighbouring numbers share one
WINDOW, RUNS_AT_ONCE = 128, 64


def of_best(means: Float[Array, "K ..."], values: Float[Array, "K ..."]) -> Array:
    """The best arm's entry of `values`, or the average of those of arms that tie."""
    # XLA may round the means otherwise for their maximum, which then equals none of them.
    is_best = (means == means.max(axis=0)[None]) | one_hot(first_best(means), len(means))
    return jnp.where(is_best, values, 0).sum(axis=0) / floats(is_best).sum(axis=0)


@program(static=2)
def step_shares(sizes: Sizes, place: int, nodes: PyTree, step: Array, level: Array) -> Array:
    """For each number of a leaf, the share of its `step` that changes no gap by its own size.

    That is on average over the times at which it moves a mean. `level` is from `level_unit`.
    """
    request, horizon = sizes.with_nodes(nodes), sizes.plan.horizon
    leaf, steps = floats(leaves_of(request)[place]), np.unique(sampled_steps(horizon))
    shape = leaf.shape[sizes.by_run[place] :]
    size, sharpness = math.prod(shape), SHARPNESS if sizes.plan.loop == "schedule" else 1
    probes = (np.arange(size) * min(size, MOST_PROBES) // size).astype(np.int32).reshape(shape)

    def means_at(leaf: Array) -> Float[Array, "K *instances W"]:
        return jnp.moveaxis(sampled_means(with_leaves(request, {place: leaf}).bandit, steps), -2, 0)

    def share(probe: Array) -> Array:
        moved = jnp.where(jnp.broadcast_to(probes == probe, leaf.shape), step, 0)
        means, changes = jax.jvp(means_at, (leaf,), (moved,))
        count = jnp.maximum(floats(changes.any(axis=0)).sum(axis=-1), 1)
        pulls = count * (horizon / means.shape[-1])
        noise = step_unit(request.bandit.noise_kind(), means, level[None, ..., None])
        least = noise * jnp.minimum(RESOLUTION / jnp.sqrt(pulls), 1)[None, ..., None]
        room = jnp.maximum((means.max(axis=0)[None] - means) / sharpness, least)
        excess = (((of_best(means, changes)[None] - changes) / room) ** 2).max(axis=0)
        shares = jnp.minimum(jnp.sqrt(count / excess.sum(axis=-1)), 1)
        return shares if sizes.by_run[place] else shares.min()

    return lax.map(share, iota(min(size, MOST_PROBES))).T[..., probes]


@program(static=1)
def overtaking(plan: Plan, before: RunInputs, after: RunInputs) -> Float[Array, "W C"]:
    """The regret, up to each checkpoint, that a move adds by making other arms the best.

    The means are taken to move on straight lines, so a number that makes them jump adds nothing.
    """

    def in_run(index: Array) -> Array:
        bandit, moved = before.at(index)[0], after.at(index)[0]
        move = jax.tree.map(_change, bandit, moved)
        span = jnp.minimum(repeats_with(bandit, ints([1])), plan.horizon)
        laps, rests = jnp.divmod(ints(plan.epochs), span)

        def add_window(window: Array, totals: Array) -> Array:
            steps = jnp.minimum(window * WINDOW + iota(WINDOW), span - 1)
            means, changes = jax.jvp(lambda own: floats(own.means_at(steps)), (bandit,), (move,))
            leads = (means - means.max(axis=0)[None] + changes).max(axis=0) - of_best(
                means, changes
            )
            sums = jnp.pad(leads.cumsum(), (1, 0))
            lap, rest = (take(sums, jnp.clip(x - steps[0], 0, WINDOW)) for x in (span, rests))
            return totals + floats(laps) * lap + rest

        return lax.fori_loop(0, (span - 1) // WINDOW + 1, add_window, floats(0 * laps))

    return lax.map(in_run, iota(after.width), batch_size=min(after.width, RUNS_AT_ONCE))


def _change(before: Array, after: Array) -> Array | np.ndarray:
    return after - before if is_real(before) else np.zeros(before.shape, jax.dtypes.float0)
