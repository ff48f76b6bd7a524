"""What each estimator of a gradient costs, in simulations of the same runs."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

import pmab_jax as pm
from experiments.benchmarks.timing import MORE_ROUNDS, rates
from experiments.common import Report, key
from experiments.network import PERIOD, PhaseNetwork, first_weights

HORIZON = 200


class Greedy(PhaseNetwork):
    def select(self, state: PyTree, t: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.argmax(self.probabilities(state, t))


def gradients(report: Report) -> None:
    bandit = pm.families.sinusoids(key(), (PERIOD,) * 4, 0.3)
    table = np.random.default_rng(0).random((HORIZON, 4), np.float32)

    def network(
        hidden: int, cls: type = PhaseNetwork
    ) -> tuple[PyTree, Callable[[PyTree], tuple[pm.Bandit, pm.Policy]]]:
        return lambda weights: (bandit, cls(weights)), first_weights(key(), hidden)

    cases = {
        "score function, one parameter": (
            lambda x: (bandit, pm.PhaseSoftmax((PERIOD,) * 4, x)),
            1.0,
            8192,
        ),
        "score function, 4,000 weights": (*network(58), 256),
        "score function, 100,000 weights": (*network(311), 64),
        "differences, one parameter": (lambda x: (bandit, pm.UCB(x)), 2.0, 8192),
        "random directions, 400 weights": (*network(15, Greedy), 256),
        "random directions, 4,000 weights": (*network(58, Greedy), 256),
        "likelihood ratio, a cycle's means": (
            lambda x: (bandit.replace(means=x), pm.UCB()),
            bandit.means,
            8192,
        ),
        "likelihood ratio, a table of 800 means": (
            lambda x: (pm.ReplayBandit.from_means(x, 0.3), pm.UCB()),
            table,
            8192,
        ),
    }
    rows = []
    for name, (build, point, runs) in cases.items():

        def regret(
            point: PyTree,
            build: Callable[[PyTree], tuple[pm.Bandit, pm.Policy]] = build,
            runs: int = runs,
        ) -> jax.Array:
            environment, policy = build(point)
            return pm.expected_regret(key(), environment, policy, HORIZON, runs)

        calls = (jax.jit(regret), jax.jit(jax.grad(regret)))
        rivals = ((functools.partial(call, point), 1) for call in calls)
        value, slope = rates(*rivals, rounds=MORE_ROUNDS)
        rows.append(
            (name, f"{sum(np.size(x) for x in jax.tree.leaves(point)):,}", runs, value / slope)
        )
    report.table(["jit(grad) of expected_regret", "numbers", "runs", "simulations"], rows)
