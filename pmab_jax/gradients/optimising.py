"""One step of any optax optimizer, on a gradient that cost a simulation."""

import functools

import jax
import jax.numpy as jnp

from pmab_jax.core.types import Number, Optimizer, Tree


def take_step(
    optimizer: Optimizer,
    state: Tree,
    point: Tree,
    value: Number,
    slope: Tree,
    reach: float,
) -> tuple[Tree, Tree]:
    """The next point and the optimizer's next state.

    An optimizer with a line search, such as `optax.lbfgs()`, probes a parabola whose minimum lies
    within `reach` of the point, in place of further simulations.
    """
    extras = {"value": jnp.float32(value), "grad": slope}
    model = functools.partial(_parabola, point, extras["value"], slope, reach)
    import optax

    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(slope, state, point, value_fn=model, **extras)
    return optax.apply_updates(point, jax.tree.map(jnp.nan_to_num, updates)), state


def _parabola(centre: Tree, value: Number, slope: Tree, reach: float, point: Tree) -> jax.Array:
    steps, slopes = (
        jax.tree.leaves(jax.tree.map(jnp.subtract, point, centre)),
        jax.tree.leaves(slope),
    )
    steepest = jnp.stack([jnp.abs(x).max() for x in slopes]).max() + 1e-6
    return jnp.asarray(value) + sum(
        (x * (g + x * steepest / reach)).sum() for x, g in zip(steps, slopes, strict=True)
    )
