"""Steps of any optax optimizer, on a loss and a gradient that cost simulations."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from pmab_jax.core.types import Number, Optimizer


def check_optimizer(optimizer: Optimizer, point: PyTree) -> None:
    """Raise a ValueError if it needs anything but the parameters, the loss and the gradient."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be like optax.adam(0.01); got {optimizer!r}.")
    try:
        jax.eval_shape(lambda x: take_step(optimizer, optimizer.init(x), x, 1.0, x), point)
    except (TypeError, ValueError, AttributeError, AssertionError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"This optimizer cannot work from the parameters, the loss and its gradient ({cause}): "
            "use one that can, such as optax.adam, or one with no line search."
        ) from None


# optax mixes its integer counters with floats, which strict promotion forbids.
@jax.numpy_dtype_promotion("standard")
def take_step(
    optimizer: Optimizer, state: PyTree, point: PyTree, loss: Number, slope: PyTree
) -> tuple[PyTree, PyTree]:
    """The next point and the optimizer's next state, given the loss and its slope at `point`."""
    import optax

    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(slope, state, point, value=jnp.float32(loss), grad=slope)
    return optax.apply_updates(point, jax.tree.map(jnp.nan_to_num, updates)), state
