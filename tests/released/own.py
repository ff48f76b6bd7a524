"""A user's policy, as it was when the samples in tests/stored were made with it."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import pmab_jax as pm

BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.1)


def identity(scores):
    return scores


class Tabled(pm.Policy):
    """Plays by a table of weights, plus what each arm has paid."""

    params: dict
    link: object = dataclasses.field(default=identity, metadata={"static": True})
    rate: float = 0.0

    def init(self, problem):
        return jnp.zeros(problem.arms, jnp.float32)

    def select(self, state, t, key):
        table = jnp.asarray(self.params["w"])
        return jnp.argmax(self.link(table[t % len(table)]) + self.rate * state)

    def update(self, state, t, arm, reward):
        return state.at[arm].add(reward)


def weights(rows):
    return {"w": np.resize(np.eye(2, dtype=np.float32), (rows, 2))}
