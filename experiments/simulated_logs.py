"""Whether the chances of `advise` and the intervals of `evaluate` mean what they say."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import pmab_jax as pm
from experiments.common import Report
from pmab_jax.logs.log import Log

PERIOD = 7
KINDS = list(itertools.product(("measurements", "clicks"), ("steady", "drifting")))


class Simulated(NamedTuple):
    log: Log
    means: np.ndarray  # [rows, K]
    leads: np.ndarray  # [phases, K]: the part of the means that differs by arm


def simulated_log(random: Generator, rewards: str, level: str, rows: int = 0) -> Simulated:
    """2 to 5 arms for 3 to 8 weeks. With drift the arms' shares move too, as in a roll-out."""
    arms, days = random.integers(2, 6), random.integers(21, 57)
    rows = rows or int(random.choice([300, 1000, 4000])) * (5 if rewards == "clicks" else 1)
    day = np.sort(random.integers(days, size=rows))
    # Gaps of about a standard error, which are the ones that a log leaves in doubt.
    gap = (arms / rows) ** 0.5 * random.lognormal(0, 0.6)
    own = random.choice([0, PERIOD**0.5]) * random.normal(size=(PERIOD, arms))
    leads = gap * (random.normal(size=arms) + own)
    shared = random.uniform(0, 0.3) * random.normal(size=PERIOD)[day % PERIOD]
    weights = np.ones((rows, arms))
    if level == "drifting":
        walk = np.cumsum(random.normal(random.normal(0, 1 / days), days**-0.5, days))
        shared += walk[day] * (0.15 if rewards == "clicks" else 1)
        weights = np.exp(random.uniform(-3, 3, arms) * (day[:, None] / days - 0.5))
    chances = weights / weights.sum(axis=1, keepdims=True)
    pulled = (chances.cumsum(axis=1) < random.random((rows, 1))).sum(axis=1)
    means, picks = leads[day % PERIOD] + shared[:, None], (np.arange(rows), pulled)
    if rewards == "clicks":
        means = 0.1 * np.exp(3 * leads[day % PERIOD] + shared[:, None]).clip(max=10)
        paid = 1.0 * (random.random(rows) < means[picks])
    else:
        paid = random.normal(means[picks])
    names = tuple("abcde"[:arms])
    return Simulated(Log(names, 1.0 * day, pulled, paid, chances=chances[picks]), means, leads)


def verdicts(random: Generator, rewards: str, level: str, logs: int) -> np.ndarray:
    """The stated chance of the plan's arm, and whether it was best: [2, logs * phases]."""
    found = []
    for _ in range(logs):
        log, _, leads = simulated_log(random, rewards, level)
        advice = pm.advise(log, period=PERIOD)
        best = leads[advice.calendar.coming % PERIOD].argmax(axis=1)
        found.append([advice.plan.chance, advice.arms == best])
    return np.concatenate(found, axis=1)


def spike_verdict(random: Generator, pulls: int, spike: float) -> tuple[float, bool]:
    """The stated chance, and whether the plan is right, at the one hour of a spike in clicks.

    One arm gets 10% at all hours, and the other 5% but for the spike. Each has `pulls` an hour.
    """
    steps, arms = random.integers(240, size=48 * pulls), random.integers(2, size=48 * pulls)
    rates = np.where(arms == 0, 0.1, np.where(steps % 24 == 9, spike, 0.05))
    log = Log(("a", "b"), 1.0 * steps, arms, 1.0 * (random.random(len(arms)) < rates))
    advice = pm.advise(log, period=24)
    row = advice.plan[advice.calendar.coming % 24 == 9]
    return row.chance.item(), row.arm.item() == "b"


def covered(random: Generator, rewards: str, level: str, logs: int) -> dict[str, float]:
    """How often each 95% interval holds the true mean reward over the log's rows."""
    found = []
    for _ in range(logs):
        log, means, _ = simulated_log(random, rewards, level, rows=3000)
        steps = np.asarray(log.times, int)
        policies: dict = {"plan": ["a", "b"], "uniform": "uniform", "replay": pm.EpsilonGreedy(1.0)}
        table = pm.evaluate(log, policies, period=PERIOD)
        planned, even = means[np.arange(len(steps)), steps % 2].mean(), means.mean()
        plan, uniform, replay = (row for _, row in table.iterrows())
        found.append(
            {
                "a plan, weighted": plan.low <= planned <= plan.high,
                "a plan, doubly robust": plan.doubly_robust_low
                <= planned
                <= plan.doubly_robust_high,
                "uniform, weighted": uniform.low <= even <= uniform.high,
                "uniform, replayed": replay.low <= even <= replay.high,
            }
        )
    return {name: float(np.mean([x[name] for x in found])) for name in found[0]}


def calibration(report: Report) -> None:
    bands, rows = [(0.5, 0.7), (0.7, 0.85), (0.85, 0.95), (0.95, 1.0)], []
    for kind in report.size(KINDS, KINDS[:1]):
        said, right = verdicts(np.random.default_rng(1), *kind, report.size(1000, 10))
        groups = ((said > low) & (said <= high) for low, high in bands)
        cells = (f"{right[x].mean():.0%} of {x.sum():,}" if x.any() else "" for x in groups)
        rows.append([", ".join(kind), *cells])
    report.table(["right, where it says", *(f"{a:.0%} to {b:.0%}" for a, b in bands)], rows)
    rows, logs = [], report.size(60, 1)
    for pulls, spike in ((20, 0.3), (60, 0.2), (60, 0.3), (200, 0.2), (200, 0.3)):
        random = np.random.default_rng(3)
        said, right = np.transpose([spike_verdict(random, pulls, spike) for _ in range(logs)])
        counts = (right == 0).sum(), (said[right == 0] >= 0.95).sum()
        rows.append([f"{spike:.0%}, {pulls} pulls", *(f"{x} of {logs}" for x in counts)])
    report.table(["a spike", "the plan misses it", "and says 95% or more"], rows)


def coverage(report: Report) -> None:
    kinds, logs = report.size((KINDS, 300), (KINDS[:1], 1))
    found = {", ".join(kind): covered(np.random.default_rng(2), *kind, logs) for kind in kinds}
    rows = [[kind, *(f"{x:.0%}" for x in shares.values())] for kind, shares in found.items()]
    report.table(["covered", *next(iter(found.values()))], rows)
