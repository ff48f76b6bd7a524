"""Every policy on one family, SeasonalThompson on many, and the worst instances found."""

from typing import Any

import numpy as np

import pmab_jax as pm
from experiments.common import (
    LONG_PERIODS,
    SHORT_PERIODS,
    Report,
    key,
    new_axes,
    quick_family,
    regrets,
    with_error,
)


def all_policies(report: Report) -> None:
    periods, horizon = report.size((SHORT_PERIODS, 10**5), ((2, 3, 4), 10**4))
    bandit = report.size(
        pm.families.uniform_phases(key(), periods, 0.3, instances=64), quick_family()
    )
    groups: dict[str, dict[str, pm.Policy]] = {
        "learn the periods": {
            "SeasonalThompson": pm.SeasonalThompson(8),
            "TwoStage": pm.TwoStage(),
        },
        "told the periods": {
            "PhaseThompson": pm.PhaseThompson(periods),
            "PhaseSoftmax": pm.PhaseSoftmax(periods),
            "PhaseUCB": pm.PhaseUCB(periods),
            "LcmUCB": pm.LcmUCB(periods),
            "TwoStage(periods=)": pm.TwoStage(periods=periods),
            "SequentialElimination": pm.SequentialElimination(60),
        },
        "ignore seasons": {
            policy.__name__: policy()
            for policy in (
                pm.UCB,
                pm.Thompson,
                pm.MOSS,
                pm.KLUCB,
                pm.EpsilonGreedy,
                pm.ExploreThenCommit,
                pm.SlidingWindowUCB,
                pm.DiscountedUCB,
                pm.Exp3S,
                pm.Uniform,
            )
        },
    }
    groups = dict(list(groups.items())[: report.size(3, 1)])
    axes, rows = new_axes(1, 3), []
    for ax, (title, policies) in zip(axes, groups.items(), strict=False):
        results = {
            n: pm.simulate(key(1), bandit, p, horizon, bandit.instances)
            for n, p in policies.items()
        }
        pm.plots.regret_curves(results, ax).set(
            title=title, xscale="log", yscale="log", ylim=(10, 5e4)
        )
        rows += [(name, title, with_error(result.regret)) for name, result in results.items()]
    report.save("all_policies", axes)
    report.table(["policy", "kind", "regret"], rows)


def square_waves(instances: int) -> pm.PeriodicBandit:
    """Each arm is high for a stretch of a 24-step day."""
    random = np.random.default_rng(0)
    start, length = random.integers(24, size=(2, instances, 4, 1))
    is_high = (np.arange(24) - start) % 24 < 3 + length // 3
    cycles = random.uniform(0.1, 0.4, start.shape) + random.uniform(0.2, 0.5, start.shape) * is_high
    return pm.PeriodicBandit.stack([pm.PeriodicBandit.from_means(arms, 0.2) for arms in cycles])


def seasonal_thompson(report: Report) -> None:
    uniform, sine, count = pm.families.uniform_phases, pm.families.sinusoids, report.size(256, 8)

    def against_told(bandit: Any, horizon: int, longest: int) -> tuple[str, str, float]:
        told = regrets(bandit, pm.PhaseThompson(bandit.periods[0], 0.5, 0.3), horizon)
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
    rows: list[Any] = []
    for family, periods, sigma, horizon, longest in report.size(
        tuned_on, [(sine, (2, 3, 4), 0.1, 10**4, 8)]
    ):
        bandit = family(key(7), periods, sigma, instances=count)
        paper = float(regrets(bandit, pm.TwoStage(), horizon).mean())
        rows.append(
            (
                family.__name__,
                periods,
                sigma,
                f"{horizon:,}",
                longest,
                paper,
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
            "TwoStage",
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
