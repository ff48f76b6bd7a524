"""Every policy, ranked on simulated families and on real tables.

The tables are the CSV files in the folder given by --tables. A score is a share of the possible
gain: 0 for a random arm, and 1 for the best arm of every step.
"""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pmab_jax as pm
from experiments.common import LONG_PERIODS, SHORT_PERIODS, Report, key, new_axes
from pmab_jax.sweeps.table_seasons import calendar_seasons

ROWS, STARTS = 12_000, range(0, 24, 3)
TIDES = (12.4206, 12, 23.9345, 25.8193)
TOLD, LEARNING, BLIND = "HarmonicThompson, told", "HarmonicThompson", "Thompson"
# Settings for each rival, of which the best is picked on other data than is reported.
SETTINGS: dict[type, list[dict[str, float]]] = {
    pm.PeriodicExp4: [{"gamma": x} for x in (0.03, 0.15, 0.6, 2.5, 10.0, 40.0)],
    pm.RamanujanUCB: [
        {"exploration": x, "ridge": ridge} for x in (0.5, 2.0) for ridge in (1e-4, 1e-2)
    ],
    pm.MonitoredUCB: [
        {"exploration": x, "threshold": limit} for x in (0.02, 0.3) for limit in (3.0, 12.0)
    ],
}


def run_defaults(
    periods: Sequence[int], seasons: Sequence[float], longest: int
) -> dict[str, pm.Policy]:
    blind = (
        *(pm.UCB, pm.Thompson, pm.MOSS, pm.KLUCB, pm.EpsilonGreedy, pm.ExploreThenCommit),
        *(pm.SlidingWindowUCB, pm.DiscountedUCB, pm.Exp3S, pm.Uniform),
    )
    return {
        TOLD: pm.HarmonicThompson(seasons),
        LEARNING: pm.HarmonicThompson(),
        "SeasonalThompson": pm.SeasonalThompson(longest),
        "TwoStage": pm.TwoStage(),
        "PeriodicExp4": pm.PeriodicExp4(longest),
        "PeriodicExp4, maxima": pm.PeriodicExp4(longest, maxima=True),
        "RamanujanUCB": pm.RamanujanUCB(min(longest, 30 if len(set(periods)) > 1 else 24)),
        "MonitoredUCB": pm.MonitoredUCB(100),
        "PhaseThompson, told": pm.PhaseThompson(periods),
        "PhaseUCB, told": pm.PhaseUCB(periods),
        "PhaseSoftmax, told": pm.PhaseSoftmax(periods),
        "LcmUCB, told": pm.LcmUCB(periods),
        "SequentialElimination, told": pm.SequentialElimination(math.lcm(*periods)),
        **{cls.__name__: cls() for cls in blind},
    }


def on_families(report: Report) -> dict[str, dict[str, float]]:
    """Mean regret, by family and policy."""
    count, horizon = report.size((32, 10_000), (8, 200))
    uniform, sine = pm.families.uniform_phases, pm.families.sinusoids
    families: dict[str, tuple[Callable[..., Any], Any]] = {
        "periods 2 to 6": (uniform, SHORT_PERIODS),
        "sinusoids, periods to 30": (sine, LONG_PERIODS),
        "no season": (uniform, (1,) * 5),
        "real periods, 3 to 30": (pm.families.harmonic, None),
    }
    found: dict[str, dict[str, float]] = {}
    for title, (family, periods) in list(families.items())[: report.size(4, 1)]:
        bandit = family(key(21), periods or 5, 0.3, instances=count)
        trial = family(key(22), periods or 5, 0.3, instances=4)
        seasons = [x for x in periods or () if x > 1]
        policies = run_defaults(
            periods or LONG_PERIODS, seasons, 6 if periods == SHORT_PERIODS else 30
        )
        # Each instance has its own real periods, so no policy can be told them.
        policies = {n: p for n, p in policies.items() if periods or not n.endswith("told")}
        policies = report.size(policies, {n: policies[n] for n in ("MonitoredUCB", BLIND)})
        for name, policy in policies.items():
            if grid := SETTINGS.get(type(policy)):
                tried = pm.sweep(trial, policy, horizon, 4, grid).regret.mean("run").values
                policies[name] = policy.replace(**grid[tried.argmin()])
        found[title] = pm.compare(key(1), bandit, policies, horizon, count).regret.to_dict()
    return found


class Window(pm.Bandit):
    """A table from the row `start` on, each column times its `scale`, less `floor`."""

    table: jax.Array
    scale: jax.Array
    floor: float
    start: float
    noise_level: float

    def mean(self, t: jax.Array) -> jax.Array:
        return jnp.asarray(self.table)[t + jnp.int32(self.start)] * self.scale - self.floor

    def told_sigma(self) -> jax.Array:
        return jnp.asarray(self.noise_level)


