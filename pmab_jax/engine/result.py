"""What a simulation returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from pmab_jax.core.pytree import Pytree, static

CHECKPOINTS = 100


class Result(Pytree):
    """The outcome of every run.

    Attributes:
        regret: pseudo-regret, the sum of the best mean less the pulled arm's mean.
        reward: the sum of the rewards received, noise included.
        epochs: up to 100 evenly spaced step counts, the last being the horizon.
        curve: the regret after each of `epochs` steps.
        periods: the periods that the policy ended with; 1 when it ignores seasons.
        arms: every pull, if `record=True`; otherwise None.
        engine: "step" or "leap", whichever ran.
    """

    regret: Float[Array, " runs"]
    reward: Float[Array, " runs"]
    epochs: Int[Array, " C"]
    curve: Float[Array, "runs C"]
    periods: Int[Array, "runs K"]
    arms: Int[Array, "runs T"] | None
    engine: str = static()


class Outcome(NamedTuple):
    """What an engine makes of one run, or of a chunk of them along a first axis."""

    reward: Any
    curve: Any
    periods: Any
    arms: Any


def checkpoints(horizon: int) -> Any:
    count = min(CHECKPOINTS, horizon)
    return (np.arange(1, count + 1, dtype=np.int64) * horizon // count).astype(np.int32)
