"""How far the paper's H and g are from the best, which parameters matter, and what tuning finds."""

import time
from typing import Any

import numpy as np
import xarray as xr

import pmab_jax as pm
from experiments.common import SHORT_PERIODS, Report, key, new_axes, quick_family, regrets


def studied(report: Report) -> tuple[dict[str, Any], int, dict[str, Any]]:
    """Families of instances, the horizon, and the grid."""
    if report.quick:
        return {"quick": quick_family()}, 10**4, {"H": [0.5, 2.0], "g": [5, 8]}
    families = {
        "sinusoids, sigma 0.3": pm.families.sinusoids(key(), SHORT_PERIODS, 0.3, instances=256),
        "uniform phases, sigma 0.1": pm.families.uniform_phases(
            key(), SHORT_PERIODS, 0.1, instances=256
        ),
    }
    return families, 10**6, {"H": np.geomspace(0.15, 3, 64).round(3), "g": np.arange(12, 44, 2)}


def best_of(
    data: xr.Dataset, bandit: pm.Bandit, horizon: int, runs: int
) -> tuple[dict[str, Any], float]:
    """The grid's leading points are measured again, on more runs, so that luck does not win."""
    means = data.regret.mean("run").stack(point=("H", "g")).dropna("point")
    points = [{"H": H, "g": g} for H, g in means.sortby(means).point.values[:5]]
    again = [regrets(bandit, pm.TwoStage(**point), horizon, runs).mean() for point in points]
    return points[np.argmin(again)], float(min(again))


def h_and_g(report: Report) -> None:
    families, horizon, grid = studied(report)
    axes, rows, runs = np.atleast_1d(new_axes(1, len(families))), [], report.size(1024, 8)
    for ax, (name, bandit) in zip(axes, families.items(), strict=True):
        data = pm.sweep(bandit, pm.TwoStage(), horizon, bandit.instances, grid)
        pm.plots.heat_map(data, ax=ax).set_title(name)
        point, best = best_of(data, bandit, horizon, runs)
        g = pm.theory.stage_one_constants(int((horizon / bandit.arms) ** 0.5), bandit.arms).g
        default, lower = (
            regrets(bandit, pm.TwoStage(g=g, H=H), horizon, runs).mean() for H in (None, 0.4)
        )
        rows.append(
            (name, default, lower, f"H = {point['H']:.2f}, g = {point['g']}", best, default / best)
        )
    report.save("h_and_g", axes)
    report.table(
        ["family", "default", "H = 0.4", "best point", "its regret", "default / best"], rows
    )


def sobol(report: Report) -> None:
    families, horizon, _ = studied(report)
    bandit = next(iter(families.values()))
    full: dict[str, Any] = {
        "H": (0.3, 3.0),
        "g": (14, 30),
        "n": [400, 600, 800],
        "sigma": (0.2, 0.4),
        "delta": (1e-6, 0.1),
    }
    ranges = report.size(full, {"H": (0.3, 3.0), "g": (5, 8)})
    found = pm.sobol_indices(
        bandit,
        pm.TwoStage(),
        horizon,
        bandit.instances,
        ranges,
        samples=report.size(256, 8),
        output="log_regret",
    )
    report.save("sobol", pm.plots.sobol_bars(found, new_axes()))
    rows = [
        (
            name,
            *(
                "{:.2f} ({:.2f} to {:.2f})".format(
                    *(row[order + end] for end in ("", "_low", "_high"))
                )
                for order in ("first_order", "total_order")
            ),
        )
        for name, row in found.to_dataframe().iterrows()
    ]
    report.table(["parameter", "first order (95% CI)", "total (95% CI)"], rows)


