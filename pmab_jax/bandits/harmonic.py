"""Arms whose means are sums of waves, with periods that need not be whole."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.bandits import stacking
from pmab_jax.core.arrays import floats, host_floats, ints
from pmab_jax.core.checks import NON_NEGATIVE, REAL, Constraint, Domain, is_traced
from pmab_jax.core.cycles import split_period, turns
from pmab_jax.core.noise import MEAN_LIMITS, limits_constraint
from pmab_jax.core.pytree import static
from pmab_jax.core.types import Number, Step, Values
from pmab_jax.protocols.bandit import Bandit, each_instance
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.precision import check_rounding

PERIOD = Domain("a number from 2 to 1e18", low=2, high=1e18, closed=True)
_PADDING = {"periods": 2.0, "amplitudes": 0.0, "phases": 0.0}


class HarmonicBandit(Bandit):
    """Arm k's mean is its level plus, for each wave, amplitude * cos(2 pi t / period + phase).

    Build one with `from_waves`. A leading axis on every leaf makes a batch: see `stack`.

    Args:
        sigma: the noise's standard deviation: a number, or [K].
        levels: [K] the arms' average means.
        periods: [K, waves] lengths in steps.
        amplitudes: [K, waves]. An arm with fewer waves has zeros.
        phases: [K, waves] in radians.
        period_rests: [K, waves], what float32 rounded off each period. With them a wave's angle is
            right to 0.001 at step 2 x 10^9.
        noise: as for `PeriodicBandit`. Default "gaussian".
    """

    levels: Values
    periods: Values
    amplitudes: Values
    phases: Values
    period_rests: Values
    noise: str = static("gaussian")

    _has_built_in_means: ClassVar[bool] = True
    _padding: ClassVar[dict[str, float]] = {**_PADDING, "period_rests": 0.0}  # for `stack`

    def __post_init__(self) -> None:
        self.check()

    @classmethod
    def from_waves(
        cls,
        levels: ArrayLike,
        waves: Iterable[Iterable[Sequence[Number]]],
        sigma: ArrayLike,
        noise: str = "gaussian",
    ) -> "HarmonicBandit":
        """Build a bandit from each arm's level and waves.

        Args:
            levels: [K] the arms' average means.
            waves: for each arm, a list of (period, amplitude, phase). A period is any number from 2
                up.
            sigma: the noise's standard deviation: a number, or [K].
            noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for
                `PeriodicBandit`. Default "gaussian".

        Returns:
            The bandit.

        Raises:
            ValueError: if the lists do not match, or a number is out of range.

        Example:
            >>> import pmab_jax as pm
            >>> bandit = pm.HarmonicBandit.from_waves([0.5, 0.6], [[(7.5, 0.25, 0.0)], []], 0.1)
            >>> bandit.mean(15 * 10**7).round(4).tolist()[0]
            0.75
        """
        try:
            rows = [[tuple(wave) for wave in arm] for arm in waves]
            most = max(1, *map(len, rows))
            padded = [row + [tuple(_PADDING.values())] * (most - len(row)) for row in rows]
            parts = [
                cast(ArrayLike, [[wave[i] for wave in row] for row in padded]) for i in range(3)
            ]
            means, amplitudes, phases = map(host_floats, (levels, parts[1], parts[2]))
            periods, rests = split_period(parts[0])
            is_whole = all(len(wave) == 3 for row in rows for wave in row) and periods.ndim == 2
        except (TypeError, ValueError, IndexError):
            is_whole = False
        if not is_whole or np.shape(means) != (len(rows),):
            raise ValueError(
                "Give a level and a list of (period, amplitude, phase) for each arm, such as "
                "levels=[0.5, 0.6] and waves=[[(7.5, 0.3, 0.0)], []]."
            )
        NON_NEGATIVE.check("sigma", sigma)
        _check_rounding(levels, amplitudes)
        return cls(host_floats(sigma), means, periods, amplitudes, phases, rests, noise)

    @classmethod
    def stack(cls, bandits: Sequence["HarmonicBandit"]) -> "HarmonicBandit":
        """Join instances into a batch.

        Args:
            bandits: a list of single instances.

        Returns:
            The batch.

        Raises:
            ValueError: if they differ in their number of arms or kind of noise.
        """
        return stacking.stack(bandits)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. New periods keep all their digits."""
        if "periods" in changes and "period_rests" not in changes:
            changes["periods"], changes["period_rests"] = split_period(changes["periods"])
        if "levels" in changes:
            _check_rounding(changes["levels"], changes.get("amplitudes", self.amplitudes))
        for name in changes.keys() & {"levels", "amplitudes", "phases"}:
            changes[name] = host_floats(changes[name])
        return super().replace(**changes)

    @property
    def arms(self) -> int:
        return self.levels.shape[-1]

    @property
    def instances(self) -> int | None:
        return self.levels.shape[0] if self.levels.ndim == 2 else None

    def mean(self, t: Step) -> Float[Array, " K"]:
        if self.instances is not None:
            return each_instance(self, lambda own: HarmonicBandit.mean(own, t))
        share = turns(ints(t), floats(self.periods), floats(self.period_rests))
        waves = jnp.cos(2 * math.pi * share + self.phases) * self.amplitudes
        return ordered_sum(waves.T) + self.levels

    def noise_kind(self) -> str:
        return self.noise

    def check(self, horizon: int | None = None) -> None:
        waves = (self.periods, self.amplitudes, self.phases, self.period_rests)
        shapes = {getattr(array, "shape", ()) for array in waves}
        expected = getattr(self.levels, "shape", ())
        if len(shapes) > 1 or len(expected) not in (1, 2) or shapes.pop()[:-1] != expected:
            raise ValueError(
                "periods, amplitudes and phases must each be [arms, waves], and levels [arms]: "
                "use HarmonicBandit.from_waves."
            )
        super().check(horizon)

    def _constraints(self) -> Iterator[Constraint]:
        yield PERIOD.constraint("Each period", self.periods)
        for name in ("levels", "amplitudes", "phases"):
            yield REAL.constraint(f"Each of the {name}", getattr(self, name))
        yield from super()._constraints()
        if self.noise in MEAN_LIMITS and (extremes := self._extremes()) is not None:
            yield limits_constraint(self.noise, extremes)

    def _extremes(self) -> np.ndarray | None:
        """Each arm's lowest and highest mean, where it has a single wave and that is known."""
        if (
            is_traced(self)
            or not declares(self, "_has_built_in_means")
            or self.periods.shape[-1] > 1
        ):
            return None
        return np.asarray(self.levels)[..., None] + np.asarray(self.amplitudes) * [-1, 1]

    def _means_to_check(self, horizon: int) -> Iterator[tuple[Values, int]]:
        is_plain = declares(self, "_has_built_in_means")
        if is_plain and (self.noise not in MEAN_LIMITS or self._extremes() is not None):
            angles = 2 * np.pi * np.arange(4) / np.asarray(self.periods)[..., None]
            waves = np.cos(angles + np.asarray(self.phases)[..., None])
            waves = (waves * np.asarray(self.amplitudes)[..., None]).sum(axis=-2)
            yield waves + np.asarray(self.levels)[..., None], 2**62
        yield from super()._means_to_check(horizon)

    def _natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        level = jnp.broadcast_to(floats(level), self.levels.shape[:-1])[..., None]
        angle = jnp.minimum(level[..., None] / jnp.maximum(jnp.abs(self.amplitudes), 1e-30), 1)
        return {
            "levels": level,
            "amplitudes": level[..., None],
            "phases": angle,
            # What shifts the wave by that angle at the horizon.
            "periods": angle * self.periods**2 / (2 * math.pi * horizon),
            "period_rests": None,
        }

    def _mean_range(self, horizon: int) -> tuple[float, float] | None:
        if (extremes := self._extremes()) is None:
            return super()._mean_range(horizon)
        return float(extremes.min()), float(extremes.max())


def _check_rounding(levels: ArrayLike, amplitudes: ArrayLike) -> None:
    """With no waves to speak of, the levels' gaps are all that there is."""
    if not is_traced((levels, amplitudes)) and np.ndim(levels):
        exact = np.asarray(levels, np.float64)
        if np.ptp(exact) > np.abs(np.asarray(amplitudes)).max():
            check_rounding(exact[..., None])
