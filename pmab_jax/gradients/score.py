"""Gradients by the score function, for policies that know their chances of each arm."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import floats, iota, pick
from pmab_jax.engine.lanes import broadcasts, step_lanes
from pmab_jax.policies.base import Policy, Problem, SampledPolicy


class _Scored(Policy):
    """Plays as `inner` does, and adds up the log chances of its pulls."""

    inner: SampledPolicy

    def init(self, problem: Problem) -> tuple[Any, Array]:
        return self.inner.init(problem), floats(0)

    def select(self, state: Any, t: Array, key: Array) -> Array:
        return self.inner.select(state[0], t, key)

    def update(self, state: Any, t: Array, arm: Array, reward: Array) -> tuple[Any, Array]:
        chance = jnp.maximum(pick(self.inner.probabilities(state[0], t), arm), 1e-30)
        return self.inner.update(state[0], t, arm, reward), state[1] + floats(jnp.log(chance))


class _ScoredTogether(_Scored):
    broadcasts_over_runs: ClassVar[bool] = True


@functools.partial(jax.jit, static_argnames=("horizon", "runs", "wanted"))
def score_slopes(
    key: Array, bandit: Bandit, policy: Policy, horizon: int, runs: int, wanted: tuple[int, ...]
) -> list[Array]:
    """Unbiased [runs, *shape] gradients in the policy's leaves numbered `wanted`.

    The regret between two checkpoints, less the other runs' mean, multiplies the score so far.
    Forward differentiation carries the score along, so memory does not grow with the horizon.
    """
    leaves, structure = jax.tree.flatten(policy)

    def log_chances(chosen: list[Array]) -> tuple[Array, Array]:
        changed = dict(zip(wanted, chosen, strict=True))
        inner = jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        scored = (_ScoredTogether if broadcasts(inner) else _Scored)(inner)
        outcome, logs = step_lanes(key, iota(runs), bandit, scored, horizon, probe=lambda s: s[1])
        return logs, outcome.curve

    scores, curve = jax.jacfwd(log_chances, has_aux=True)([floats(leaves[i]) for i in wanted])
    regrets = jnp.diff(curve, axis=1, prepend=0.0)
    if runs > 1:
        regrets = (regrets - regrets.mean(axis=0, keepdims=True)) * (runs / (runs - 1))
    return [jnp.einsum("rc,cr...->r...", regrets, score, precision="highest") for score in scores]
