"""A small network, trained through the simulator, against policies that are told the periods."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

import pmab_jax as pm
from experiments.common import Report, key, new_axes, with_error
from pmab_jax.protocols.problem import Problem

PERIOD, ARMS, SIGMA = 8, 4, 0.3
LAGS = np.array([0, 1, -1, PERIOD // 2])  # the present phase, its neighbours and its opposite


class PhaseNetwork(pm.SampledPolicy):
    """One network scores every arm, from that arm's mean and its error at a few phases."""

    weights: PyTree

    def init(self, problem: Problem) -> PyTree:
        return jnp.zeros((2, PERIOD, problem.arms), jnp.float32), jnp.float32(problem.horizon)

    def probabilities(self, state: PyTree, t: jax.Array) -> jax.Array:
        counts, sums = state[0][:, (t + LAGS) % PERIOD]
        elapsed = jnp.full((1, counts.shape[1]), t) / state[1]
        x = jnp.concatenate([4 * sums / (counts + 1), 2 / jnp.sqrt(counts + 1) - 1, elapsed]).T
        for matrix, bias in self.weights[:-1]:
            x = jnp.tanh(x @ matrix + bias[None])
        return jax.nn.softmax(10 * x @ self.weights[-1])

    def update(self, state: PyTree, t: jax.Array, arm: jax.Array, reward: jax.Array) -> PyTree:
        return state[0].at[:, t % PERIOD, arm].add(jnp.stack([1.0, reward - 0.5])), state[1]


def first_weights(seed: jax.Array, hidden: int) -> PyTree:
    first, second = jax.random.split(seed)
    sizes = ((first, 2 * len(LAGS) + 1), (second, hidden))
    layers = [(jax.random.normal(k, (n, hidden)) / n**0.5, jnp.zeros(hidden)) for k, n in sizes]
    return [*layers, jnp.zeros(hidden)]


def network(report: Report) -> None:
    periods, horizon = (PERIOD,) * ARMS, report.size(400, 20)
    batch, fresh = report.size((128, 2048), (8, 8))

    def family(seed: jax.Array, instances: int = batch) -> pm.PeriodicBandit:
        return pm.families.sinusoids(seed, periods, SIGMA, instances=instances)

    start, untrained = time.perf_counter(), PhaseNetwork(first_weights(key(), 16))
    trained = pm.tune(
        key(1), family, untrained, horizon, "weights", steps=report.size(250, 1), runs=batch
    ).policy
    report.say(f"Trained in {time.perf_counter() - start:.0f} s.")
    tests = {
        "fresh sinusoids": family(key(2), fresh),
        "uniform phases, not trained on": pm.families.uniform_phases(
            key(2), periods, SIGMA, instances=fresh
        ),
    }
    axes, columns = new_axes(1, 2), []
    for ax, (name, bandit) in zip(axes, tests.items(), strict=True):
        # The rival is tuned on the very instances that it is judged on.
        widths = pm.sweep(
            bandit,
            pm.PhaseUCB(periods),
            horizon,
            fresh,
            {"exploration": np.geomspace(0.02, 4, 24)},
            seed=3,
        )
        best = float(widths.regret.mean("run").idxmin())
        policies = {
            "the network": trained,
            "PhaseUCB, best exploration": pm.PhaseUCB(periods, best),
            "PhaseThompson, N(0.5, 0.25^2) prior": pm.PhaseThompson(periods, 0.5, 0.25),
            "PhaseThompson, flat prior": pm.PhaseThompson(periods),
        }
        results = {
            label: pm.simulate(key(3), bandit, policy, horizon, fresh)
            for label, policy in policies.items()
        }
        pm.plots.regret_curves(results, ax).set_title(name)
        columns += [
            [with_error(x.regret) for x in results.values()],
            [float(np.quantile(x.regret, 0.99)) for x in results.values()],
        ]
    report.save("network", axes)
    report.table(
        ["policy", *(x for name in tests for x in (name, "its 99th percentile"))],
        zip(policies, *columns, strict=True),
    )
