"""The latest pulls, from which `HarmonicThompson` learns the seasons' lengths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import floats, ints, put_row
from pmab_jax.core.types import Arm, Reward, Step
from pmab_jax.policies.seasonal.constants import FIRST_REVIEW, GROWTH, REMEMBERED
from pmab_jax.protocols.reviews import next_review_count


class Memory(NamedTuple):
    """A ring, in which each new pull replaces the oldest."""

    steps: Int[Array, " C"]
    arms: Int[Array, " C"]
    rewards: Float[Array, " C"]
    filled: Int[Array, ""]  # pulls written so far, those since replaced included
    wait: Int[Array, ""]  # pulls until the next review

    @classmethod
    def start(cls) -> "Memory":
        zeros = jnp.zeros(REMEMBERED, jnp.int32)
        return cls(zeros, zeros, floats(zeros), ints(0), ints(FIRST_REVIEW))

    @property
    def rows(self) -> Array:
        return jnp.minimum(self.filled, len(self.steps))

    def place(self, rank: Array) -> Array:
        """The row of the pull that has `rank` older ones in the ring."""
        return lax.rem(self.filled - self.rows + rank, ints(len(self.steps)))

    def add(self, t: Step, arm: Arm, reward: Reward) -> "Memory":
        row, entries = self.place(self.rows), zip(self[:3], (t, arm, reward), strict=True)
        steps, arms, rewards = (put_row(column, row, value) for column, value in entries)
        return Memory(steps, arms, rewards, self.filled + 1, self.wait - 1)

    def reaches_multiple(self, pulls: Array) -> Array:
        """Whether a review now is the last before a multiple of that many pulls."""
        return lax.rem(self.filled, pulls) + self.after_review().wait >= pulls

    def after_review(self) -> "Memory":
        wait = next_review_count(self.filled + ints(GROWTH * floats(self.rows))) - self.filled
        return self._replace(wait=jnp.where(self.wait <= 0, wait, self.wait))
