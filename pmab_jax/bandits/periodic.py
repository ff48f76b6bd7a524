"""Arms whose mean rewards repeat, each with its own period."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import (
    floats,
    host_floats,
    ints,
    iota,
    joint_period,
    on_device,
    remainder,
    take,
)
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, is_traced, unknown_name
from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.streams import to_normal

NOISES = ("gaussian", "bernoulli", "uniform")


class PeriodicBandit(Pytree):
    """At step t, arm k has mean `means[k, t % periods[k]]`. Build one with `from_means`.

    A leading axis on every leaf makes a batch of instances: see `stack`.

    Attributes:
        means: [K, P], each cycle padded to the longest.
        sigma: the noise's standard deviation, and what policies are told.
        cycle_lengths: [K], the periods as floats, so that `jax.grad` accepts a whole bandit.
        noise: "gaussian", "uniform" or "bernoulli". Bernoulli rewards do not depend on sigma.
    """

    means: Array
    sigma: Array
    cycle_lengths: Array
    noise: str = static("gaussian")

    def __post_init__(self) -> None:
        self.check()

    @classmethod
    def from_means(cls, cycles: Any, sigma: Any, noise: str = "gaussian") -> "PeriodicBandit":
        """A bandit from one cycle of means for each arm; the cycles may differ in length.

        >>> PeriodicBandit.from_means([[0.1, 0.9], [0.5, 0.2, 0.8]], sigma=0.1).periods.tolist()
        [2, 3]
        """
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
        xp: Any = jnp if is_traced(rows) else np
        means = xp.stack([xp.pad(row, (0, max(lengths) - len(row))) for row in rows])
        return cls(on_device(means), on_device(sigma), host_floats(lengths), noise)

    @classmethod
    def stack(cls, bandits: Sequence["PeriodicBandit"]) -> "PeriodicBandit":
        """A batch of instances with the same number of arms and kind of noise."""
        if len({(bandit.arms, bandit.noise, bandit.instances) for bandit in bandits}) != 1:
            raise ValueError("Stack one or more bandits with equal numbers of arms and one noise.")
        xp: Any = jnp if is_traced(list(bandits)) else np
        longest = max(bandit.means.shape[-1] for bandit in bandits)
        padded = [xp.pad(b.means, ((0, 0), (0, longest - b.means.shape[-1]))) for b in bandits]
        sigmas = xp.stack([host_floats(bandit.sigma) for bandit in bandits])
        lengths = xp.stack([bandit.cycle_lengths for bandit in bandits])
        return cls(on_device(xp.stack(padded)), on_device(sigmas), lengths, bandits[0].noise)

    @property
    def arms(self) -> int:
        return self.means.shape[-2]

    @property
    def instances(self) -> int | None:
        """The size of the batch; None for a single instance."""
        return self.means.shape[0] if self.means.ndim == 3 else None

    @property
    def periods(self) -> Array:
        """[K] cycle lengths, as integers."""
        return self.cycle_lengths.round().astype(np.int32)

    def minimal_periods(self) -> Array:
        """[K] shortest repeats: the cycle [1, 0, 1, 0] has length 4 but period 2."""
        return _minimal_periods(jax.lax.stop_gradient(self.means), self.periods)

    def check(self, horizon: int | None = None) -> None:
        """Raise a ValueError for whatever is known to be wrong. Any horizon is playable."""
        if self.noise not in NOISES:
            raise unknown_name("noise", self.noise, NOISES)
        shape: Any = getattr(self.means, "shape", ())
        if len(shape) not in (2, 3) or np.shape(self.cycle_lengths) != shape[:-1]:
            raise ValueError("means must be [arms, longest period]: use PeriodicBandit.from_means.")
        if shape[-1] > MAX_PERIOD:
            raise ValueError(f"A period is at most {MAX_PERIOD:,}; for more use a ReplayBandit.")
        if self.sigma is None or np.shape(self.sigma) not in ((), shape[:-2]):
            raise ValueError("sigma must be one number for each instance, shared by its arms.")
        NON_NEGATIVE.check("sigma", self.sigma)
        if is_traced(self.means):
            return
        means = np.asarray(self.means)
        if not np.isfinite(means).all():
            arm, phase = np.argwhere(~np.isfinite(means))[0][-2:]
            raise ValueError(f"The mean of arm {arm} at phase {phase} is NaN or infinite: fix it.")
        if self.noise == "bernoulli" and (means.min() < 0 or means.max() > 1):
            raise ValueError("Bernoulli means must lie in [0, 1]: rescale them or change noise=.")

    def joint_period(self, others: Array) -> Array:
        """After how many steps the means, and cycles of lengths `others`, all repeat."""
        return joint_period(jnp.concatenate([ints(self.periods), others]))

    def means_at(self, steps: Array) -> Array:
        """[K, W] means at the steps [W], or at each arm's own steps [K, W]."""
        phases = remainder(jnp.atleast_2d(steps), ints(self.periods)[:, None])
        return take(
            floats(self.means).ravel(),
            phases + np.arange(0, self.means.size, self.longest, dtype=np.int32)[:, None],
        )

    @property
    def longest(self) -> int:
        return self.means.shape[-1]

    def shape_noise(self, uniform: Array) -> Array:
        """The part of a reward that can be drawn before the arm is chosen."""
        if self.noise == "bernoulli":
            return uniform
        unit = to_normal(uniform) if self.noise == "gaussian" else 12**0.5 * (uniform - 0.5)
        return floats(self.sigma) * unit

    def reward(self, mean: Array, noise: Array) -> Array:
        return floats(noise < mean) if self.noise == "bernoulli" else mean + noise


@jax.jit
def _minimal_periods(means: Array, periods: Array) -> Array:
    longest = means.shape[-1]
    phases = jnp.broadcast_to(iota(longest), means.shape)

    def try_shift(done: Array, best: Array) -> Array:
        shift = ints(longest - done)
        shifted = jnp.take_along_axis(means, (phases + shift) % periods[..., None], axis=-1)
        repeats = ((shifted == means) | (phases >= periods[..., None])).all(axis=-1)
        return jnp.where(repeats, shift, best)

    return jax.lax.fori_loop(0, longest, try_shift, periods)
