"""The opening of a `QuotaPolicy`: n pulls of each arm, one arm after another.

No choice in it depends on a reward, so all its steps are computed at once, with no loop over them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import floats, in_own_run, ints, iota, running_sum, take
from pmab_jax.core.streams import Stream
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.rewards import allowed_means, rewards_at

MOST_MEANS_AT_ONCE = 2**22
ROW = 32  # steps; a prefix of the regret is some whole rows and a part of one


class Opening(NamedTuple):
    """Its rewards, padded with zeros, its regret up to each checkpoint, and the run's noise."""

    samples: Float[Array, "K padded"]
    reward: Float[Array, ""]
    curve: Float[Array, " C"]
    valid: Bool[Array, ""]
    noise: Stream


def play_opening(
    bandit: Bandit, noise: Stream, arms: int, n: int | Array, padded: int, epochs: Int[Array, " C"]
) -> Opening:
    """The rewards are those that stepping would meet. n may be traced, and is at most `padded`."""
    if padded == 0:
        nothing = jnp.zeros((arms, 0), jnp.float32)
        return Opening(nothing, floats(0), floats(0 * epochs), jnp.asarray(True), noise)

    def pull(some: Int[Array, " arms"]) -> tuple[Array, Array, Array]:
        arm, number = jnp.repeat(some, padded), jnp.tile(iota(padded), len(some))
        steps, inside = arm * n + jnp.minimum(number, n - 1), number < n
        means = floats(bandit.means_at(steps))
        own = take(means.ravel(), in_own_run(means, arm))
        rewards = jnp.where(inside, rewards_at(bandit, noise, steps, arm, own), 0)
        gaps = jnp.where(inside, means.max(axis=0) - own, 0)
        return rewards, gaps, allowed_means(bandit, means).all()

    groups = math.ceil(arms / (MOST_MEANS_AT_ONCE // (arms * padded) or 1))
    table = np.minimum(np.arange(groups * math.ceil(arms / groups), dtype=np.int32), arms - 1)
    *columns, valid = pull(ints(table)) if groups == 1 else lax.map(pull, table.reshape(groups, -1))
    samples, gaps = (x.reshape(-1, padded)[:arms] for x in columns)
    rows = jnp.pad(gaps.ravel(), (0, -gaps.size % ROW)).reshape(-1, ROW)
    # In a fixed order, so that the rounding does not depend on whether runs share their means.
    totals, within = lax.scan(lambda total, gap: (total + gap,) * 2, 0 * rows[:, 0], rows.T)
    before = jnp.pad(running_sum(totals), (1, 0))
    last = ints(jnp.clip(epochs, 1, arms * n) - 1)
    place = last + lax.div(last, ints(n)) * (padded - n)
    row = lax.div(place, ints(ROW))
    reached = take(before, row) + take(within.ravel(), (place - row * ROW) * len(rows) + row)
    curve = jnp.where(epochs > 0, reached, 0)
    return Opening(samples, samples.sum(), curve, valid.all(), noise)
