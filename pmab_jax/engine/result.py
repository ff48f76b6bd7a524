"""What a simulation returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from pmab_jax.core.intervals import Estimate
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.validity import nan_unless

CHECKPOINTS = 100
Reports = dict[str, Array]


class Result(Pytree):
    """The outcome of every run.

    Attributes:
        regret: [runs] the sum of the best mean less the pulled arm's mean, as in the paper's
            equation (1).
        reward: [runs] the sum of the rewards received, noise included.
        epochs: [C] up to 100 evenly spaced step counts, the last being the horizon.
        curve: [runs, C] the regret after each of `epochs` steps.
        periods: [runs, K] the periods that the policy ended with; 1 if it ignores seasons.
        arms: [runs, T] every pull, with `record=True`; otherwise None.
        engine: "step" or "leap", whichever ran.
        pulls: [runs, K] how often each arm was pulled.
        reports: with `report=True`, the policy's statistics by name, each [runs, C, ...]; otherwise
            None.
        instances: the size of the batch of instances that was played, or None.
    """

    regret: Float[Array, " runs"]
    reward: Float[Array, " runs"]
    epochs: Int[Array, " C"]
    curve: Float[Array, "runs C"]
    periods: Int[Array, "runs K"]
    arms: Int[Array, "runs T"] | None
    engine: str = static()
    pulls: Int[Array, "runs K"] = None  # type: ignore[assignment]
    reports: dict[str, Float[Array, "runs C ..."]] | None = None
    instances: int | None = static(None)

    def mean_regret(self) -> Estimate:
        """Average the regret over the runs.

        Returns:
            An `Estimate`. Over a batch, its error counts the spread between instances.
        """
        return Estimate.of(self.regret, self.instances)


class Outcome(NamedTuple):
    """What a batch's runs came to; in NumPy, once they are collected. Curves have 100 points."""

    reward: Float[Array, " W"]
    curve: Float[Array, "W C"]
    periods: Int[Array, "W K"]
    pulls: Int[Array, "W K"]
    arms: Int[Array, "W T"] | None = None
    reports: Reports | None = None

    def nan_unless(self, valid: Bool[Array, " W"], inputs: PyTree = ()) -> "Outcome":
        """NaN, or 0 for whole numbers, in the runs that are not valid or met a NaN."""
        valid &= jnp.isfinite(self.curve[:, -1]) & ~jnp.isnan(self.reward)
        return self._replace(
            reward=nan_unless(valid, self.reward, inputs),
            curve=nan_unless(valid[:, None], self.curve, inputs),
            periods=jnp.where(valid[:, None], self.periods, 0),
            pulls=jnp.where(valid[:, None], self.pulls, 0),
        )


class Distinct(NamedTuple):
    """Outcomes that many rows share, each held once. `which` has each row's place among them."""

    outcomes: Outcome
    which: np.ndarray

    def by_row(self) -> Outcome:
        if np.array_equal(self.which, np.arange(len(self.outcomes.reward))):
            return self.outcomes
        return jax.tree.map(lambda table: table.take(self.which, axis=0), self.outcomes)


def checkpoints(horizon: int) -> np.ndarray:
    count = min(CHECKPOINTS, horizon)
    return (np.arange(1, count + 1, dtype=np.int64) * horizon // count).astype(np.int32)


def padded_checkpoints(horizon: int) -> np.ndarray:
    """Always 100 of them, led by zeros, so that every horizon fits one compiled program."""
    epochs = np.zeros(CHECKPOINTS, np.int32)
    epochs[-min(CHECKPOINTS, horizon) :] = checkpoints(horizon)
    return epochs
