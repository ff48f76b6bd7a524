"""Means over runs, with errors that count the spread between instances."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import on_device
from pmab_jax.core.checks import array_module, is_traced
from pmab_jax.core.types import Values


class Estimate(NamedTuple):
    """A mean over runs and its standard error.

    Attributes:
        value: the mean.
        error: its standard error.
    """

    value: Array
    error: Array

    @classmethod
    def of(cls, samples: Values, instances: int | None = None) -> "Estimate":
        """Average over runs.

        Args:
            samples: [runs, ...] values.
            instances: the size of the batch that the runs took in turn, or None.

        Returns:
            The estimate. A single run has an infinite error.
        """
        # NumPy sums along a first axis row by row, which needs double precision.
        units = independent(
            samples if is_traced(samples) else np.asarray(samples, float), instances
        )
        xp, mean = array_module(units), units.mean(axis=0)
        spread = units.std(axis=0, ddof=1) if len(units) > 1 else xp.full_like(mean, np.inf)
        return cls(on_device(mean), on_device(spread / len(units) ** 0.5))


def independent(samples: Values, instances: int | None) -> Values:
    """Samples that do not depend on one another: the runs, or over a family each instance's mean.

    Run i plays instance i % instances, and runs of one instance resemble each other.
    """
    if instances is None or not 1 < instances < len(samples):
        return samples
    if len(samples) % instances:
        return np.stack([samples[i::instances].mean(axis=0) for i in range(instances)])
    return samples.reshape(-1, instances, *samples.shape[1:]).mean(axis=0)


def mean_and_margin(
    samples: ArrayLike, instances: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the first axis, and the half-width of its 95% Student interval.

    `instances` is one count, or one for each mean. The half-width of a single sample is NaN.
    """
    samples = np.asarray(samples, np.float64)
    margin = np.full(samples.shape[1:], np.nan)
    counts = np.asarray(1 if instances is None else instances)
    for count in np.unique(counts):
        units = independent(samples, int(count))
        if len(units) > 1:
            error = units.std(axis=0, ddof=1) / np.sqrt(len(units))
            margin = np.where(counts == count, student_factor(len(units) - 1) * error, margin)
    return samples.mean(axis=0), margin[()]


@functools.lru_cache(maxsize=16)
def student_factor(degrees: int) -> float:
    """The 97.5% quantile of Student's t, to seven digits. SciPy's takes 0.1 s to import.

    The angle arctan(t / sqrt(degrees)) has a density in proportion to cos^(degrees - 1).
    """
    edges = np.linspace(0, min(np.pi / 2, 8 / degrees**0.5), 2**14)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (degrees - 1))
    return degrees**0.5 * math.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))
