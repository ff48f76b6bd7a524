"""A bandit that plays back a table of real rewards."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import NEVER, floats, host_floats, ints, iota, on_device, safe_sqrt
from pmab_jax.core.checks import NON_NEGATIVE, is_traced
from pmab_jax.core.pytree import Pytree, static


class ReplayBandit(Pytree):
    """Arm k pays `rewards[t, k]` at step t. Regret is against the best of each row.

    Attributes:
        rewards: [T, K].
        sigma: what policies are told about the noise. None is added.
        sigma_estimated: whether sigma was estimated from the table.
    """

    rewards: Array
    sigma: Array
    sigma_estimated: bool = static(False)

    def __post_init__(self) -> None:
        self.check()

    @classmethod
    def from_array(cls, rewards: Any, sigma: Any = None) -> "ReplayBandit":
        """A bandit from a [T, K] table. With `sigma=None` it is estimated, and marked as such.

        The estimate is the root mean square difference between rows a lag apart, over sqrt(2),
        at whichever lag up to 512 makes it least. A whole period's lag cancels the season.
        """
        try:
            table = host_floats(rewards)
        except (TypeError, ValueError):
            raise ValueError("rewards must be a table of numbers, [steps, arms].") from None
        NON_NEGATIVE.check("sigma", sigma)
        bandit = cls(on_device(table), on_device(0 if sigma is None else sigma))
        return (
            cls(bandit.rewards, on_device(_estimate_sigma(table)), True)
            if sigma is None
            else bandit
        )

    @property
    def arms(self) -> int:
        return self.rewards.shape[1]

    @property
    def instances(self) -> None:
        return None

    def check(self, horizon: int | None = None) -> None:
        """Raise a ValueError for whatever is known to be wrong."""
        shape = np.shape(self.rewards)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"rewards must be [steps, arms] with one of each; got shape {shape}.")
        if np.ndim(self.sigma):
            raise ValueError("sigma must be one number, shared by the arms.")
        NON_NEGATIVE.check("sigma", self.sigma)
        if horizon is not None and horizon > shape[0]:
            raise ValueError(
                f"The horizon {horizon:,} is past the table's end: use {shape[0]:,} or less."
            )
        if not is_traced(self.rewards) and not np.isfinite(np.asarray(self.rewards)).all():
            row, arm = np.argwhere(~np.isfinite(np.asarray(self.rewards)))[0]
            raise ValueError(
                f"The reward in row {row}, arm {arm} is NaN or infinite. "
                "Fill it in, as read_table does; dropping the row would shift every phase."
            )

    def joint_period(self, others: Array) -> Array:
        return ints(NEVER)

    def means_at(self, steps: Array) -> Array:
        """[K, W] rewards at the steps [W], or at each arm's own steps [K, W]."""
        rows = jnp.minimum(jnp.atleast_2d(steps), len(self.rewards) - 1)
        return floats(self.rewards)[rows, iota(self.arms)[:, None]]

    def shape_noise(self, uniform: Array) -> Array:
        return jnp.zeros_like(uniform)

    def reward(self, mean: Array, noise: Array) -> Array:
        return mean + noise


def _estimate_sigma(table: Any) -> Any:
    traced = is_traced(table)
    xp: Any = jnp if traced else np
    # The first half-million cells are plenty, and keep the cost flat.
    sample = table[: max(4, 500_000 // table.shape[1])]
    sample = sample if traced else sample.astype(np.float64)
    lags = range(1, min(512, max(len(sample) // 4, len(sample) > 1)) + 1)
    if not lags:
        return host_floats(0)
    least = xp.stack([xp.mean((sample[lag:] - sample[:-lag]) ** 2) for lag in lags]).min() / 2
    return safe_sqrt(least) if traced else host_floats(np.sqrt(least))
