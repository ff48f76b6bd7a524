"""What each rule of `HarmonicThompson` gains, and how much its tuning flatters it.

A score is a share of the possible gain, as in `ranking`. The real tables come from --tables.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import pmab_jax as pm
from experiments.common import Report, key, regrets, with_error
from experiments.comparisons import faint_clicks
from experiments.hard_tables import FAMILIES, Simulated
from experiments.ranking import ROWS, STARTS, Contest
from pmab_jax.core.types import Values
from pmab_jax.policies.seasonal.constants import MOST_TOLD, Constants
from pmab_jax.policies.seasonal.waves import Waves, told_waves

Changes = Sequence[dict[str, float]]

NEVER = 1e9
TOLD_RULES: dict[str, dict[str, float]] = {
    "twelve harmonics, not ten waves in all": {"waves": 10},
    "a weak season": {"weak_season": Constants().strong_season},
    "a filter with little noise": {"quiet_noise": Constants().noise},
    "drift": {"drift": 1e-9},
    "wandering waves": {"wandering": 0},
    "noise that grows with the mean": {"proportional_noise": 0},
    "the other arms' evidence": {"shared_pulls": 0},
    "fading evidence": {"evidence_pulls": NEVER},
    "each filter's own scale": {"pooled_pulls": NEVER},
    "shared drift": {"shared_drift": 0},
    "jitter": {"jitter": 0},
    "unseen phases": {"unseen_phases": 0},
    "bad luck": {"bad_luck": 0},
    "rare rewards": {"rare_rewards": 0},
    "a comeback": {"comeback": 0},
    "a hidden season": {"hidden_season": 0},
}
LEARNING_RULES: dict[str, dict[str, float]] = {
    "tempering": {"tempering": 1},
    "exploring for unfound waves": {"unfound_waves": 0},
    "a hidden season": {"hidden_season": 0},
    "spot checks": {"spot_checks": 0},
    "whole periods": {"whole_prior": 1e-20},
    "sharing waves": {"wave_sharing": 0},
    "a least chance of a wave": {"least_chance": 0},
    "allowing for red noise": {"free_redness": NEVER},
    "twin waves": {"split": 0},
}
LONG_RULES: dict[str, dict[str, float]] = {
    "all the rules": {},
    "no least chance of a wave": {"least_chance": 0},
    "no twin waves": {"split": 0},
    "no cap on the twins' distance": {"widest_split": NEVER},
    "no replay for the twins' sake": {"twins_life": NEVER},
}
TUNED = Constants._fields[: Constants._fields.index("unfound_waves")]
CANDIDATES, FOLDS = 24, 5


class Varied(pm.HarmonicThompson):
    """The policy with its constants as numbers of a sweep, and last a count of waves."""

    numbers: Values = dataclasses.field(kw_only=True)

    @property
    def _constants(self) -> Constants:
        return Constants._make(jnp.asarray(self.numbers)[:-1])

    @property
    def _told(self) -> Waves:
        rates, shares = told_waves(self.seasons or ())
        shares *= jnp.arange(len(shares)) < jnp.asarray(self.numbers)[-1]
        return Waves(rates, shares / jnp.maximum(shares.sum(), 1e-9))


class Recorded(pm.Bandit):
    means: jax.Array
    rewards: jax.Array

    def mean(self, t: jax.Array) -> jax.Array:
        return jnp.asarray(self.means)[t]

    def draw(self, key: jax.Array, t: jax.Array, arm: jax.Array) -> jax.Array:
        return jnp.asarray(self.rewards)[t, arm]


def shares(case: Sequence[Simulated], is_told: bool, changes: Changes) -> np.ndarray:
    """[table, change]. Each table has its own random stream, which all the changes share."""
    return np.array([_shares(table, is_told, changes, seed) for seed, table in enumerate(case)])


def _shares(table: Simulated, is_told: bool, changes: Changes, seed: int) -> np.ndarray:
    grid = [{"numbers": _numbers(change)} for change in changes]
    # Padded, so that tables with equally many arms share a compilation.
    padded = (jnp.float32(np.resize(x, (ROWS, x.shape[1]))) for x in table[:2])
    policy = Varied(table.seasons if is_told else None, numbers=grid[0]["numbers"])
    bandit = Recorded(jnp.float32(0), *padded)
    swept = pm.sweep(bandit, policy, len(table.means), 1, grid, seed=seed, curves=False)
    gain = (table.means.max(axis=1) - table.means.mean(axis=1)).sum()
    return 1 - swept.regret.values.ravel() / gain


def _numbers(change: dict[str, float]) -> np.ndarray:
    usual = Constants()._asdict() | {"waves": MOST_TOLD}
    return np.array(list((usual | change).values()), np.float32)


def real_cases(report: Report, starts: Sequence[int]) -> Iterator[list[Simulated]]:
    """Each table as it is and levelled, from each start."""
    for path in sorted(report.tables.glob("*.csv")) if report.tables else ():
        contest = Contest.read(path)
        for view in contest.views():
            yield [Simulated(view[x:], view[x:], tuple(contest.seasons)) for x in starts]
        jax.clear_caches()


def ablation(report: Report) -> None:
    """Each rule is switched off in turn. A gain is how much the score then falls."""
    families = report.size(FAMILIES, FAMILIES[:1])
    tables = [[f(np.random.default_rng(x)) for x in range(report.size(128, 2))] for f in families]
    scores = {}
    for is_told, rules in report.size(
        {True: TOLD_RULES, False: LEARNING_RULES}, {True: {}}
    ).items():
        changes = [{}, *rules.values()]
        simulated, real = (
            np.array([shares(case, is_told, changes) for case in cases])
            for cases in (tables, real_cases(report, STARTS[::2]))
        )
        scores[is_told], rows = simulated[..., 0], []
        for column, rule in enumerate(rules, 1):
            gains = simulated[..., 0] - simulated[..., column]
            helped = (gains.mean(axis=1) - gains.std(axis=1) / gains.shape[1] ** 0.5).argmax()
            rows.append(
                [
                    rule,
                    *(_gains(real[..., 0], real[..., column]) if len(real) else ("", "")),
                    families[helped].__name__.replace("_", " "),
                    *_gains(simulated[[helped], :, 0], simulated[[helped], :, column]),
                ]
            )
        title = "told the seasons" if is_told else "told nothing"
        headings = ["tables", "their worst starts", "the family it helps most", "gain", "worst run"]
        report.table([f"gain of a rule, {title}", *headings], rows)
    rows = [
        [
            family.__name__.replace("_", " "),
            *(f"{x[i].mean():.3f} ({x[i].min():.2f})" for x in scores.values()),
        ]
        for i, family in enumerate(families)
    ]
    report.table(["share (worst run)", "told the seasons", "told nothing"][: len(rows[0])], rows)


def long_ablation(report: Report) -> None:
    """The learner's rules whose gain needs more steps than a table has."""
    if report.quick:
        return
    real = pm.families.harmonic(key(32), 4, 0.3, instances=256)
    cases = {
        "real periods, sigma 0.3": (real, 20_000, 256),
        "rare clicks": (faint_clicks(5.77), 200_000, 96),
        "the same for 1.5 million steps": (faint_clicks(5.77), 1_500_000, 16),
    }
    rows = []
    for name, change in LONG_RULES.items():
        policy = Varied(numbers=_numbers(change))
        found = (regrets(bandit, policy, steps, runs) for bandit, steps, runs in cases.values())
        rows.append([name, *(f"{with_error(x)} ({x.max():,.0f})" for x in found)])
    report.table(["mean regret (worst run)", *cases], rows)


