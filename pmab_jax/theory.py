"""The paper's constants and bounds, and a check of an instance against its assumptions.

Everything here is plain float64 arithmetic on known values. Logarithms are natural.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.bandits.base import Bandit
from pmab_jax.bandits.periodic import as_periodic, true_periods
from pmab_jax.core.checks import MAX_HORIZON, NON_NEGATIVE, POSITIVE, period_tuple, whole_number
from pmab_jax.core.pytree import overrides
from pmab_jax.periods import settings

__all__ = [
    "check_assumptions",
    "horizon_for_period",
    "regret_lower_bound",
    "regret_upper_bound",
    "stage_one_constants",
]

_ANY_HORIZON = 10**18


class StageOneConstants(NamedTuple):
    """A row of the paper's Table 1.

    Assumption 4 asks that weakest >= sigma_coefficient * sigma + B_coefficient * strongest.
    """

    U1: float
    U2: float
    sigma_coefficient: float
    B_coefficient: float
    failure_bound: float  # Theorem 2: the chance that some period is wrong; may exceed 1
    g: int
    H: float
    max_period: int


class Finding(NamedTuple):
    number: int
    holds: bool
    detail: str
    remedy: str = ""


_UNKNOWN_TAILS = Finding(
    2, False, "the bandit draws its own noise.", "Check by hand that it is sigma-sub-Gaussian."
)


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """One finding for each of Assumptions 1 to 4. Print it for a report."""

    findings: tuple[Finding, ...]

    @property
    def holds(self) -> bool:
        return not self.failed

    @property
    def failed(self) -> tuple[int, ...]:
        return tuple(finding.number for finding in self.findings if not finding.holds)

    def __str__(self) -> str:
        lines = (
            f"Assumption {number} {'holds' if holds else 'fails'}: {detail} {remedy}".strip()
            for number, holds, detail, remedy in self.findings
        )
        return "\n".join(lines)


def stage_one_constants(
    n: int, arms: int, g: int | None = None, H: float | None = None
) -> StageOneConstants:
    """Table 1's constants and Theorem 2's bound, for n pulls of each arm.

    >>> round(stage_one_constants(100, 5).sigma_coefficient, 3)
    2.663
    """
    n, arms = whole_number("n", n), whole_number("arms", arms)
    settings.check_g(n, g)
    POSITIVE.check("H", H)
    g = settings.default_g(n) if g is None else int(g)
    H = settings.default_H(n) if H is None else float(H)
    u1, u2 = map(float, settings.leakage(n, g))
    gain = math.pi * u1 / (1 - math.pi * u2)
    of_sigma = (2 * gain + 2) * settings.noise_bound(n, 1.0, H)
    of_b = max(8 * math.pi / 3 * u2, gain * max(math.pi * u1, math.pi * u2 + 1) + math.pi * u2)
    terms = ((48, 1.0), (200, 0.867), (200, 0.694))
    failure = arms * sum(factor * n ** (1 - share * H**2) for factor, share in terms)
    return StageOneConstants(u1, u2, of_sigma, of_b, failure, g, H, settings.longest_period(n, g))


def regret_upper_bound(horizon: int, periods: Sequence[int], sigma: float) -> float:
    """Theorem 1 with its proof's constant, for the default n, g, H and delta.

    sqrt(2) (20 + 42 sigma) sqrt(T d ln(T)^2 ln(T / d)), where d is the sum of the periods, plus T
    times Theorem 2's bound. It holds under Assumptions 1 to 4, and may well exceed T.
    """
    horizon, periods = whole_number("horizon", horizon, high=_ANY_HORIZON), period_tuple(periods)
    NON_NEGATIVE.check("sigma", sigma)
    d = sum(periods)
    if horizon <= d:
        raise ValueError(f"The bound needs a horizon above the sum of the periods, {d}.")
    rate = math.log(horizon) * math.sqrt(horizon * d * math.log(horizon / d))
    n = settings.default_n(horizon, len(periods))
    failure = min(1.0, stage_one_constants(n, len(periods)).failure_bound)
    return math.sqrt(2) * (20 + 42 * float(sigma)) * rate + horizon * failure


def regret_lower_bound(horizon: int, periods: Sequence[int]) -> float:
    """Theorem 3: sqrt(T max(periods)) / 32e, for the worst instance with unit Gaussian noise."""
    horizon = whole_number("horizon", horizon, high=_ANY_HORIZON)
    return math.sqrt(horizon * max(period_tuple(periods))) / (32 * math.e)


def horizon_for_period(period: int, arms: int) -> int:
    """The least horizon from which the default n and g let Algorithm 1 see `period`.

    >>> horizon_for_period(24, arms=1)
    5536609
    """
    period = whole_number("period", period)
    return whole_number("arms", arms) * (2 * period * (2 * period + 1) + 1) ** 2


def check_assumptions(
    bandit: Bandit,
    horizon: int,
    *,
    n: int | None = None,
    g: int | None = None,
    H: float | None = None,
    sigma: float | None = None,
) -> Assumptions:
    """Which of Assumptions 1 to 4 an instance meets, and what would mend the others.

    n, g, H and sigma are `TwoStage`'s. The assumptions are sufficient, not necessary.
    """
    own_noise = isinstance(bandit, Bandit) and overrides(
        bandit, Bandit, "draw", "shape_noise", "reward"
    )
    periods = np.asarray(true_periods(bandit, "check_assumptions"))
    bandit = as_periodic(bandit, "check_assumptions")
    if bandit.instances is not None:
        raise ValueError("check_assumptions takes a single PeriodicBandit, not a batch.")
    horizon = whole_number("horizon", horizon, high=_ANY_HORIZON)
    n = settings.default_n(horizon, bandit.arms) if n is None else n
    constants = stage_one_constants(n, bandit.arms, g, H)
    sigma = float(bandit.told_sigma() if sigma is None else sigma)
    cycles = [np.asarray(bandit.means[k, :period], np.float64) for k, period in enumerate(periods)]
    return Assumptions(
        (
            _bounded_means(np.concatenate(cycles)),
            _UNKNOWN_TAILS if own_noise else _light_tails(bandit, np.concatenate(cycles), sigma),
            _short_periods(int(periods.max()), bandit.arms, horizon, n, constants.g),
            _strong_frequencies(cycles, sigma, horizon, n, constants),
        )
    )


def _bounded_means(means: np.ndarray) -> Finding:
    detail = f"the means run from {means.min():.3g} to {means.max():.3g}."
    if means.min() >= 0 and means.max() <= 1:
        return Finding(1, True, detail)
    return Finding(1, False, detail, "Rescale them, and sigma with them, into [0, 1].")


def _light_tails(bandit: PeriodicBandit, means: np.ndarray, sigma: float) -> Finding:
    needed = float(bandit.told_sigma())
    if bandit.noise == "poisson" or (bandit.noise.startswith("student") and needed):
        return Finding(
            2, False, f"{bandit.noise} noise is not sub-Gaussian.", "No sigma mends that."
        )
    if bandit.noise == "bernoulli":
        # The least sub-Gaussian variance of a Bernoulli variable, which peaks at a half.
        lean = max(float(np.abs(1 - 2 * means).min()), 1e-9)
        needed = 0.0 if lean >= 1 else math.sqrt(lean / math.atanh(lean)) / 2
    detail = f"the noise is {needed:.3g}-sub-Gaussian, and the policy assumes {sigma:.3g}."
    if sigma >= needed * (1 - 1e-6):
        return Finding(2, True, detail)
    return Finding(2, False, detail, f"Use sigma = {math.ceil(needed * 1000) / 1000:g} or more.")


def _short_periods(period: int, arms: int, horizon: int, n: int, g: int) -> Finding:
    detail = (
        f"it needs T > 4K, g >= sqrt(n) and periods below n / 2g = {n / (2 * g):.3g}; here "
        f"n = {n:,}, g = {g} and the longest period is {period}."
    )
    if horizon > 4 * arms and g * g >= n and 2 * g * period < n:
        return Finding(3, True, detail)
    enough = horizon_for_period(period, arms)
    pulls = math.isqrt(enough // arms)
    longer = f" with T >= {pulls * arms:,}" if pulls * arms > horizon else ""
    remedy = f"Use the defaults with T >= {enough:,}, or n = {pulls:,} and the default g{longer}."
    return Finding(3, False, detail, remedy)


def _strong_frequencies(
    cycles: list[np.ndarray], sigma: float, horizon: int, n: int, constants: StageOneConstants
) -> Finding:
    spectra = {k: np.abs(np.fft.rfft(cycle)) / len(cycle) for k, cycle in enumerate(cycles)}
    # What float32 rounding leaves at an absent frequency is not a component.
    present = {k: size[size > 1e-6 * size.max()] for k, size in spectra.items() if size.any()}

    def needed(row: StageOneConstants, arm: int) -> float:
        return row.sigma_coefficient * sigma + row.B_coefficient * present[arm].max()

    def holds(row: StageOneConstants) -> bool:
        return all(present[arm].min() >= needed(row, arm) for arm in present)

    if holds(constants):
        return Finding(4, True, "every frequency stands clear of the noise and the leakage.")
    arm = min(present, key=lambda k: present[k].min() - needed(constants, k))
    detail = (
        f"arm {arm}'s weakest frequency has size {present[arm].min():.3g}, "
        f"and needs {needed(constants, arm):.3g}."
    )
    least = horizon_for_period(max(map(len, cycles)), 1)
    pulls = max(n, math.isqrt(least))
    while pulls < settings.MAX_SAMPLES and not holds(stage_one_constants(pulls, len(cycles))):
        pulls = math.ceil(pulls * 1.02)
    if pulls >= settings.MAX_SAMPLES:
        return Finding(4, False, detail, "No n up to 10^7 is enough: pass periods= instead.")
    enough = len(cycles) * pulls**2
    beyond = ", more than can be simulated" if enough > MAX_HORIZON else ""
    remedy = (
        f"Use n = {pulls:,} with the default g and H, the default n at T = {enough:,}{beyond}."
        + f" That n needs a horizon of {pulls * len(cycles):,} or more."
        * (pulls * len(cycles) > horizon)
    )
    return Finding(4, False, detail, remedy)