class Contest(NamedTuple):
    name: str
    rewards: np.ndarray
    seasons: Sequence[float]
    cycle: int  # a whole period, for the policies that need one

    @classmethod
    def read(cls, path: Path) -> "Contest":
        table = pm.read_table(path)
        seasons = TIDES if "tides" in path.stem else calendar_seasons(table)
        cycle = max((x for x in seasons if x <= 300), default=1)
        return cls(path.stem, np.asarray(table.rewards[:ROWS], float), seasons, round(cycle))

    def views(self) -> list[np.ndarray]:
        """As it is, and levelled."""
        return [self.rewards, self.rewards / self.rewards.mean(axis=0)]

    def shares(
        self, policies: Sequence[pm.Policy], start: int, runs: int = 1, rows: int = ROWS
    ) -> np.ndarray:
        """[view, policy, run]. The rewards are moved into [0, 1], which changes no share."""
        horizon, grid, gains = min(len(self.rewards) - STARTS[-1], rows), [], []
        for view in self.views():
            unit = view / np.ptp(view)
            fields = {
                "bandit.scale": np.float32(unit.max(axis=0) / self.rewards.max(axis=0)),
                "bandit.floor": unit.min(),
                "bandit.noise_level": float(pm.ReplayBandit.from_array(unit).sigma),
            }
            grid += [{"policy": policy} | fields for policy in policies]
            gains.append((unit.max(axis=1) - unit.mean(axis=1))[start:][:horizon].sum())
        # Padded, so that tables with equally many arms share a compilation.
        table = jnp.float32(np.resize(self.rewards, (ROWS, self.rewards.shape[1])))
        bandit = Window(jnp.float32(0), table, table[0], 0.0, float(start), 1.0)
        # With one seed for all starts, its luck would not average out.
        swept = pm.sweep(bandit, policies[0], horizon, runs, grid, seed=start, curves=False)
        return 1 - swept.regret.values.reshape(2, -1, runs) / np.array(gains)[:, None, None]

    def policies(self) -> dict[str, pm.Policy]:
        policies = run_defaults((self.cycle,) * self.rewards.shape[1], self.seasons, self.cycle)
        del policies["LcmUCB, told"]  # with equal periods it is PhaseUCB
        return policies

    def best_plan(self) -> float:
        def share(view: np.ndarray) -> float:
            plan = sum(view[phase :: self.cycle].sum(axis=0).max() for phase in range(self.cycle))
            return (plan - view.mean(axis=1).sum()) / (view.max(axis=1) - view.mean(axis=1)).sum()

        return float(np.mean([share(view) for view in self.views()]))


def on_tables(report: Report, contests: list[Contest], held: list[Contest]) -> dict[str, Any]:
    """Shares [table, view, run] by policy. A rival is tuned on the other tables' first rows."""
    names, found = [x.name for x in held], {}
    for name, example in contests[0].policies().items():
        setting: dict[str, float] = {}
        if grid := SETTINGS.get(type(example)):
            # Its best step falls with the horizon, so it is tuned at full length.
            rows = ROWS if isinstance(example, pm.PeriodicExp4) else 3000
            tried = [
                x.shares([x.policies()[name].replace(**y) for y in grid], start, rows=rows)
                for x, start in itertools.product(contests, STARTS[::4])
                if x.name not in names
            ]
            setting = grid[np.mean(tried, axis=(0, 1, 3)).argmax()]
            report.say(f"{name}: {setting}")
        starts, runs = (STARTS, 4) if name in (TOLD, LEARNING, BLIND) else (STARTS[::2], 1)
        played = ((x, [x.policies()[name].replace(**setting)]) for x in contests)
        found[name] = np.array(
            [np.hstack([x.shares(one, row, runs)[:, 0] for row in starts]) for x, one in played]
        )
        print(f"{name}: {found[name].mean():.3f}", file=sys.stderr, flush=True)
        jax.clear_caches()
    return found


def ranking(report: Report) -> None:
    regrets = on_families(report)
    best = {title: min(column.values()) for title, column in regrets.items()}
    names = list(next(iter(regrets.values())))
    excess = {
        name: [column[name] / best[title] for title, column in regrets.items() if name in column]
        for name in names
    }
    names.sort(key=lambda name: np.log(excess[name]).mean())
    rows = [[name, *(column.get(name, "") for column in regrets.values())] for name in names]
    report.table(["mean regret", *regrets], rows)
    ax = new_axes()
    ax.figure.set_size_inches(8, 6.5)
    for (title, column), marker in zip(regrets.items(), "os^x", strict=False):
        ax.plot([column.get(name, np.nan) for name in names], names, marker, label=title)
    ax.set(xscale="log", xlabel="mean regret", ylim=(len(names), -1))
    ax.grid(axis="y", alpha=0.3)
    pm.plots.legend(ax)
    report.save("ranking", ax)


def real_tables(report: Report) -> None:
    """The ranking's other half. The rivals are tuned on two tables in three."""
    if report.tables is None:
        report.say("Left out: give a folder of tables with --tables.")
        return
    contests = [Contest.read(path) for path in sorted(report.tables.glob("*.csv"))]
    found = on_tables(report, contests, contests[2::3])
    blind, rows = found[BLIND].mean(axis=2), []
    for name in sorted(found, key=lambda name: -found[name].mean()):
        shares = found[name].mean(axis=2)
        leads = shares - blind
        rows.append([name, *_rounded(shares.mean(), leads.min()), int((leads < -0.03).sum())])
    headings = ["mean", "worst lead over Thompson", "losses by over 0.03"]
    report.table(["share of the gain", *headings], rows)
    report.say(
        f"The best plan by phase in hindsight: {np.mean([x.best_plan() for x in contests]):.2f}"
    )

    rows = []
    for i, contest in enumerate(contests):
        pairs = (" / ".join(_rounded(*found[x][i].mean(axis=1))) for x in (TOLD, LEARNING, BLIND))
        runs = (found[x][i] for x in (TOLD, LEARNING))
        lags = _rounded(*((np.median(x, axis=1) - x.min(axis=1)).max() for x in runs))
        rows.append([contest.name, *pairs, *lags])
    headings = ["told the seasons", "told nothing", "Thompson", "lag, told", "lag, untold"]
    report.table(["as it is / levelled", *headings], rows)


def _rounded(*values: float) -> list[str]:
    return [f"{x:.2f}" for x in values]
