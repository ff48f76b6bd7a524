"""Environments that follow a random path of their own in each run."""

import functools
from collections.abc import Iterator
from typing import NoReturn

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.code import any_pull
from pmab_jax.core.types import Arm, Key, Reward, State, Step, Values
from pmab_jax.protocols.bandit import Bandit, sampled_means


class StatefulBandit(Bandit):
    """An environment with a state: a subclass defines pure `init`, `means` and `step`.

    Subclasses are frozen dataclasses and pytrees, whose first field is `sigma`. Regret is against
    the best of `means` on the run's own path, which may depend on the pulls.

    Args:
        sigma: the noise's standard deviation, or one for each arm. Policies are told the largest.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import pmab_jax as pm
        >>> class Tiring(pm.StatefulBandit):
        ...     def init(self, key):
        ...         return jnp.array([0.9, 0.5])
        ...     def means(self, state, t):
        ...         return state
        ...     def step(self, state, key, t, arm):
        ...         reward = state[arm] + self.sigma * jax.random.normal(key)
        ...         return state.at[arm].multiply(0.99), reward
        >>> pm.simulate(jax.random.key(0), Tiring(sigma=0.1), pm.UCB(), 100).pulls.shape
        (1, 2)
    """

    def init(self, key: Key) -> State:
        """Make a run's state before its first step.

        Args:
            key: the run's own key for this.

        Returns:
            Any pytree of arrays.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(key).")

    def means(self, state: State, t: Step) -> Float[Array, " K"]:
        """Give every arm's mean reward at step t.

        Args:
            state: the run's state.
            t: the step, counted from 0.

        Returns:
            [K] means.
        """
        raise NotImplementedError(f"{type(self).__name__} must define means(state, t).")

    def step(self, state: State, key: Key, t: Step, arm: Arm) -> tuple[State, Reward]:
        """Pay for a pull, and move on.

        Args:
            state: the run's state.
            key: this step's own key, which is the same whichever policy plays.
            t: the step, counted from 0.
            arm: the arm that was pulled.

        Returns:
            The next state, with the same shapes and dtypes, and the reward.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, key, t, arm).")

    def mean(self, t: Step) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} has no means that hold in every run, which this needs: use "
            "simulate, compare, sweep or expected_regret, or a Bandit without a state."
        )

    def draw(self, key: Key, t: Step, arm: Arm) -> NoReturn:
        self.mean(t)

    @functools.cached_property
    def arms(self) -> int:
        single = self if self.instances is None else self.instance(0)
        shape = jax.eval_shape(lambda own, key: own._first_means(key), single, any_pull()[0]).shape
        if len(shape) != 1 or shape == (0,):
            raise ValueError(f"means(state, t) must give one for each arm; its shape is {shape}.")
        return shape[0]

    def _first_state(self, key: Key) -> State:
        return jax.tree.map(jax.numpy.asarray, self.init(key))

    def _first_means(self, key: Key) -> Array:
        return floats(self.means(self._first_state(key), ints(0)))

    def _use(self, key: Key, t: Step, arm: Arm) -> PyTree:
        state = self._first_state(key)
        following = self.step(state, key, t, arm)
        if not (isinstance(following, tuple) and len(following) == 2):
            raise ValueError("step(state, key, t, arm) must return the next state and the reward.")
        if _layout(following[0]) != _layout(state):
            raise ValueError(
                f"step must keep the shapes and dtypes of the state, but {_layout(state)[1]} "
                f"became {_layout(following[0])[1]}: make them so in init."
            )
        return self.means(state, t), following

    def _sampled_means(self, steps: Array) -> Array:
        """Those of the first step on one path, since later ones depend on the pulls."""
        return self._first_means(jax.random.key(0))[:, None]

    def _means_to_check(self, horizon: int) -> Iterator[tuple[Values, int]]:
        yield sampled_means(self, np.zeros(1, np.int32)), 2**62


def _layout(state: State) -> tuple[object, list[str]]:
    leaves, structure = jax.tree.flatten(state)
    return structure, [f"{jax.typeof(x).dtype}{list(np.shape(x))}" for x in leaves]
