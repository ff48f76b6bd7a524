"""Classes as a user would write them."""

import jax
import jax.numpy as jnp

import pmab_jax as pm


class Optimist(pm.Policy):
    period: int = pm.static(6)
    hope: float = 2.0

    def init(self, problem):
        counts = jnp.ones((self.period, problem.arms), jnp.float32)
        return counts, self.hope * counts

    def select(self, state, t, key):
        counts, sums = state
        return jnp.argmax(sums[t % self.period] / counts[t % self.period])

    def update(self, state, t, arm, reward):
        cell = t % self.period, arm
        return state[0].at[cell].add(1), state[1].at[cell].add(reward)


class Leaning(pm.Policy):
    """Tries each of two arms once, then keeps to the better after adding `lean` to the second."""

    lean: float = 0.0

    def init(self, problem):
        return jnp.zeros(2, jnp.float32)

    def select(self, state, t, key):
        return jnp.where(t < 2, t, jnp.int32(state[1] + jnp.sum(self.lean) > state[0]))

    def update(self, state, t, arm, reward):
        return jnp.where(t < 2, state.at[arm].set(reward), state)


class Rising(pm.Bandit):
    slope: float = 0.002

    def mean(self, t):
        return jnp.array([0.5, self.slope * t])


class Flipping(pm.Bandit):
    """Repeats every two steps, and says so."""

    height: float = 0.8

    def mean(self, t):
        return jnp.where(t % 2 == jnp.arange(2), self.height, 0.2)

    def repeats_every(self):
        return 2


class Skewed(Flipping):
    def draw(self, key, t, arm):
        return self.mean(t)[arm] + self.sigma * (jax.random.exponential(key) - 1)