def cross_validation(report: Report) -> None:
    """The best of some random settings is picked on four fifths of the tables, in turn."""
    if report.tables is None:
        report.say("Left out: give a folder of tables with --tables.")
        return
    random, usual = np.random.default_rng(0), Constants()._asdict()
    settings = [{x: usual[x] * random.lognormal(0, 0.5) for x in TUNED} for _ in range(CANDIDATES)]
    for setting in settings:
        setting["proportional_noise"] = random.uniform(0, 0.95)
    cases = real_cases(report, STARTS[::3])
    scores = np.array([shares(case, True, settings) for case in cases]).mean(axis=1)
    scores = scores.reshape(-1, 2, CANDIDATES).mean(axis=1)
    folds = np.arange(len(scores)) % FOLDS
    picks = [scores[folds != fold].mean(axis=0).argmax() for fold in folds]
    unseen, means = scores[np.arange(len(scores)), picks].mean(), scores.mean(axis=0)
    report.table(
        ["picked on all the tables", "picked on the others", "the median setting", "the worst"],
        [[f"{x:.3f}" for x in (means.max(), unseen, np.median(means), means.min())]],
    )


def _gains(kept: np.ndarray, dropped: np.ndarray) -> tuple[str, str]:
    """From [case, start]: the mean gain with its standard error, and that of the worst starts."""
    gains = kept - dropped
    error = (gains.var(axis=1, ddof=1).sum() / gains.shape[1]) ** 0.5 / len(gains)
    worst = (kept.min(axis=1) - dropped.min(axis=1)).mean()
    return f"{gains.mean():.3f} \u00b1 {error:.3f}", f"{worst:.3f}"
