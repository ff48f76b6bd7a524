"""Arms whose mean rewards repeat, each with its own whole period."""

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, TypeGuard, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from pmab_jax.backends.hints import barrier
from pmab_jax.backends.programs import program
from pmab_jax.bandits import stacking
from pmab_jax.core import noise
from pmab_jax.core.arrays import (
    exact_floats,
    floats,
    host_floats,
    ints,
    iota,
    on_device,
    remainder,
    take,
)
from pmab_jax.core.checks import (
    MAX_PERIOD,
    NON_NEGATIVE,
    Constraint,
    Domain,
    array_module,
    is_traced,
    known,
)
from pmab_jax.core.pytree import Pytree, static, with_fields
from pmab_jax.core.types import Number, Step, Values
from pmab_jax.files.frames import is_frame, series_in_rows
from pmab_jax.protocols.bandit import (
    Bandit,
    each_instance,
    promised_periods,
    sampled_means,
    sampled_steps,
    table_constraints,
)
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.precision import check_rounding
from pmab_jax.protocols.true_periods import minimal_periods


class _Cycles(Pytree):
    """A parent that only puts `means` before `sigma` among the arguments."""

    means: Array


class PeriodicBandit(Bandit, _Cycles):
    """At step t, arm k has mean `means[k, t % periods[k]]`. Build one with `from_means`.

    A leading axis on every leaf makes a batch of instances: see `stack`.

    Args:
        means: [K, P], each cycle padded to the longest.
        sigma: the noise's standard deviation, or one for each arm.
        cycle_lengths: [K], the periods as floats, so that `jax.grad` accepts a whole bandit.
        noise: "gaussian", "uniform", "student" (4 degrees of freedom; "student-3" has 3),
            "bernoulli" or "poisson". The last two do not depend on sigma. Default "gaussian".
    """

    cycle_lengths: Values
    noise: str = static("gaussian")

    _has_built_in_means: ClassVar[bool] = True
    _padding: ClassVar[dict[str, float]] = {"means": 0.0}  # for `stack`

    def __post_init__(self) -> None:
        self.check()
        if self.means.dtype == np.float64 and not is_traced(self):
            check_rounding(self._table(np.asarray(self.means), sampled_steps(MAX_PERIOD)))

    @classmethod
    def from_means(
        cls, cycles: Iterable[ArrayLike], sigma: ArrayLike, noise: str = "gaussian"
    ) -> "PeriodicBandit":
        """Build a bandit from one cycle of means for each arm.

        Args:
            cycles: K lists of means, which may differ in length.
            sigma: the noise's standard deviation: a number, or [K].
            noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for
                `PeriodicBandit`. Default "gaussian".

        Returns:
            The bandit.

        Raises:
            ValueError: if a cycle is empty, or a number is out of range.

        Example:
            >>> import pmab_jax as pm
            >>> pm.PeriodicBandit.from_means([[0.1, 0.9], [0.5, 0.2, 0.8]], 0.1).periods.tolist()
            [2, 3]
        """
        if is_frame(cycles):
            cycles = series_in_rows(cast(ArrayLike, cycles), "cycles", gaps=False)
        try:
            rows = [exact_floats(cycle) for cycle in cycles]
        except (TypeError, ValueError):
            rows = []
        if not rows or any(row.ndim != 1 for row in rows):
            raise ValueError(
                "cycles must hold a list of mean rewards for each arm, such as [[0.1, 0.9], [0.5]]."
            )
        lengths = [len(row) for row in rows]
        if 0 in lengths:
            raise ValueError(f"The cycle of arm {lengths.index(0)} is empty: give it a mean.")
        NON_NEGATIVE.check("sigma", sigma)
        xp = array_module(rows)
        means = xp.stack([xp.pad(row, (0, max(lengths) - len(row))) for row in rows])
        exact = cls(means, on_device(sigma), host_floats(lengths), noise)
        return with_fields(exact, means=on_device(means))

    @classmethod
    def stack(cls, bandits: Sequence["PeriodicBandit"]) -> "PeriodicBandit":
        """Join instances into a batch. Their means, sigmas and periods may differ.

        Args:
            bandits: a list of single instances.

        Returns:
            The batch.

        Raises:
            ValueError: if they differ in their number of arms or kind of noise.
        """
        return stacking.stack(bandits)

    @property
    def arms(self) -> int:
        return self.means.shape[-2]

    @property
    def instances(self) -> int | None:
        """The size of the batch; None for a single instance."""
        return self.means.shape[0] if self.means.ndim == 3 else None

    @property
    def periods(self) -> Int[Array, "*instances K"]:
        """[K] the cycles' lengths, as integers."""
        return cast(Array, self.cycle_lengths.round().astype(np.int32))

    @property
    def longest(self) -> int:
        """P, the length to which the cycles are padded."""
        return self.means.shape[-1]

    def mean(self, t: Step) -> Float[Array, " K"]:
        if self.instances is not None:
            return each_instance(self, lambda own: PeriodicBandit.mean(own, t))
        starts = np.arange(0, self.means.size, self.longest, dtype=np.int32)
        cells = barrier(remainder(ints(t), ints(self.periods)) + starts)
        # Without this barrier, XLA would divide each cell into an arm and a phase again.
        return take(lax.optimization_barrier(floats(self.means).ravel()), cells)

    def repeats_every(self) -> Int[Array, "*instances K"]:
        return self.periods

    def noise_kind(self) -> str:
        return self.noise

    def minimal_periods(self) -> Int[Array, "*instances K"]:
        """Find the shortest repeats: the cycle [1, 0, 1, 0] has length 4 but period 2.

        Returns:
            [K] periods, or [instances, K].
        """
        return true_periods(self)

    def check(self, horizon: int | None = None) -> None:
        """Raise a ValueError for whatever is known to be wrong. Any horizon is playable."""
        shape: tuple[int, ...] = getattr(self.means, "shape", ())
        if len(shape) not in (2, 3) or np.shape(self.cycle_lengths) != shape[:-1]:
            raise ValueError("means must be [arms, longest period]: use PeriodicBandit.from_means.")
        if shape[-1] > MAX_PERIOD:
            raise ValueError(f"A period is at most {MAX_PERIOD:,}; for more use a ReplayBandit.")
        super().check(horizon)

    def _constraints(self) -> Iterator[Constraint]:
        means, lengths = known(self.means), known(self.cycle_lengths)
        yield (
            Domain("", 1, self.longest, closed=True, whole=True).contains(lengths),
            lambda: (
                f"cycle_lengths must be whole numbers from 1 to {self.longest}, the length of "
                "a row of means. For periods that are not whole, use a HarmonicBandit."
            ),
        )
        is_finite = array_module(means).abs(means) <= np.finfo(np.float32).max
        yield (
            is_finite,
            lambda: "The mean of arm {} at phase {} is NaN or infinite: fix it.".format(
                *np.argwhere(~is_finite)[0][-2:]
            ),
        )
        yield from super()._constraints()
        if has_own_table(self):
            yield from table_constraints(self, self._used_means())

    def _used_means(self) -> Values:
        """With each arm's first mean in place of its padding."""
        means, lengths = known(self.means), known(self.cycle_lengths)
        phases = np.arange(self.longest, dtype=np.float32).reshape((1,) * lengths.ndim + (-1,))
        return array_module(self).where(phases < lengths[..., None], means, means[..., :1])

    def _table(self, means: np.ndarray, steps: np.ndarray) -> np.ndarray:
        phases = steps % np.asarray(self.periods)[..., None]
        return np.take_along_axis(means, phases, axis=-1)

    def _means_to_check(self, horizon: int) -> Iterator[tuple[Values, int]]:
        if not has_own_table(self):
            yield from super()._means_to_check(horizon)
            return
        for steps in (np.arange(4), np.append(np.arange(self.longest), sampled_steps(horizon))):
            yield self._table(np.asarray(self.means), steps), horizon

    def _mean_range(self, horizon: int) -> tuple[float, float] | None:
        if is_traced(self) or not has_own_table(self):
            return super()._mean_range(horizon)
        return float(self._used_means().min()), float(self._used_means().max())

    def _natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        is_used = (
            floats(iota(self.longest)).reshape((1,) * (self.means.ndim - 1) + (-1,))
            < self.cycle_lengths[..., None]
        )
        level = jnp.broadcast_to(level, self.means.shape[:-2])[..., None, None]
        # Half, since all the means move at once and a gap takes two moves.
        unit = noise.step_unit(self.noise, floats(self.means), level) / 2
        return {"means": jnp.where(is_used, unit, 0), "cycle_lengths": None}


