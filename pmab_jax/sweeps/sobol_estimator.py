"""Sobol indices of an expected value, from noisy evaluations of it.

Each half of a point's runs gives one evaluation. The square of a difference between points would
count the noise as variance. The product of the two halves' differences does not.
"""

import numpy as np

from pmab_jax.core.intervals import mean_and_margin

SHARES = np.linspace(0, 1, 1001)  # the values that are tried for an index
MOST_GROUPS = 32  # of instances, that the jackknife leaves out in turn


def indices_and_intervals(halves: np.ndarray, in_logs: bool) -> list[np.ndarray]:
    """The estimates, the low ends and the high ends, each [first or total order, parameters].

    `halves` is [2 + parameters, rows, blocks, 2, instances]. Its first axis has the base samples A
    and B, then A with each parameter in turn taken from B. The blocks are independent.

    An interval is Fieller's for a ratio: the shares s at which part - s * whole may average 0.
    """
    means, instances = halves.mean(axis=-1), halves.shape[-1]
    parts, whole = _variances(means, in_logs)
    excess, margin = mean_and_margin(parts - SHARES * whole)
    if (variance := whole.mean()) <= 0:  # the noise hides all of it
        return [np.full(parts.shape[1:3], x) for x in (np.nan, 0.0, 1.0)]
    # Rare failures may be missing from the sample, so allow for one more block like the largest.
    margin = np.hypot(margin, abs(whole).max() / len(whole))
    if instances > 1:
        groups = np.array_split(range(instances), min(instances, MOST_GROUPS))
        rests = (_variances(np.delete(halves, x, -1).mean(axis=-1), in_logs) for x in groups)
        jackknife = [(x - SHARES * y).mean(axis=0) for x, y in rests]
        margin = np.hypot(margin, (len(groups) - 1) * mean_and_margin(jackknife)[1])
    if in_logs:
        # The log of a noisy mean is low by about `bias`. Allow for the most that an error of that
        # size at each point can add to part - s * whole.
        bias = (np.cosh(np.diff(np.log(means))) - 1).mean() / 2
        margin += bias * (bias + 2 * np.sqrt(variance * SHARES * (1 - SHARES)))
    index = np.clip(parts.mean(axis=0) / variance, 0, 1)
    plausible = np.where(abs(excess) <= margin, SHARES, index)
    return [index[..., 0], plausible.min(axis=-1), plausible.max(axis=-1)]


def _variances(means: np.ndarray, in_logs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Jansen's estimates by block: [blocks, 2, parameters, 1] parts, and the whole to match."""
    if in_logs and means.min() <= 0:
        raise ValueError(
            "At some points half of the runs have no regret, which has no logarithm: use more "
            'runs, other ranges, or output="regret".'
        )
    a, b, *mixed = np.log(means) if in_logs else means

    def half_square(difference: np.ndarray) -> np.ndarray:
        return difference.prod(axis=-1).mean(axis=-2) / 2

    whole = half_square(b - a)
    parts = np.stack([whole - half_square(b - mixed), half_square(a - mixed)])
    return np.moveaxis(parts, -1, 0)[..., None], whole[:, None, None, None]
