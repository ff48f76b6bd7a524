"""Pulls whose rewards the policy has yet to hear of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import first_best, ints, one_hot, put_row, take
from pmab_jax.core.streams import TIES, uniforms
from pmab_jax.core.types import Arm, Key, Reward, Step


class Pending(NamedTuple):
    """The last delay + 1 pulls of each of W runs, in rings, and each arm's pending count."""

    arms: Int[Array, "ring W"]
    rewards: Float[Array, "ring W"]
    counts: Int[Array, "K W"]

    def spread(self, arm: Arm, untried: Bool[Array, "K W"], key: Key) -> Arm:
        """In place of an untried `arm`, the untried one with the fewest pending pulls.

        Ties are drawn for: in a fixed order, an arm could meet the same phase every time.
        """
        counts = jnp.where(untried, self.counts, jnp.iinfo(jnp.int32).max)
        is_fewest = counts == counts.min(axis=0, keepdims=True)
        fewest = first_best(jnp.where(is_fewest, uniforms(key, len(counts), TIES), -1))
        return jnp.where((untried & one_hot(arm, len(counts))).any(axis=0), fewest, arm)

    def after(self, t: Step, arm: Arm, reward: Reward) -> tuple["Pending", Arm, Reward]:
        """With step t's pull added; and the pull of step t - delay, which is heard of now."""
        size = len(self.arms)
        arms, rewards = put_row(self.arms, t % size, arm), put_row(self.rewards, t % size, reward)
        heard, paid = take(arms, (t + 1) % size), take(rewards, (t + 1) % size)
        joining, leaving = (ints(one_hot(x, len(self.counts))) for x in (arm, heard))
        return Pending(arms, rewards, self.counts + joining - leaving), heard, paid
