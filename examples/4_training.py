"""
Training a policy by gradient
=============================

A policy's fields may be the weights of a network. We train one with optax, and then play it in a
loop of our own, with no simulator at all. The same kind of loop then tunes the paper's H and g.
"""

# %%
# The policy
# ----------
# A ``SampledPolicy`` gives each arm's probability, so its regret has an unbiased gradient. This one
# scores each arm from its mean and its uncertainty at the present phase and the two beside it.

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import pmab_jax as pm
from pmab_jax.protocols import Problem

PERIOD, ARMS, HORIZON, SIGMA = 8, 4, 200, 0.3
Weights = tuple[jax.Array, jax.Array]


class Network(pm.SampledPolicy):
    weights: Weights

    def init(self, problem: Problem) -> jax.Array:
        return jnp.zeros((2, PERIOD, problem.arms))  # counts and sums

    def probabilities(self, state: jax.Array, t: jax.Array) -> jax.Array:
        counts, sums = state[:, (t + jnp.array([0, 1, -1])) % PERIOD]
        features = jnp.concatenate([4 * sums / (counts + 1), 2 / jnp.sqrt(counts + 1) - 1]).T
        return jax.nn.softmax(10 * jnp.tanh(features @ self.weights[0]) @ self.weights[1])

    def update(
        self, state: jax.Array, t: jax.Array, arm: jax.Array, reward: jax.Array
    ) -> jax.Array:
        return state.at[:, t % PERIOD, arm].add(jnp.stack([1.0, reward - 0.5]))


# %%
# Training
# --------
# ``expected_regret`` is an ordinary differentiable function. Each step draws fresh instances, so
# the network cannot learn any of them by heart. ``pm.tune`` would run this loop for you.


def family(key: jax.Array, instances: int) -> pm.PeriodicBandit:
    return pm.families.sinusoids(key, (PERIOD,) * ARMS, SIGMA, instances=instances)


def loss(weights: Weights, key: jax.Array) -> jax.Array:
    for_bandits, for_noise = jax.random.split(key)
    return pm.expected_regret(for_noise, family(for_bandits, 32), Network(weights), HORIZON, 128)


optimizer = optax.adam(0.02)


@jax.jit
def train(weights: Weights, moments: optax.OptState, key: jax.Array) -> tuple:
    regret, gradient = jax.value_and_grad(loss)(weights, key)
    changes, moments = optimizer.update(gradient, moments)
    return optax.apply_updates(weights, changes), moments, regret


weights = (jax.random.normal(jax.random.key(0), (6, 16)) / 3, jnp.zeros(16))
moments, history = optimizer.init(weights), []
for key in jax.random.split(jax.random.key(1), 80):
    weights, moments, regret = train(weights, moments, key)
    history.append(regret)

_, ax = plt.subplots(layout="constrained")
ax.plot(history)
labels = ax.set(xlabel="training step", ylabel="mean regret")

# %%
# Judging it
# ----------
# The test uses instances that training never saw. The rival is told the period too, but it learns
# each phase apart.

network, key = Network(weights), jax.random.key(2)
rivals = {"network": network, "PhaseThompson": pm.PhaseThompson((PERIOD,) * ARMS)}
print(pm.compare(key, family(key, 256), rivals, HORIZON, 256)[["regret", "ci95", "worst"]])

# %%
# A loop of your own
# ------------------
# A policy is three pure functions, so you can drive it from any loop. Here the rewards come from
# NumPy, but they could come from anywhere.

means = 0.5 + 0.3 * np.cos(
    2 * np.pi * (np.arange(PERIOD)[:, None] / PERIOD - np.arange(ARMS) / ARMS)
)
random = np.random.default_rng(0)
select, update = jax.jit(network.select), jax.jit(network.update)

state, pulls = network.init(Problem(ARMS, HORIZON, jnp.float32(SIGMA))), []
for t in range(HORIZON):
    arm = select(state, t, jax.random.fold_in(key, t))
    state = update(state, t, arm, random.normal(means[t % PERIOD, arm], SIGMA))
    pulls.append(int(arm))

steps = np.arange(HORIZON)
_, ax = plt.subplots(layout="constrained")
ax.plot(np.cumsum(means.max(axis=1)[steps % PERIOD] - means[steps % PERIOD, pulls]))
ax.set(xlabel="step", ylabel="regret so far", title="One run in a loop of our own")
plt.show()

# %%
# Descent in H and g
# ------------------
# The paper's policy draws nothing, so its gradient comes from differences. g is a whole number, but
# ``expected_regret`` interpolates, and the optimizer may treat it as a real one.

bandits = pm.families.sinusoids(key, (2, 3, 4), sigma=0.5, instances=256)


def log_regret(logs: jax.Array, key: jax.Array) -> jax.Array:
    H, g = jnp.exp(logs)
    policy = pm.TwoStage(n=200, g=g, H=H, max_period=6)
    return jnp.log(pm.expected_regret(key, bandits, policy, 10**5, 256))


descend, adam = jax.jit(jax.value_and_grad(log_regret)), optax.adam(0.05)
logs = jnp.log(jnp.array([1.0, 20.0]))
moments = adam.init(logs)
for number, step_key in enumerate(jax.random.split(key, 21)):
    value, gradient = descend(logs, step_key)
    if number % 5 == 0:
        H, g = np.exp(logs)
        print(f"H = {H:.2f}, g = {g:.1f}: regret {np.exp(value):,.0f}")
    changes, moments = adam.update(gradient, moments)
    logs = optax.apply_updates(logs, changes)
