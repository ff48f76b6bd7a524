"""Theorems 1 to 3 and Table 1, in plain float64 arithmetic on known values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pmab_jax.core.checks import NON_NEGATIVE, POSITIVE, period_tuple, whole_number
from pmab_jax.paper import parameters
from pmab_jax.paper.threshold import check_g, leakage, leakage_gain, noise_bound

ANY_HORIZON = 10**18


class StageOneConstants(NamedTuple):
    """A row of the paper's Table 1.

    Assumption 4 asks that `weakest >= sigma_coefficient sigma + B_coefficient strongest`.

    Attributes:
        U1: the paper's first bound on a peak's leakage.
        U2: its second.
        sigma_coefficient: the factor of sigma in Assumption 4.
        B_coefficient: the factor of the strongest amplitude there.
        failure_bound: Theorem 2's bound on the chance that some period is wrong. It may exceed 1.
        g: the g that was used.
        H: the H that was used.
        max_period: the longest period that can be found.
    """

    U1: float
    U2: float
    sigma_coefficient: float
    B_coefficient: float
    failure_bound: float  # Theorem 2: the chance that some period is wrong; may exceed 1
    g: int
    H: float
    max_period: int


def stage_one_constants(
    n: int, arms: int, g: int | None = None, H: float | None = None
) -> StageOneConstants:
    """Compute a row of the paper's Table 1, with Theorem 2's bound.

    Args:
        n: the number of samples of each arm.
        arms: K, the number of arms.
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).

    Returns:
        The `StageOneConstants`.

    Raises:
        ValueError: if a setting is out of range.

    Example:
        >>> import pmab_jax as pm
        >>> round(pm.theory.stage_one_constants(100, 5).sigma_coefficient, 3)
        2.663
    """
    n, arms = whole_number("n", n), whole_number("arms", arms)
    check_g(n, g)
    POSITIVE.check("H", H)
    g = parameters.default_g(n) if g is None else int(g)
    H = parameters.default_H(n) if H is None else float(H)
    u1, u2 = leakage(n, g)
    gain = float(leakage_gain(u1, u2))
    of_sigma = (2 * gain + 2) * float(noise_bound(n, 1.0, H))
    of_b = max(8 * math.pi / 3 * u2, gain * max(math.pi * u1, math.pi * u2 + 1) + math.pi * u2)
    terms = ((48, 1.0), (200, 0.867), (200, 0.694))
    failure = arms * sum(factor * n ** (1 - share * H**2) for factor, share in terms)
    return StageOneConstants(u1, u2, of_sigma, of_b, failure, g, H, parameters.longest_period(n, g))


def regret_upper_bound(horizon: int, periods: Sequence[int], sigma: float) -> float:
    """Compute Theorem 1's upper bound with its proof's constant, for the default settings.

    It is `sqrt(2) (20 + 42 sigma) sqrt(T d ln(T)^2 ln(T / d))`, where d is the sum of the periods,
    plus T times Theorem 2's bound. It holds under Assumptions 1 to 4, and may well exceed T.

    Args:
        horizon: T, the number of steps.
        periods: [K] the arms' periods.
        sigma: the noise's standard deviation.

    Returns:
        The bound.
    """
    horizon, periods = whole_number("horizon", horizon, high=ANY_HORIZON), period_tuple(periods)
    NON_NEGATIVE.check("sigma", sigma)
    d = sum(periods)
    if horizon <= d:
        raise ValueError(f"The bound needs a horizon above the sum of the periods, {d}.")
    rate = math.log(horizon) * math.sqrt(horizon * d * math.log(horizon / d))
    n = parameters.default_n(horizon, len(periods))
    failure = min(1.0, stage_one_constants(n, len(periods)).failure_bound)
    return math.sqrt(2) * (20 + 42 * float(sigma)) * rate + horizon * failure


def regret_lower_bound(horizon: int, periods: Sequence[int]) -> float:
    """Compute Theorem 3's lower bound, `sqrt(T max(periods)) / 32e`.

    It holds for the worst instance with unit Gaussian noise.

    Args:
        horizon: T, the number of steps.
        periods: [K] the arms' periods.

    Returns:
        The bound.
    """
    horizon = whole_number("horizon", horizon, high=ANY_HORIZON)
    return math.sqrt(horizon * max(period_tuple(periods))) / (32 * math.e)


def horizon_for_period(period: int, arms: int) -> int:
    """Find the least horizon from which the default n and g let Algorithm 1 see a period.

    Args:
        period: the period.
        arms: K, the number of arms.

    Returns:
        The horizon.

    Example:
        >>> import pmab_jax as pm
        >>> pm.theory.horizon_for_period(24, arms=1)
        5536609
    """
    period = whole_number("period", period)
    return whole_number("arms", arms) * (2 * period * (2 * period + 1) + 1) ** 2
