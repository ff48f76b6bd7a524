"""How much better or worse than expected each run did, from each checkpoint on."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import floats
from pmab_jax.engine.result import Outcome
from pmab_jax.gradients.loss import Objective

# For the steps up to each checkpoint: the weights of their log chances, and of their own regrets.
Weights = Float[Array, "C 2 W"]


def step_weights(
    objective: Objective, outcome: Outcome, groups: int, instances: int, expected: Array | None
) -> Float[Array, "groups C 2 W"]:
    """The `Weights` of each of some equal groups of consecutive runs.

    Where choices are scored, `expected` has the curves with each step averaged over its choice,
    and the second half of a group are the twins of the first. Where rewards are, it is None.
    """
    values, pull_back = jax.vjp(
        lambda x: objective(outcome._replace(curve=x)), floats(outcome.curve)
    )
    [slopes] = pull_back(jnp.ones_like(values))
    return _weights(groups, instances, values, slopes, outcome.curve, expected)


@program(static=2)
def _weights(
    groups: int, instances: int, values: Array, slopes: Array, curves: Array, expected: Array | None
) -> Array:
    """No run's baseline depends on what it drew, so none biases the gradient."""

    def twins(x: Float[Array, "rows W"]) -> Array:
        return x.reshape(len(x), groups, 2, -1)[:, :, ::-1].reshape(x.shape)

    def of_others(x: Float[Array, "rows W"]) -> Array:
        if expected is not None:
            return (x.sum(axis=1, keepdims=True) - x - twins(x)) / max(len(values) - 2, 1)
        alike = x.reshape(len(x), -1, instances if instances < len(values) else 1)
        rest = alike.sum(axis=1, keepdims=True) - alike
        return rest.reshape(x.shape) / max(alike.shape[1] - 1, 1)

    def excess(x: Float[Array, "rows W"]) -> Array:
        x -= of_others(x)
        if expected is None:
            return x
        # A control variate: the twin's excess, times the slope of a run's regret on its twin's.
        own = expected[None, :, -1] - expected[:, -1].mean()
        spread, together = (of_others(own * y) - of_others(own) ** 2 for y in (own, twins(own)))
        # A spread below this is rounding, which must not decide the slope.
        rounding = 1e-4 * (own**2).mean() + 1e-10 * (expected[:, -1] ** 2).mean() + 1e-30
        return x - jnp.clip(together / jnp.maximum(spread, rounding), 0, 1) * twins(x)

    # What the objective typically gains by a unit of regret at each time. By that rate, a step is
    # not held to account for earlier regret, nor for the luck of single choices.
    own_rates = lax.cumsum(slopes.T, reverse=True)
    rates = of_others(own_rates)
    met, due = (
        rates * excess(jnp.diff(x.T, axis=0, prepend=0))
        for x in (curves, curves if expected is None else expected)
    )
    advantages = excess(values[None]) - met.sum(axis=0)[None] + lax.cumsum(due, reverse=True)
    weights = jnp.stack([advantages, own_rates if expected is None else rates], axis=1)
    return jnp.stack(jnp.split(weights, groups, axis=-1))
