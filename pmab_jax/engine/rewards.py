"""What the bandits of a batch's runs pay. A block is B consecutive steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pmab_jax.backends.hints import barrier
from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import floats, iota, pick, take
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import State
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.protocols.bandit import Bandit, has_sigma_by_arm
from pmab_jax.protocols.rewards import allowed_means, pull_arm, rewards_at


class Block(NamedTuple):
    """The means of B consecutive steps, and as much of their noise as precedes the choices."""

    steps: Int[Array, " B"]
    means: Float[Array, "B K #W"]
    best: Float[Array, " B #W"]
    is_allowed: Bool[Array, " B #W"]
    noise: Float[Array, "B W"] | None


class Pull(NamedTuple):
    states: State  # the bandits' next
    means: Float[Array, " K #W"]
    regret: Float[Array, " W"]
    reward: Float[Array, " W"]


class RewardSource:
    """Pays all runs at once, a step at a time."""

    def __init__(self, plan: Plan, inputs: RunInputs, noise: Stream) -> None:
        self.inputs, self.noise, self._kind = inputs, noise, inputs.bandit.noise_kind()
        self._has_state = plan.has_bandit_state
        by_arm = inputs.each(lambda bandit, _: np.zeros(int(has_sigma_by_arm(bandit))))
        self._draws_ahead = plan.built_in_noise and not len(by_arm)

    def prepare(self, steps: Int[Array, " B"]) -> Block:
        if self._has_state:  # nothing is known ahead
            return Block(steps, None, None, jnp.ones((len(steps), 1), bool), None)  # type: ignore[arg-type]

        def means(bandit: Bandit, _: object) -> Array:
            return floats(bandit.means_at(steps)).T

        try:
            table = self.inputs.each(means, shared=True)[..., None]
        except ValueError:  # they depend on a field that differs by run
            table = self.inputs.each(means)
        noise, is_allowed = None, jnp.ones((len(steps), 1), bool)
        if self._draws_ahead:
            sigma = self.inputs.each(lambda bandit, _: floats(bandit.sigma))
            noise = noises.before_choice(self._kind, self._uniform(steps), sigma[None])
        # A mean that is not finite shows in the regret, and needs no check of its own.
        if self._kind in noises.MEAN_LIMITS:
            is_allowed = allowed_means(self.inputs.bandit, table).all(axis=1)
        return Block(steps, table, table.max(axis=1), is_allowed, noise)

    def pay(self, block: Block, row: Array, arm: Int[Array, " W"]) -> tuple[Array, Array]:
        """Each run's mean and reward at one of the block's steps."""
        mean, t = pick(take(block.means, row), arm), take(block.steps, row)
        mean = barrier(mean) if self.inputs.width > 1 else mean  # one stays in a register
        if block.noise is not None:
            return mean, noises.after_choice(self._kind, mean, take(block.noise, row))
        return mean, self.inputs.each(
            lambda bandit, _, noise, *pull: rewards_at(bandit, noise, t, *pull),
            self.noise,
            arm,
            mean,
        )

    def pull(self, block: Block, row: Array, states: State, arm: Int[Array, " W"]) -> Pull:
        """`pay`, for bandits that may have `states`."""
        if not self._has_state:
            mean, reward = self.pay(block, row, arm)
            return Pull(states, take(block.means, row), take(block.best, row) - mean, reward)
        t = take(block.steps, row)
        states, means, reward = self.inputs.each(
            lambda bandit, _, *own: pull_arm(bandit, own[0], own[1], t, own[2]),
            *(states, self.noise, arm),
        )
        return Pull(states, means, means.max(axis=0) - pick(means, arm), reward)

    def offers(self, block: Block) -> Float[Array, "W B K"]:
        """What every arm would pay at each of the block's steps."""

        def one(row: Array, arm: Array) -> Array:
            return self.pay(block, row, jnp.full(self.inputs.width, arm))[1]

        rows, arms = map(iota, block.means.shape[:2])
        return jax.vmap(jax.vmap(one, (None, 0), 1), (0, None), 1)(rows, arms)

    def _uniform(self, steps: Int[Array, " B"]) -> Float[Array, "B W"]:
        """Stored apart from the noise, since a CPU overlaps the turns of two shorter loops."""
        return barrier(Stream(*(x[None] for x in self.noise)).uniform(steps[:, None]))
