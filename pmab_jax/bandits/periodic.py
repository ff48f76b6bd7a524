"""Arms whose mean rewards repeat, each with its own whole period."""

from collections.abc import Iterable, Sequence
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from pmab_jax.bandits import stacking
from pmab_jax.core import noise
from pmab_jax.core.arrays import floats, host_floats, ints, iota, on_device, remainder, take
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, array_module, is_traced
from pmab_jax.core.kernels import materialised
from pmab_jax.core.programs import program
from pmab_jax.core.pytree import Pytree, overrides, static
from pmab_jax.core.types import Number, Step, Values
from pmab_jax.files.frames import is_frame, series_in_rows
from pmab_jax.protocols.bandit import Bandit, promised_periods, sampled_means

MANY_STEPS = 1024  # from which a CPU does better to vectorise along the steps than along the runs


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

    def __post_init__(self) -> None:
        self.check()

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
            >>> PeriodicBandit.from_means([[0.1, 0.9], [0.5, 0.2, 0.8]], sigma=0.1).periods.tolist()
            [2, 3]
        """
        if is_frame(cycles):
            cycles = series_in_rows(cast(ArrayLike, cycles), "cycles", gaps=False)
        try:
            rows = [host_floats(cycle) for cycle in cycles]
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
        return cls(on_device(means), on_device(sigma), host_floats(lengths), noise)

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
        batch = stacking.stack(bandits, {"means": 0, "cycle_lengths": 1})
        return batch.replace(means=on_device(batch.means))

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
        return self._look_up(ints(t))

    def means_at(self, steps: Int[Array, " W"]) -> Float[Array, "K W"]:
        is_long_row = np.ndim(steps) == 1 and len(steps) >= MANY_STEPS
        if is_long_row and not overrides(self, PeriodicBandit, "mean"):
            return self._look_up(ints(steps)[None])
        return super().means_at(steps)

    def _look_up(self, steps: Array) -> Array:
        """Each arm's mean at one step, or at a row of them."""
        shape = (-1, 1) if steps.ndim else (-1,)
        starts = np.arange(0, self.means.size, self.longest, dtype=np.int32).reshape(shape)
        # Merged into the lookup, the phases would not be vectorised.
        cells = materialised(remainder(steps, ints(self.periods).reshape(shape)) + starts)
        # Without the barrier, XLA would divide each cell into an arm and a phase again.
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
        if not is_traced(self.cycle_lengths) and not self._lengths_fit(
            np.asarray(self.cycle_lengths)
        ):
            raise ValueError(
                f"cycle_lengths must be whole numbers from 1 to {shape[-1]}, the length of a row "
                "of means. For periods that are not whole, use a HarmonicBandit."
            )
        if not is_traced(self.means) and not np.isfinite(means := np.asarray(self.means)).all():
            arm, phase = np.argwhere(~np.isfinite(means))[0][-2:]
            raise ValueError(f"The mean of arm {arm} at phase {phase} is NaN or infinite: fix it.")
        super().check(horizon)

    def is_valid(self) -> Array:
        means_fit = noise.allows(self.noise, floats(self.means)).all()
        return super().is_valid() & means_fit & self._lengths_fit(self.cycle_lengths)

    def mean_range(self, horizon: int) -> tuple[float, float] | None:
        if is_traced(self.means) or is_traced(self.cycle_lengths) or not has_own_table(self):
            return super().mean_range(horizon)
        used = np.asarray(self.means)[
            np.arange(self.longest) < np.asarray(self.cycle_lengths)[..., None]
        ]
        return float(used.min()), float(used.max())

    def natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        is_used = (
            floats(iota(self.longest)).reshape((1,) * (self.means.ndim - 1) + (-1,))
            < self.cycle_lengths[..., None]
        )
        level = jnp.broadcast_to(level, self.means.shape[:-2])[..., None, None]
        # Half, since all the means move at once and a gap takes two moves.
        unit = noise.step_unit(self.noise, floats(self.means), level) / 2
        return {"means": jnp.where(is_used, unit, 0), "cycle_lengths": None}

    def _lengths_fit(self, lengths: Values) -> np.bool_ | Array:
        return ((lengths >= 1) & (lengths <= self.longest) & (lengths == lengths.round())).all()


def has_own_table(bandit: Bandit) -> TypeGuard[PeriodicBandit]:
    """Whether its means are just what a `PeriodicBandit`'s table says."""
    is_periodic = isinstance(bandit, PeriodicBandit)
    return is_periodic and not overrides(bandit, PeriodicBandit, "mean", "means_at")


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
    with jax.ensure_compile_time_eval():
        means = sampled_means(bandit, np.arange(np.max(periods), dtype=np.int32))
    lengths = np.broadcast_to(periods, means.shape[:-1])
    return PeriodicBandit(means, bandit.sigma, host_floats(lengths), bandit.noise_kind())


def true_periods(bandit: Bandit, purpose: str = "minimal_periods") -> Int[Array, "*instances K"]:
    """Each arm's shortest repeat."""
    cycles = as_periodic(bandit, purpose)
    # Computed means differ by rounding from one cycle to the next; a table's do not.
    return _minimal_periods(
        jax.lax.stop_gradient(cycles.means), cycles.periods, 0.0 if cycles is bandit else 1e-5
    )


@program(static=0)
def _minimal_periods(means: Array, periods: Array, tolerance: float) -> Array:
    longest = means.shape[-1]
    phases = jnp.broadcast_to(iota(longest), means.shape)
    slack = tolerance * jnp.abs(means).max(axis=-1, keepdims=True)

    def try_shift(done: Array, best: Array) -> Array:
        shift = ints(longest - done)
        shifted = jnp.take_along_axis(means, (phases + shift) % periods[..., None], axis=-1)
        repeats = (jnp.abs(shifted - means) <= slack) | (phases >= periods[..., None])
        return jnp.where(repeats.all(axis=-1), shift, best)

    return jax.lax.fori_loop(0, longest, try_shift, periods)
