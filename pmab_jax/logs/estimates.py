"""What a fixed plan would have earned, by weighting the logged rows, and 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pmab_jax.logs.log import Log, dispersion


class PolicyValue(NamedTuple):
    """Of the mean reward of one pull."""

    reward: float = np.nan
    low: float = np.nan
    high: float = np.nan
    rows: float = 0  # pulls that count towards it
    effective_rows: float = 0  # equally weighted pulls that would say as much


def self_normalised(log: Log, weights: np.ndarray) -> PolicyValue:
    """sum(w r) / sum(w), of Swaminathan and Joachims (2015)."""
    total = weights @ log.pulls
    mean = weights @ log.rewards / total if total else np.nan
    return _corrected(log, weights, np.full(len(weights), mean), mean)


def doubly_robust(
    log: Log, weights: np.ndarray, predicted: np.ndarray, planned: np.ndarray
) -> PolicyValue:
    """After Dudik, Langford and Li (2011), with the weights normalised.

    A model gives each row the mean of its own arm, `predicted`, and that of the plan, `planned`.
    """
    return _corrected(log, weights, predicted, np.average(planned, weights=log.pulls))


def interval(log: Log, mean: float, variance: float, rows: float) -> tuple[float, float]:
    """`variance` is the mean's. Rare successes skew it, so they get Wilson's interval."""
    if not log.is_binary:
        freedom = min(rows - 1, len(log.arms) - len(np.unique(log.arms)))
        margin = stats.t.ppf(0.975, freedom) * variance**0.5 if freedom >= 1 else np.inf
        return mean - margin, mean + margin
    rate, (excess, freedom) = min(max(mean, 0), 1), dispersion(log)
    pulls = rate * (1 - rate) / variance if 0 < rate < 1 and variance else rows
    # Totals that scatter more than coins would say as much as fewer pulls.
    pulls, z = (pulls / excess, stats.t.ppf(0.975, freedom)) if excess > 1 else (pulls, 1.96)
    reach = z * (rate * (1 - rate) * pulls + z * z / 4) ** 0.5
    centre = pulls * rate + z * z / 2
    return (centre - reach) / (pulls + z * z), (centre + reach) / (pulls + z * z)


def _corrected(log: Log, weights: np.ndarray, predicted: np.ndarray, start: float) -> PolicyValue:
    """`start`, plus the weighted mean of the rewards less what was predicted."""
    pulls = log.pulls
    if not (total := weights @ pulls):
        return PolicyValue()
    errors = log.rewards / pulls - predicted
    shift = weights @ (pulls * errors) / total
    squares = pulls * (errors - shift) ** 2
    # Only a total of ones and zeros shows how its own pulls differ.
    within = log.rewards * (1 - log.rewards / pulls)
    squares = squares + within if log.is_binary else pulls * squares
    effective = total**2 / (weights**2 @ pulls)
    # The few heavy rows may all happen to be ordinary, so they count as no calmer than the others.
    variance = max(weights**2 @ squares / total**2, weights @ squares / total / effective)
    known = effective if log.is_binary else total**2 / ((weights * pulls) ** 2).sum()
    variance *= known / (known - 1) if known >= 2 and not log.is_binary else 1
    low, high = interval(log, start + shift, variance, known)
    return PolicyValue(start + shift, low, high, pulls[weights > 0].sum(), effective)
