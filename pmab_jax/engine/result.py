"""What a simulation returns."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import leading
from pmab_jax.core.intervals import Estimate
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.validity import nan_unless

CHECKPOINTS, MOST_CHECKPOINTS = 100, 10_000
Spacing = str | tuple[int, ...]  # "even", "log", or the steps
Reports = dict[str, Array]


class Result(Pytree):
    """The outcome of every run.

    Attributes:
        regret: [runs] the sum of the best mean less the pulled arm's mean, as in the paper's
            equation (1).
        reward: [runs] the sum of the rewards received, noise included.
        epochs: [C] the checkpoints, as counts of steps. The last is the horizon.
        curve: [runs, C] the regret after each of `epochs` steps.
        periods: [runs, K] the periods that the policy ended with; 1 if it ignores seasons.
        arms: [runs, T] every pull, with `record=True`; otherwise None.
        engine: "step" or "leap", whichever ran.
        pulls: [runs, K] how often each arm was pulled.
        reports: with `report=True`, the policy's statistics by name, each [runs, C, ...]; otherwise
            None.
        instances: the size of the batch of instances that was played, or None.
        metrics: with `metrics=`, each one's sum up to each checkpoint, [runs, C, ...]; otherwise
            None.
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
    metrics: dict[str, Float[Array, "runs C ..."]] | None = None

    def mean_regret(self) -> Estimate:
        """Average the regret over the runs.

        Returns:
            An `Estimate`. Over a batch, its error counts the spread between instances.
        """
        return Estimate.of(self.regret, self.instances)


class Outcome(NamedTuple):
    """What a batch's runs came to; in NumPy, once they are collected. Curves are padded."""

    reward: Float[Array, " W"]
    curve: Float[Array, "W C"]
    periods: Int[Array, "W K"]
    pulls: Int[Array, "W K"]
    arms: Int[Array, "W T"] | None = None
    reports: Reports | None = None
    metrics: Reports | None = None

    def nan_unless(self, valid: Bool[Array, " W"], inputs: PyTree = ()) -> "Outcome":
        """NaN, or 0 for whole numbers, in the runs that are not valid or met a NaN."""
        valid &= jnp.isfinite(self.curve[:, -1]) & ~jnp.isnan(self.reward)
        reward, curve, metrics = jax.tree.map(
            lambda x: nan_unless(leading(valid, x), x, inputs),
            (self.reward, self.curve, self.metrics),
        )
        return self._replace(
            reward=reward,
            curve=curve,
            metrics=metrics,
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


def as_spacing(given: str | ArrayLike | None, horizon: int) -> Spacing:
    """A user's `checkpoints=`."""
    if given is None or (isinstance(given, str) and given in ("even", "log")):
        return given or "even"
    steps = np.asarray(given)
    is_list = steps.ndim == 1 and steps.dtype.kind in "iuf" and len(steps) <= MOST_CHECKPOINTS
    if not (is_list and ((steps >= 1) & (steps <= horizon) & (steps == steps.round())).all()):
        raise ValueError(
            f'checkpoints must be "log", or a list of at most {MOST_CHECKPOINTS:,} whole numbers '
            f"of steps, from 1 to the horizon of {horizon:,}; got {given!r}."
        )
    return tuple(np.unique(steps).astype(int).tolist()) or (horizon,)


def checkpoints(horizon: int, spacing: Spacing = "even") -> np.ndarray:
    """They rise strictly, and end at the horizon."""
    count = min(CHECKPOINTS, horizon)
    numbers = np.arange(1, count + 1, dtype=np.int64)
    if spacing == "even":
        return (numbers * horizon // count).astype(np.int32)
    if spacing == "log":  # every step, until equal ratios are further apart than that
        ideal = np.geomspace(1, horizon, count).round()
        return np.maximum(numbers, ideal).astype(np.int32)
    return np.array([*(step for step in spacing if int(step) < horizon), horizon], np.int32)


def padded_checkpoints(horizon: int, spacing: Spacing = "even") -> np.ndarray:
    """Led by zeros to a multiple of 100, so that horizons and spacings share compiled programs."""
    epochs = checkpoints(horizon, spacing)
    return np.pad(
        epochs, (math.ceil(most_checkpoints(spacing) / CHECKPOINTS) * CHECKPOINTS - len(epochs), 0)
    )


def most_checkpoints(spacing: Spacing) -> int:
    """At any horizon."""
    return CHECKPOINTS if isinstance(spacing, str) else len(spacing) + 1
