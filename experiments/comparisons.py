"""This project's policies against one that is told the periods, and the worst instances found."""

import numpy as np

import pmab_jax as pm
from experiments.common import (
    LONG_PERIODS,
    SHORT_PERIODS,
    Report,
    key,
    new_axes,
    regrets,
    with_error,
)


def square_waves(instances: int) -> pm.PeriodicBandit:
    """Each arm is high for a stretch of a 24-step day."""
    random = np.random.default_rng(0)
    start, length = random.integers(24, size=(2, instances, 4, 1))
    is_high = (np.arange(24) - start) % 24 < 3 + length // 3
    cycles = random.uniform(0.1, 0.4, start.shape) + random.uniform(0.2, 0.5, start.shape) * is_high
    return pm.PeriodicBandit.stack([pm.PeriodicBandit.from_means(arms, 0.2) for arms in cycles])


def seasonal_thompson(report: Report) -> None:
    uniform, sine, count = pm.families.uniform_phases, pm.families.sinusoids, report.size(128, 8)

    def against_told(
        bandit: pm.PeriodicBandit, horizon: int, longest: int
    ) -> tuple[str, str, float]:
        told = regrets(bandit, pm.PhaseThompson(bandit.periods[0].tolist(), 0.5, 0.3), horizon)
        learnt = regrets(bandit, pm.SeasonalThompson(longest), horizon)
        return with_error(told), with_error(learnt), float(learnt.mean() / told.mean())

    tuned_on = [
        (uniform, SHORT_PERIODS, 0.1, 10**5, 16),
        (uniform, SHORT_PERIODS, 0.3, 10**4, 16),
        (sine, SHORT_PERIODS, 0.1, 10**5, 16),
        (uniform, LONG_PERIODS, 0.3, 10**5, 32),
        (sine, LONG_PERIODS, 0.3, 20_000, 32),
        (uniform, (1,) * 5, 0.3, 10**4, 32),
    ]
    rows: list[tuple] = []
    for family, periods, sigma, horizon, longest in report.size(
        tuned_on, [(sine, (2, 3, 4), 0.1, 10**4, 8)]
    ):
        bandit = family(key(7), periods, sigma, instances=count)
        rows.append(
            (
                family.__name__,
                periods,
                sigma,
                f"{horizon:,}",
                longest,
                *against_told(bandit, horizon, longest),
            )
        )
    report.table(
        [
            "means",
            "periods",
            "sigma",
            "T",
            "max_period",
            "told",
            "SeasonalThompson",
            "ratio",
        ],
        rows,
    )
    ratios = [row[-1] for row in rows[:5]]
    report.say(f"Geometric mean of the seasonal rows' ratios: {np.exp(np.log(ratios).mean()):.2f}.")
    if report.quick:
        return

    unseen = {
        "Bernoulli, periods 3, 7, 10": uniform(
            key(8), (3, 7, 10), 0.5, instances=128, noise="bernoulli"
        ),
        "ten arms, periods 1 to 10, uniform noise": uniform(
            key(8), range(1, 11), 0.2, instances=128, noise="uniform"
        ),
        "two weak sinusoids, sigma 1": sine(
            key(8), (11, 13), 1.0, amplitude=(0.1, 0.2), instances=128
        ),
        "square waves, period 24": square_waves(128),
        "common period 12, one best arm": pm.families.common_period(
            key(8), 4, 12, 0.2, fixed_best=True, instances=128
        ),
    }
    rows = [(name, *against_told(bandit, 20_000, 32)) for name, bandit in unseen.items()]
    report.table(["family not tuned on", "told", "SeasonalThompson", "ratio"], rows)


def clicks(report: Report) -> None:
    """One arm pays at twice and then half the other's rate."""
    rates, horizon, runs = report.size(((0.005, 0.01, 0.02, 0.05), 200_000, 16), ((0.05,), 200, 8))
    policies = {
        "PhaseThompson, told": pm.PhaseThompson((2, 1)),
        "SeasonalThompson": pm.SeasonalThompson(),
        "HarmonicThompson, told": pm.HarmonicThompson((2,)),
        "HarmonicThompson": pm.HarmonicThompson(),
    }
    rows = []
    for rate in rates:
        sigma = (rate * (1 - rate)) ** 0.5
        bandit = pm.PeriodicBandit.from_means([[2 * rate, rate / 2], [rate]], sigma, "bernoulli")
        found = [
            regrets(bandit, x, horizon, runs) for x in list(policies.values())[: report.size(4, 1)]
        ]
        rows.append(
            [
                f"{rate / 2:.2%} to {2 * rate:.0%}",
                *(f"{with_error(x)} ({x.max():.0f})" for x in found),
            ]
        )
    report.table(["mean regret (worst run)", *policies], rows)


