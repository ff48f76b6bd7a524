"""Which stage costs what: every estimator of the periods with every player.

Regret is split on shared noise. The opening's part is what it has cost by its end. Stage two's is
the rest, for the same player told the true periods. Wrong periods cost the difference.
"""

import itertools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import pmab_jax as pm
from experiments.common import Report, key
from experiments.ranking import ROWS, STARTS, Contest
from experiments.robustness import PERIODS, three_sinusoids
from pmab_jax.core.types import Number

PLAYERS = (pm.Tournament(), pm.PhaseUCB(), pm.PhaseThompson(), pm.PhaseSoftmax())
ESTIMATORS: dict[str, pm.PeriodEstimator] = {
    "PeakSearch()": pm.PeakSearch(),
    "PeakSearch(H=0.4)": pm.PeakSearch(H=0.4),
    "the same, centred": pm.PeakSearch(H=0.4, centre=True),
    "PhaseEvidence()": pm.PhaseEvidence(),
}
# Every table compiles anew for each pair, so the tables get fewer.
TABLE_PLAYERS = PLAYERS[:3]
TABLE_ESTIMATORS = {
    "PeakSearch()": pm.PeakSearch(),
    "PeakSearch(H=0.4), centred": pm.PeakSearch(H=0.4, centre=True),
    "PhaseEvidence()": pm.PhaseEvidence(),
}
OPENING_SHARES = (None, 0.1, 0.3)  # of a table's rows; None is the paper's n


class Known(pm.PeriodEstimator):
    """Is told the periods."""

    truth: tuple[int, ...] = pm.static()

    def periods(self, samples: jax.Array, sigma: Number, max_period: int | None) -> jax.Array:
        return jnp.array(self.truth)

    def longest_period(self, n: int) -> int:
        return max(self.truth)


def stages(report: Report) -> None:
    horizon, count = report.size((200_000, 64), (2000, 2))
    bandit, default = three_sinusoids(key(24), count), math.isqrt(horizon // len(PERIODS))
    sizes = [default, *report.size((32, 64, 128, 512, 1024, 2048), ())]
    estimators = dict(list(ESTIMATORS.items())[report.size(0, -1) :]) | {"told": Known(PERIODS)}
    players = PLAYERS[1:2] if report.quick else PLAYERS
    regrets = []
    for n in sizes:
        grid = {"estimator": estimators, "player": players}
        policy = pm.Staged(Known(PERIODS), players[0], n)
        regrets.append(pm.sweep(bandit, policy, horizon, count, grid, curves=False).regret.values)
        if not report.quick:
            jax.clear_caches()
    means = np.array([bandit.instance(i).means_at(jnp.arange(3 * default)) for i in range(count)])
    opening = np.mean([_opening_regret(x.T, default) for x in means])
    mean, worst = np.mean(regrets, axis=-1), np.max(regrets, axis=-1)  # [n, estimator, player]
    rows = []
    for (j, player), (i, name) in itertools.product(enumerate(players), enumerate(estimators)):
        total, told, best = mean[0, i, j], mean[0, -1, j], mean[:, i, j].argmin()
        split = (total, opening, total - told, told - opening, worst[0, i, j])
        at_best = (sizes[best], *_whole([mean[best, i, j], worst[best, i, j]]))
        rows.append([type(player).__name__, name, *_whole(split), *at_best])
    headings = [f"regret at n = {default}", "opening", "wrong periods", "stage two", "worst run"]
    report.table(["player", "estimator", *headings, "best n", "regret there", "worst there"], rows)


def stages_on_tables(report: Report) -> None:
    """The same in shares of the possible gain. A table's calendar period bounds the estimates."""
    if report.tables is None:
        report.say("Left out: give a folder of tables with --tables.")
        return
    contests = [Contest.read(path) for path in sorted(report.tables.glob("*.csv"))]
    found = [_on_table(contest) for contest in contests]
    shares, opening = (np.mean(x, axis=0) for x in zip(*found, strict=True))
    rows, labels = [], [f"{x:.0%}" if x else "the paper's" for x in OPENING_SHARES]
    for (j, player), (i, name) in itertools.product(
        enumerate(TABLE_PLAYERS), enumerate([*TABLE_ESTIMATORS, "told"])
    ):
        share, told, best = shares[0, i, j], shares[0, -1, j], shares[:, i, j].argmax()
        split = (f"{x:.2f}" for x in (share, opening[0], told - share, 1 - told - opening[0]))
        at_best = labels[best], f"{shares[best, i, j]:.2f}"
        rows.append([type(player).__name__, name, *split, *at_best])
    headings = ["share", "lost to the opening", "to wrong periods", "to stage two"]
    report.table(["player", "estimator", *headings, "best opening", "share there"], rows)
    blind = np.mean([x.shares([pm.Thompson()], start) for x in contests for start in STARTS[::4]])
    report.say(f"On these {len(contests)} tables, blind Thompson's share is {blind:.2f}.")


def _on_table(contest: Contest) -> tuple[np.ndarray, np.ndarray]:
    """Shares [n, estimator, player], and the share that each n's opening loses."""
    arms, horizon = contest.rewards.shape[1], min(len(contest.rewards) - STARTS[-1], ROWS)
    sizes = [int(x * horizon / arms) if x else math.isqrt(horizon // arms) for x in OPENING_SHARES]
    estimators = [*TABLE_ESTIMATORS.values(), Known((contest.cycle,) * arms)]
    policies = [
        pm.Staged(estimator, player, n, contest.cycle)
        for n, estimator, player in itertools.product(sizes, estimators, TABLE_PLAYERS)
    ]
    shares = np.dstack([contest.shares(policies, start) for start in STARTS[::4]])
    jax.clear_caches()
    print(f"{contest.name}: at best {shares.max():.2f}", file=sys.stderr, flush=True)
    windows = [view[x : x + horizon] for view in contest.views() for x in STARTS[::4]]
    lost = [
        np.mean([_opening_regret(x, n) / (x.max(axis=1) - x.mean(axis=1)).sum() for x in windows])
        for n in sizes
    ]
    shape = (2, len(sizes), len(estimators), len(TABLE_PLAYERS), -1)
    return shares.reshape(shape).mean(axis=(0, -1)), np.array(lost)


def _opening_regret(means: np.ndarray, n: int) -> float:
    steps = np.arange(n * means.shape[1])
    return float((means[steps].max(axis=1) - means[steps, steps // n]).sum())


def _whole(values: ArrayLike) -> list[str]:
    return [f"{x:,.0f}" for x in np.asarray(values)]
