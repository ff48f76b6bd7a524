"""The unit of variance that `HarmonicThompson` works in, learnt from the rewards themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.arrays import floats, ints, one_hot, row_of
from pmab_jax.core.types import Arm, Reward
from pmab_jax.policies.seasonal.chains import chained_sum


class Scale(NamedTuple):
    pulls: Int[Array, " K"]
    mean: Float[Array, " K"]
    variance: Float[Array, " K"]
    last: Float[Array, " K"]
    ties: Int[Array, ""]  # rewards that equalled their arm's last
    unit: Float[Array, ""]
    # The share of rewards that are no such tie: 1 for measurements, and small for clicks. A rare
    # click is no outlier, and 1 / distinct_share pulls say about as much as one measurement does.
    distinct_share: Float[Array, ""]
    lowest: Float[Array, ""]  # of all the rewards

    @classmethod
    def start(cls, arms: int) -> "Scale":
        zeros = jnp.zeros(arms, jnp.float32)
        return cls(ints(zeros), zeros, zeros, zeros, ints(0), floats(1), floats(1), floats(0))

    def height(self, arm: Arm, level: Array) -> Array:
        """How far `level` is above the lowest reward, over how far the arm's mean is."""
        usual = row_of(self.mean, arm) - self.lowest
        above = jnp.maximum(level - self.lowest, 0)
        return jnp.where(usual > 0, above / jnp.where(usual > 0, usual, 1), 1)

    def add(self, arm: Arm, reward: Reward) -> "Scale":
        pulled = one_hot(arm, len(self.pulls))
        ties = self.ties + (pulled & (self.pulls > 0) & (self.last == reward)).sum(dtype=jnp.int32)
        pulls = self.pulls + ints(pulled)
        share, lead = floats(pulled) / floats(jnp.maximum(pulls, 1)), reward - self.mean
        mean = self.mean + share * lead
        variance = (1 - share) * (self.variance + share * lead * lead)

        freedom, seen = chained_sum(floats(jnp.maximum(pulls - 1, 0))) + 1, floats(pulls > 0)
        distinct_share = jnp.maximum(1 - floats(ties) / freedom, 1e-6)
        seen = seen / chained_sum(seen)
        between = chained_sum(seen * (mean - chained_sum(seen * mean)) ** 2)
        # The variance between arms counts as one pull, and serves until an arm has had two.
        unit = chained_sum(floats(pulls) / freedom * variance) + between / freedom
        last = jnp.where(pulled, reward, self.last)
        unit, lowest = jnp.where(unit > 0, unit, 1), jnp.minimum(self.lowest, reward)
        return Scale(pulls, mean, variance, last, ties, unit, distinct_share, lowest)
