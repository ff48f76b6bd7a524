"""The paper's Table 1 and Figures 1 and 2, and Theorem 2 against measurement."""

import numpy as np

import pmab_jax as pm
from experiments.common import Report, new_axes


def table_and_figures(report: Report) -> None:
    rows = [
        (n, *(f"{x:.4g}" for x in pm.theory.stage_one_constants(n, 5)[:5]))
        for n in (50, 100, 200, 500)
    ]
    report.table(["n", "U1", "U2", "coefficient of sigma", "of B", "failure bound"], rows)

    random, t = np.random.default_rng(0), np.arange(1, 51)
    axes = new_axes(1, 3)
    signals = {
        "noise, n = 50": random.normal(size=50),
        "one frequency, n = 5,000": 2 * np.cos(0.4 * np.pi * np.arange(5000)),
        "one frequency, n = 50: leakage": 2 * np.cos(0.4 * np.pi * t),
    }
    for ax, (title, y) in zip(axes, signals.items(), strict=True):
        heights = pm.periodogram(y)
        ax.plot(np.linspace(0, 0.5, len(heights)), heights)
        ax.set(title=title, xlabel="frequency", ylabel="modulus", ylim=(0, 1.1))
    report.save("figure_1", axes)

    y = 3 + 3 * np.sin(np.pi * t / 2) + 3 * np.cos(np.pi * t) + random.normal(0, 0.2, 50)
    found = pm.estimate_period(y, 0.2, max_period=4)
    axes = new_axes(2, 2)
    titles = ("the periodogram", "0 excluded: take 1/2", "1/2 excluded: take 1/4", "done: period 4")
    for step, (ax, title) in enumerate(zip(axes.flat, titles, strict=True)):
        pm.plots.periodogram(y, 0.2, ax, max_period=4).set_title(title)
        for excluded in ax.patches[step:]:
            excluded.remove()
        ax.lines[-1].set_data(*(np.asarray(values)[:step] for values in ax.lines[-1].get_data()))
    report.save("figure_2", axes)
    report.say(f"Worked example: threshold {found.threshold:.3f}, period {found.period}.")


def identification_rates(report: Report) -> None:
    cycles = [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    heights, factors = np.linspace(0.1, 6, 60), np.arange(1, 4.1, 0.1).round(1)
    runs = report.size(4000, 8)
    (by_H, by_noise), rows = new_axes(1, 2), []
    for n in report.size((50, 100, 200, 500), (50,)):
        row = pm.theory.stage_one_constants(n, 5)
        # The most noise that Assumption 4 allows at the default H.
        sigma = (1 - row.B_coefficient) / 3 / row.sigma_coefficient
        bandit = pm.PeriodicBandit.from_means(cycles, sigma)
        over_H, over_noise = (
            1 - pm.identification_sweep(bandit, n, count, grid).identified.mean("run").values
            for count, grid in (
                (runs, {"H": [*heights, row.H]}),
                (runs // 8, {"bandit.sigma": sigma * factors}),
            )
        )
        bounds = [min(pm.theory.stage_one_constants(n, 5, H=H).failure_bound, 1) for H in heights]
        [line] = by_H.plot(heights, over_H[:-1], label=f"measured, n = {n}")
        by_H.plot(heights, bounds, "--", color=line.get_color())
        by_noise.plot(factors, over_noise, label=f"n = {n}")
        failures = f"{over_H[-1] * runs:.0f} of {runs:,}"
        rows.append(
            (n, sigma, row.H, row.failure_bound, failures, factors[np.argmax(over_noise > 0.5)])
        )
    by_H.set(xlabel="H", ylabel="chance that some period is wrong")
    by_H.set_title("dashed: Theorem 2, which holds up to the default H")
    by_noise.set(xlabel="sigma over the most that Assumption 4 allows", title="at the default H")
    for ax in (by_H, by_noise):
        pm.plots.legend(ax)
    report.save("identification", by_H)
    report.table(["n", "sigma", "default H", "bound", "failures", "half fail at sigma times"], rows)