def faint_clicks(period: float) -> pm.HarmonicBandit:
    """Three arms at a rate of 2%, with waves of height 0.008 that peak in turn."""
    waves = [[(period, 0.008, 2 * np.pi * arm / 3)] for arm in range(3)]
    return pm.HarmonicBandit.from_waves([0.02] * 3, waves, 0.14, "bernoulli")


def rare_clicks(report: Report) -> None:
    if report.quick:
        return
    rows = []
    for period in (24, 11.36, 5.77, 100.5):
        bandit = faint_clicks(period)
        policies = (pm.HarmonicThompson((period,)), pm.HarmonicThompson(), pm.Thompson())
        told, learnt, blind = (regrets(bandit, x, 200_000, 64) for x in policies)
        cells = (f"{with_error(x)} ({x.max():,.0f})" for x in (told, learnt, blind))
        rows.append([f"{period:g}", *cells, learnt.mean() / told.mean()])
    report.table(["period", "told", "told nothing", "Thompson", "ratio to told"], rows)


def real_periods(report: Report) -> None:
    """Four sinusoids with periods from 3 to 30, against a policy that is told each arm's."""
    if report.quick:
        return
    rows = []
    for sigma in (0.1, 0.3):
        bandit = pm.families.harmonic(key(31), 4, sigma, instances=32)
        learnt = regrets(bandit, pm.HarmonicThompson(), 20_000)
        told = _told_regrets(bandit, sigma, 20_000)
        rows.append(
            (sigma, with_error(told), with_error(learnt), learnt.max(), learnt.mean() / told.mean())
        )
    report.table(["sigma", "told the periods", "HarmonicThompson", "its worst run", "ratio"], rows)


def _told_regrets(bandit: pm.HarmonicBandit, sigma: float, horizon: int) -> np.ndarray:
    """Thompson sampling on each arm's level, cosine and sine, with sigma known."""
    periods, sizes, phases = (
        np.asarray(x, float)[..., 0] for x in (bandit.periods, bandit.amplitudes, bandit.phases)
    )
    random, runs = np.random.default_rng(0), np.arange(len(periods))
    weights, regret = np.zeros((*periods.shape, 3)) + np.array([0.5, 0, 0]), np.zeros(len(runs))
    covariance = np.tile(0.25**2 * np.eye(3), (*periods.shape, 1, 1))
    for t in range(horizon):
        angles = 2 * np.pi * t / periods
        x = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)
        lever, means = np.einsum("...ij,...j", covariance, x), 0.5 + sizes * np.cos(angles + phases)
        centre, variance = (weights * x).sum(axis=-1), (lever * x).sum(axis=-1)
        pulled = runs, random.normal(centre, variance**0.5).argmax(axis=1)
        gain = lever[pulled] / (variance[pulled] + sigma**2)[:, None]
        weights[pulled] += gain * (random.normal(means[pulled], sigma) - centre[pulled])[:, None]
        covariance[pulled] -= gain[:, :, None] * lever[pulled][:, None]
        regret += means.max(axis=1) - means[pulled]
    return regret


def worst_cases(report: Report) -> None:
    periods, horizon, sigma = (2, 3, 4), 10**4, 1.0
    start = pm.families.uniform_phases(key(3), periods, sigma)
    steps, runs = report.size((30, 64), (1, 8))
    axes, rows = new_axes(1, 2), []
    for ax, policy in zip(axes, (pm.TwoStage(), pm.SeasonalThompson(8)), strict=True):
        found = pm.worst_case(key(4), start, policy, horizon, steps=steps, runs=runs)
        for arm, period in enumerate(periods):
            ax.plot(np.resize(found.bandit.means[arm, :period], 12), marker="o", label=f"arm {arm}")
        name = type(policy).__name__
        ax.set(
            title=f"{name}: regret {found.after.value:,.0f}",
            xlabel="step",
            ylabel="mean",
            ylim=(-0.05, 1.05),
        )
        pm.plots.legend(ax)
        hard = regrets(pm.families.hard(key(), periods, horizon, instances=runs), policy, horizon)
        bound = pm.theory.regret_lower_bound(horizon, periods)
        rows.append((name, float(found.before.value), float(found.after.value), hard.mean(), bound))
    report.save("worst_cases", axes)
    report.table(
        ["policy", "at the start", "worst found", "the proof's instances", "lower bound"], rows
    )
