"""Policies that score each arm by one formula, and pull the best."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import unfused
from pmab_jax.core.arrays import first_best, floats
from pmab_jax.core.normal import to_normal
from pmab_jax.core.pytree import static
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Arm, Key, Number, PerArm, Step
from pmab_jax.protocols.tallies import ArmStatistics, Tallies, TallyPolicy
from pmab_jax.protocols.ties import best_arm
from pmab_jax.protocols.true_periods import PeriodsLike


class IndexPolicy(TallyPolicy):
    """A subclass defines `index`, and gets phases, late rewards and the built-in policies' speed.

    It first pulls any arm that is new at its present phase, and then the one with the highest
    index. Ties are drawn for, unless the noise has a density: then they go to the lowest arm.

    Args:
        periods: [K] each arm's period, to keep a count and a mean for each of its phases, or
            "true" for each instance's own. None ignores seasons, or takes the estimates if the
            policy is the player of a `Staged`.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import pmab_jax as pm
        >>> class Hopeful(pm.IndexPolicy):
        ...     def index(self, arm, t):
        ...         return arm.mean + 3 * arm.sigma / jnp.sqrt(arm.count)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> bool(pm.simulate(jax.random.key(0), bandit, Hopeful((2, 3)), 1000).regret[0] < 10)
        True
    """

    periods: PeriodsLike = static(None)

    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True

    def index(self, arm: ArmStatistics, t: Step) -> Number:
        """Score one arm.

        Args:
            arm: its `ArmStatistics` at its present phase, each a single number.
            t: the step, counted from 0.

        Returns:
            One number.
        """
        raise NotImplementedError(f"{type(self).__name__} must define index(arm, t).")

    def select(self, state: Tallies, t: Step, key: Key) -> Arm:
        scores = self._scores(state, t, t, key)
        return first_best(scores) if state.rewards.are_continuous else best_arm(scores, key)

    def preferences(self, state: Tallies, t: Step, key: Key) -> PerArm:
        # With many pulls a step, the widths must grow with the pulls and not with the clock.
        return self._scores(state, t, jnp.maximum(t, state.counts.sum(dtype=jnp.int32)), key)

    def untried_arms(self, state: Tallies, t: Step, delay: int) -> Array:
        return self._must_try(self._present(state, t))

    def _must_try(self, arms: ArmStatistics) -> Array:
        return arms.is_new

    def _scores(self, state: Tallies, t: Step, elapsed: Step, key: Key) -> PerArm:
        arms = self._present(state, t)
        uniform = uniforms(key, len(arms.count))
        # Merged into the search for the best arm, the draws would not be vectorised.
        arms = dataclasses.replace(arms, uniform=uniform, normal=unfused(to_normal, uniform))

        def of_arm(policy: IndexPolicy, arm: ArmStatistics) -> Array:
            return floats(policy.index(arm, elapsed)).reshape(())

        if arms.count.ndim > 1:  # where a policy's numbers differ by run, each is a vector
            of_arm = jax.vmap(of_arm, (jax.tree.map(lambda x: 0 if jnp.ndim(x) else None, self), 0))
        return jnp.where(self._must_try(arms), jnp.inf, jax.vmap(of_arm, (None, 0))(self, arms))


if TYPE_CHECKING:  # which would still take `periods` for the first argument
    Seasonless = TallyPolicy
else:

    class Seasonless(IndexPolicy):
        """An `IndexPolicy` without the field `periods`."""

        periods: ClassVar[None] = None
