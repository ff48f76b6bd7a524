"""What the bandits of a batch's runs pay. A block is B consecutive steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import floats, iota, pick, take
from pmab_jax.core.devices import VECTOR_LANES
from pmab_jax.core.kernels import materialised
from pmab_jax.core.pytree import overrides
from pmab_jax.core.streams import Stream
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.protocols.bandit import Bandit


def rewards_at(bandit: Bandit, noise: Stream, steps: Array, arms: Array, means: Array) -> Array:
    """What one run is paid for pulling `arms`, whose means are `means`. The three broadcast."""
    steps, arms, means = jnp.broadcast_arrays(steps, arms, means)
    if overrides(bandit, Bandit, "draw"):
        draw = jax.vmap(lambda t, arm: floats(bandit.draw(noise.key(t), t, arm)).reshape(()))
        return draw(steps.ravel(), arms.ravel()).reshape(steps.shape)
    own = bandit.for_arm(arms)
    return own.reward(means, own.shape_noise(noise.uniform(steps)))


def allowed_means(bandit: Bandit, means: Array) -> Array:
    """Which means the bandit's noise can have. A traced or drifting one may leave its limits."""
    return jnp.asarray(noises.allows(bandit.noise_kind(), means))


class Block(NamedTuple):
    """The means of B consecutive steps, and as much of their noise as precedes the choices."""

    steps: Int[Array, " B"]
    means: Float[Array, "B K #W"]
    best: Float[Array, " B #W"]
    is_allowed: Bool[Array, " B #W"]
    noise: Float[Array, "B W"] | None


class RewardSource:
    """Pays all runs at once, a step at a time."""

    def __init__(self, inputs: RunInputs, noise: Stream) -> None:
        self.inputs, self.noise = inputs, noise
        by_arm = inputs.each(lambda bandit, _: np.zeros(int(bandit.has_sigma_by_arm())))
        self._draws_ahead = not (len(by_arm) or overrides(inputs.bandit, Bandit, "draw"))

    def prepare(self, steps: Int[Array, " B"]) -> Block:
        def means(bandit: Bandit, _: object) -> Array:
            return floats(bandit.means_at(steps)).T

        try:
            table = self.inputs.each(means, shared=True)[..., None]
        except ValueError:  # they depend on a field that differs by run
            table = self.inputs.each(means)
        noise, is_allowed = None, jnp.ones((len(steps), 1), bool)
        if self._draws_ahead:
            noise = self._ask(lambda bandit, x: bandit.shape_noise(x), self._uniform(steps))
        # A mean that is not finite shows in the regret, and needs no check of its own.
        if self.inputs.bandit.noise_kind() in noises.MEAN_LIMITS:
            is_allowed = allowed_means(self.inputs.bandit, table).all(axis=1)
        return Block(steps, table, table.max(axis=1), is_allowed, noise)

    def pay(self, block: Block, row: Array, arm: Int[Array, " W"]) -> tuple[Array, Array]:
        """Each run's mean and reward at one of the block's steps."""
        mean, t = pick(take(block.means, row), arm), take(block.steps, row)
        mean = materialised(mean) if self.inputs.width > 1 else mean  # one stays in a register
        if block.noise is not None:
            return mean, self._ask(
                lambda bandit, *x: bandit.reward(*x), mean, take(block.noise, row)
            )
        return mean, self.inputs.each(
            lambda bandit, _, noise, *pull: rewards_at(bandit, noise, t, *pull),
            self.noise,
            arm,
            mean,
        )

    def offers(self, block: Block) -> Float[Array, "W B K"]:
        """What every arm would pay at each of the block's steps."""

        def one(row: Array, arm: Array) -> Array:
            return self.pay(block, row, jnp.full(self.inputs.width, arm))[1]

        rows, arms = map(iota, block.means.shape[:2])
        return jax.vmap(jax.vmap(one, (None, 0), 1), (0, None), 1)(rows, arms)

    def _uniform(self, steps: Int[Array, " B"]) -> Float[Array, "B W"]:
        """Stored apart from the noise, since a CPU overlaps the turns of two shorter loops."""
        if self.inputs.width < VECTOR_LANES:  # drawn along the steps, which fill a vector
            return materialised(Stream(*(x[:, None] for x in self.noise)).uniform(steps[None])).T
        return materialised(Stream(*(x[None] for x in self.noise)).uniform(steps[:, None]))

    def _ask(self, question: Callable[..., Array], *columns: Array) -> Array:
        if not self.inputs.has_own_bandits:
            return question(self.inputs.bandit, *columns)
        return self.inputs.each(lambda bandit, _, *values: question(bandit, *values), *columns)
