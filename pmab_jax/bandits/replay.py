"""A bandit that plays back a table: of real rewards, or of means that change in any way."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from pmab_jax.core import noise
from pmab_jax.core.arrays import exact_floats, floats, host_floats, on_device, safe_sqrt, take
from pmab_jax.core.checks import NON_NEGATIVE, Constraint, array_module, is_traced, known
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Number, Step, Values
from pmab_jax.files.frames import steps_in_rows
from pmab_jax.protocols.bandit import Bandit, each_instance, table_constraints
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.precision import check_rounding


class _Table(Pytree):
    """A parent that only puts `rewards` before `sigma` among the arguments."""

    rewards: Array


class ReplayBandit(Bandit, _Table):
    """Arm k has the mean `rewards[t, k]` at step t. Regret is against the best of each row.

    Args:
        rewards: [T, K] the table, or [instances, T, K] for a batch.
        sigma: what policies are told about the noise, and the size of any that is added.
        sigma_estimated: whether sigma was estimated from the table. Default False.
        noise: "none" for a table of rewards; otherwise as for `PeriodicBandit`. Default "none".
    """

    sigma_estimated: bool = static(False)
    noise: str = static("none", kw_only=True)

    _has_built_in_means: ClassVar[bool] = True
    _padding: ClassVar[dict[str, float]] = {}  # `stack` takes tables of one length only

    def __post_init__(self) -> None:
        self.check()
        _check_rounding(self.rewards)

    @classmethod
    def from_array(cls, rewards: ArrayLike, sigma: Number | None = None) -> "ReplayBandit":
        """Build a bandit that pays a table's entries as they are.

        Sigma is estimated as the root mean square difference between rows a lag apart, over
        sqrt(2). The lag is whichever up to 512 makes it least, so a season does not count as noise.

        Args:
            rewards: [T, K] an array or a data frame.
            sigma: the noise level that policies are told. None estimates it.

        Returns:
            The bandit.

        Raises:
            ValueError: if the table has gaps, or values that are not finite.
        """
        table = _as_table(rewards, "rewards")
        NON_NEGATIVE.check("sigma", sigma)
        bandit = cls(on_device(table), on_device(0 if sigma is None else sigma))
        if sigma is not None:
            return bandit
        return cls(bandit.rewards, on_device(_estimate_sigma(table)), True)

    @classmethod
    def from_means(
        cls, table: ArrayLike, sigma: ArrayLike, noise: str = "gaussian"
    ) -> "ReplayBandit":
        """Build a bandit whose means are a table. Each run adds fresh noise.

        Args:
            table: [T, K] means.
            sigma: the noise's standard deviation: a number, or [K].
            noise: "gaussian", "uniform", "student", "bernoulli" or "poisson", as for
                `PeriodicBandit`. Default "gaussian".

        Returns:
            The bandit.

        Raises:
            ValueError: if the table has gaps, or a number is out of range.

        Example:
            >>> import numpy as np
            >>> import pmab_jax as pm
            >>> switch = np.repeat([[0.8, 0.2], [0.2, 0.8]], 500, axis=0)
            >>> int(pm.ReplayBandit.from_means(switch, sigma=0.1).mean(500).argmax())
            1
        """
        NON_NEGATIVE.check("sigma", sigma)
        return cls(on_device(_as_table(table, "table")), on_device(sigma), noise=noise)

    @property
    def arms(self) -> int:
        return self.rewards.shape[-1]

    @property
    def instances(self) -> int | None:
        return len(self.rewards) if self.rewards.ndim == 3 else None

    def mean(self, t: Step) -> Float[Array, " K"]:
        if self.instances is not None:
            return each_instance(self, lambda own: ReplayBandit.mean(own, t))
        return take(floats(self.rewards), jnp.clip(t, 0, len(self.rewards) - 1))

    def noise_kind(self) -> str:
        return self.noise

    def check(self, horizon: int | None = None) -> None:
        shape = np.shape(self.rewards)
        if len(shape) not in (2, 3) or 0 in shape:
            raise ValueError(f"rewards must be [steps, arms] with one of each; got shape {shape}.")
        if horizon is not None and horizon > shape[-2]:
            raise ValueError(
                f"The horizon {horizon:,} is past the table's end: use {shape[-2]:,} or less."
            )
        super().check(horizon)

    def _constraints(self) -> Iterator[Constraint]:
        rewards = known(self.rewards)
        is_finite = array_module(rewards).isfinite(rewards)
        yield (
            is_finite,
            lambda: (
                "The reward in row {}, arm {} is masked, NaN or infinite. Fill it in, as "
                "read_table does; dropping the row would shift every phase.".format(
                    *np.argwhere(~is_finite)[0][-2:]
                )
            ),
        )
        yield from super()._constraints()
        if declares(self, "_has_built_in_means"):
            yield from table_constraints(self, rewards)

    def _means_to_check(self, horizon: int) -> Iterator[tuple[Values, int]]:
        if not declares(self, "_has_built_in_means"):
            yield from super()._means_to_check(horizon)
            return
        for steps in (min(horizon, 1024), horizon):
            yield np.asarray(self.rewards)[..., :steps, :].swapaxes(-1, -2), horizon

    def _natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        level = jnp.broadcast_to(floats(level), self.rewards.shape[:-2])[..., None, None]
        return {"rewards": noise.step_unit(self.noise, floats(self.rewards), level) / 2}

    def _mean_range(self, horizon: int) -> tuple[float, float] | None:
        if is_traced(self.rewards) or not declares(self, "_has_built_in_means"):
            return super()._mean_range(horizon)
        played = np.asarray(self.rewards)[..., :horizon, :]
        return float(played.min()), float(played.max())


def _as_table(table: ArrayLike, name: str) -> Values:
    is_plain = type(table) is np.ndarray and table.dtype.kind == "f"  # spares a long table a copy
    exact = exact_floats(table if is_plain else steps_in_rows(table, name, gaps=False))
    if exact.ndim > 2:
        raise ValueError(f"{name} must be [steps, arms]; got {exact.shape}. Use stack for a batch.")
    _check_rounding(exact)
    return host_floats(exact)


def _check_rounding(table: Values) -> None:
    """Of a few thousand rows from all along it, unless their gaps seem too small."""
    if table.dtype == np.float64 and table.ndim == 2 and table.size and not is_traced(table):
        some = np.asarray(table)[:: 1 + len(table) // 4096]
        is_safe = np.ptp(some, axis=1).max() > 1e-4 * max(table.max(), -table.min())
        check_rounding((some if is_safe else np.asarray(table)).T)


def _estimate_sigma(table: Values) -> Values:
    traced = is_traced(table)
    xp = array_module(table)
    # The first half-million cells are plenty, and keep the cost flat.
    sample = table[: max(4, 500_000 // table.shape[1])]
    sample = sample if traced else sample.astype(np.float64)
    lags = range(1, min(512, max(len(sample) // 4, len(sample) > 1)) + 1)
    if not lags:
        return host_floats(0)
    least = xp.stack([xp.mean((sample[lag:] - sample[:-lag]) ** 2) for lag in lags]).min() / 2
    return safe_sqrt(least) if traced else host_floats(np.sqrt(least))