def has_own_table(bandit: Bandit) -> TypeGuard[PeriodicBandit]:
    """Whether its means are just what a `PeriodicBandit`'s table says."""
    return isinstance(bandit, PeriodicBandit) and declares(bandit, "_has_built_in_means")


def as_periodic(bandit: Bandit, purpose: str) -> PeriodicBandit:
    """The cycles of any bandit that promises to repeat. `purpose` says what needs them."""
    if has_own_table(bandit):
        return bandit
    periods = promised_periods(bandit) if isinstance(bandit, Bandit) else None
    if periods is None or is_traced(periods) or np.max(periods) > MAX_PERIOD:
        raise ValueError(
            f"{purpose} needs true periods: use a PeriodicBandit, or a bandit whose "
            f"repeats_every gives fixed periods of at most {MAX_PERIOD:,}."
        )
    means = sampled_means(bandit, np.arange(np.max(periods), dtype=np.int32))
    lengths = np.broadcast_to(periods, means.shape[:-1])
    return PeriodicBandit(on_device(means), bandit.sigma, host_floats(lengths), bandit.noise_kind())


def true_periods(bandit: Bandit, purpose: str = "minimal_periods") -> Int[Array, "*instances K"]:
    """Each arm's shortest repeat."""
    cycles = as_periodic(bandit, purpose)
    return _minimal_periods(cycles.means, cycles.periods, cycles is bandit)


_minimal_periods = program(static=0)(minimal_periods)
