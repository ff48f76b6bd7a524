"""Confidence intervals for means over runs."""

from typing import Any

import numpy as np


def mean_and_margin(samples: Any) -> tuple[Any, Any]:
    """The mean along the first axis, and the half-width of its 95% Student interval.

    The half-width of a single sample is NaN.
    """
    from scipy.special import stdtrit

    samples = np.asarray(samples, np.float64)
    mean, count = samples.mean(axis=0), len(samples)
    if count == 1:
        return mean, mean * np.nan
    return mean, stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)
