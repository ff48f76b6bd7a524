"""Assumptions 1 to 4, checked on an instance."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.bandits.periodic import as_periodic, true_periods
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.paper import parameters
from pmab_jax.paper.bounds import (
    ANY_HORIZON,
    StageOneConstants,
    horizon_for_period,
    stage_one_constants,
)
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.declarations import declares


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
    """One finding for each of Assumptions 1 to 4. Print it for a report.

    Attributes:
        findings: for each assumption, its `number`, whether it `holds`, the `detail` and the
            `remedy`.
    """

    findings: tuple[Finding, ...]

    @property
    def holds(self) -> bool:
        """Whether all four hold."""
        return not self.failed

    @property
    def failed(self) -> tuple[int, ...]:
        """The numbers of those that fail."""
        return tuple(finding.number for finding in self.findings if not finding.holds)

    def __str__(self) -> str:
        lines = (
            f"Assumption {number} {'holds' if holds else 'fails'}: {detail} {remedy}".strip()
            for number, holds, detail, remedy in self.findings
        )
        return "\n".join(lines)


def check_assumptions(
    bandit: Bandit,
    horizon: int,
    *,
    n: int | None = None,
    g: int | None = None,
    H: float | None = None,
    sigma: float | None = None,
) -> Assumptions:
    """Say which of the paper's Assumptions 1 to 4 an instance meets.

    The assumptions are sufficient for its bounds, but not necessary.

    Args:
        bandit: one `PeriodicBandit`.
        horizon: T, the number of steps, up to 2 x 10^9.
        n: the pulls of each arm in stage one. None means floor(sqrt(T / K)).
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).
        sigma: the noise's standard deviation. None means the bandit's.

    Returns:
        The `Assumptions`. Print them for a report, with a remedy for each failure.

    Raises:
        ValueError: if the bandit is a batch, or a setting is out of range.
    """
    own_noise = isinstance(bandit, Bandit) and not declares(bandit, "_has_built_in_noise")
    periods = np.asarray(true_periods(bandit, "check_assumptions"))
    bandit = as_periodic(bandit, "check_assumptions")
    if bandit.instances is not None:
        raise ValueError("check_assumptions takes a single PeriodicBandit, not a batch.")
    horizon = whole_number("horizon", horizon, high=ANY_HORIZON)
    n = parameters.default_n(horizon, bandit.arms) if n is None else n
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
    """Assumption 1."""
    detail = f"the means run from {means.min():.3g} to {means.max():.3g}."
    if means.min() >= 0 and means.max() <= 1:
        return Finding(1, True, detail)
    return Finding(1, False, detail, "Rescale them, and sigma with them, into [0, 1].")


def _light_tails(bandit: PeriodicBandit, means: np.ndarray, sigma: float) -> Finding:
    """Assumption 2."""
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
    """Assumption 3."""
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
    """Assumption 4. The sizes are the coefficients b of equation (2)."""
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
    while pulls < parameters.MAX_SAMPLES and not holds(stage_one_constants(pulls, len(cycles))):
        pulls = math.ceil(pulls * 1.02)
    if pulls >= parameters.MAX_SAMPLES:
        return Finding(4, False, detail, "No n up to 10^7 is enough: pass periods= instead.")
    enough = len(cycles) * pulls**2
    beyond = ", more than can be simulated" if enough > MAX_HORIZON else ""
    remedy = (
        f"Use n = {pulls:,} with the default g and H, the default n at T = {enough:,}{beyond}."
        + f" That n needs a horizon of {pulls * len(cycles):,} or more."
        * (pulls * len(cycles) > horizon)
    )
    return Finding(4, False, detail, remedy)