def sobol_coverage(report: Report) -> None:
    """The true indices come from a sweep with many runs, over the middles of a grid."""
    arms = pm.PeriodicBandit.from_means([[0.6], [0.5]], 0.5)
    seasons = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], 0.5)
    ucb = pm.UCB(), 1000, {"exploration": (1, 3), "bandit.sigma": (0.4, 0.6)}
    stage_one = pm.TwoStage(n=100, max_period=4), 200, {"H": (0.3, 2), "bandit.sigma": (0.2, 0.6)}

    def family(seed: int, instances: int) -> pm.Bandit:
        return pm.families.uniform_phases(key(seed), (1, 1, 1), 0.5, instances=instances)

    cases: list[tuple[Any, ...]] = [
        ("regret", arms, *ucb),
        ("log_regret", arms, *ucb),
        ("identified", seasons, *stage_one),
        ("regret", None, *ucb),
    ]
    rows, many, middles = [], report.size(16_384, 8), (np.arange(16) + 0.5) / 16
    for output, bandit, policy, horizon, ranges in report.size(cases, cases[:1]):
        grid = {name: low + (high - low) * middles for name, (low, high) in ranges.items()}
        data = pm.sweep(bandit or family(0, many), policy, horizon, many, grid, curves=False)
        by_run = (data.periods == [2, 3]).all("arm") if output == "identified" else data.regret
        means = by_run.mean("run").values
        means = np.log(means) if output == "log_regret" else means
        first = np.array([means.mean(axis=1).var(), means.mean(axis=0).var()]) / means.var()
        truth, cells = np.concatenate([first, 1 - first[::-1]]), []
        for runs in (1, 2, 8, 64):
            ends = []
            for seed in range(1000, report.size(1100, 1001)):
                call = (bandit or family(seed, 8)), policy, horizon, runs * (1 if bandit else 8)
                found = pm.sobol_indices(*call, ranges, output=output, seed=seed)
                ends.append(
                    [
                        [*found[f"first_order_{x}"].values, *found[f"total_order_{x}"].values]
                        for x in ("low", "high")
                    ]
                )
            low, high = np.moveaxis(np.array(ends), 1, 0)
            cells.append(
                f"{np.mean((low <= truth) & (truth <= high)):.1%}, {np.mean(high - low):.2f}"
            )
        rows.append((output if bandit else "regret, batches of 8", *cells))
    report.table(["coverage, and mean width", "1 run", "2 runs", "8 runs", "64 runs"], rows)


def tuning(report: Report) -> None:
    _, horizon, grid = studied(report)
    bandit = report.size(pm.families.sinusoids(key(), SHORT_PERIODS, 0.5), quick_family())
    g = pm.theory.stage_one_constants(int((horizon / bandit.arms) ** 0.5), bandit.arms).g
    data = pm.sweep(bandit, pm.TwoStage(), horizon, report.size(32, 8), grid)
    ax, rows, runs = pm.plots.heat_map(data, ax=new_axes()), [], report.size(512, 8)
    options: dict[str, Any] = report.size({}, {"steps": 1, "runs": 1})
    for parameters in report.size([("H",), ("H", "g")], [("H", "g")]):
        for _ in range(report.size(1, 0)):  # so that compiling is left out of the time
            pm.tune(key(2), bandit, pm.TwoStage(), horizon, parameters, **options)
        start = time.perf_counter()
        found = pm.tune(key(2), bandit, pm.TwoStage(), horizon, parameters, **options)
        seconds, path = time.perf_counter() - start, found.path
        ax.plot(
            path["H"],
            path.get("g", 0 * path["H"] + g),
            ".-",
            label=f"tuning {' and '.join(parameters)}",
        )
        _, best = best_of(data if "g" in parameters else data.sel(g=[g]), bandit, horizon, runs)
        tuned = regrets(bandit, found.policy, horizon, runs).mean()
        end = ", ".join(f"{name} = {path[name][-1]:.3g}" for name in parameters)
        rows.append((end, float(found.before.value), tuned, best, f"{tuned / best:.3f}", seconds))
    pm.plots.legend(ax)
    report.save("tuning", ax)
    report.table(["tuned to", "default's regret", "tuned", "grid's best", "ratio", "seconds"], rows)
