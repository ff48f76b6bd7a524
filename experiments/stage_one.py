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
    heights, runs = np.linspace(0.1, 3, 30), report.size(4000, 8)
    ax, rows = new_axes(), []
    for n in report.size((50, 100, 200, 500), (50,)):
        # The most noise that Assumption 4 allows at the default H.
        row = pm.theory.stage_one_constants(n, 5)
        bandit = pm.PeriodicBandit.from_means(
            cycles, (1 - row.B_coefficient) / 3 / row.sigma_coefficient
        )
        data = pm.identification_sweep(bandit, n, runs, {"H": [*heights, row.H]})
        *rates, default = 1 - data.identified.mean("run").values
        bounds = [pm.theory.stage_one_constants(n, 5, H=H).failure_bound for H in heights]
        [line] = ax.plot(heights, rates, marker=".", label=f"measured, n = {n}")
        ax.plot(heights, np.minimum(bounds, 1), "--", color=line.get_color())
        safe = heights[np.flatnonzero(np.array(rates) <= 0.01)[0]]
        rows.append(
            (
                n,
                float(bandit.sigma),
                row.H,
                row.failure_bound,
                f"{default * runs:.0f} of {runs:,}",
                safe,
            )
        )
    ax.set(xlabel="H", ylabel="chance that some period is wrong", title="dashed: Theorem 2's bound")
    ax.legend(fontsize="small")
    report.save("identification", ax)
    report.table(
        ["n", "sigma", "default H", "bound there", "failures there", "least H with 1% or fewer"],
        rows,
    )
