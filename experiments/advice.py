"""`pmab advise` on logs made from real tables: python -m experiments.advice FILE [FILE ...].

A log covers a table's first 6,000 rows, or its first half. Its plan is scored on as many rows
again, by its share of the possible gain: 0 is a random arm, and 1 the best arm of every row.
"""

import argparse
from pathlib import Path

import numpy as np

import pmab_jax as pm
from experiments.common import Report
from pmab_jax.files.tables import Table
from pmab_jax.logs.log import Log

HABIT = 0.85  # of a biased log's pulls


def shares(table: Table, rewards: np.ndarray, is_biased: bool, seed: int) -> list[float]:
    """Of the plan, and of the arm with the best mean in the log."""
    assert table.times is not None
    length, arms = min(len(rewards) // 2, 6000), rewards.shape[1]
    random, times = np.random.default_rng(seed), table.times.astype("datetime64[us]")
    pulls = random.integers(arms, size=length)
    if is_biased:  # one favourite by day and another by night, or on weekdays and at weekends
        hours = times[:length].astype("datetime64[h]").astype(int)
        is_first = (hours + 18) % 24 < 12 if np.ptp(hours % 24) else (hours // 24 + 3) % 7 < 5
        favourites = random.permutation(arms)[is_first.astype(int)]
        pulls = np.where(random.random(length) < HABIT, favourites, pulls)
    paid = rewards[np.arange(length), pulls]
    advice = pm.advise(Log(table.arms, times[:length], pulls, paid))
    calendar = advice.calendar
    assert calendar.clock is not None
    future = rewards[length : 2 * length]
    phases = (
        calendar.clock.steps(times[length : 2 * length]) - calendar.coming[0]
    ) % calendar.period
    logged = np.argmax(
        np.bincount(pulls, paid, arms) / np.maximum(np.bincount(pulls, minlength=arms), 1)
    )
    earned = (
        future[np.arange(length), advice.arms[phases]].sum(),
        future[:, logged].sum(),
        future.sum(axis=0).max(),
    )
    uniform = future.mean(axis=1).sum()
    return [(x - uniform) / (future.max(axis=1).sum() - uniform) for x in earned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=5, help="logs of each kind for each table")
    given = parser.parse_args()
    tables, rows = [pm.read_table(path) for path in given.files], []
    for is_levelled in (False, True):
        for is_biased in (False, True):
            scaled = (x.rewards / x.rewards.mean(axis=0) ** is_levelled for x in tables)
            found = np.array(
                [
                    [shares(x, y, is_biased, seed) for seed in range(given.seeds)]
                    for x, y in zip(tables, scaled, strict=True)
                ]
            )
            each = found[..., 0] - found[..., 1]
            leads, errors = each.mean(axis=1), each.std(axis=1, ddof=1) / given.seeds**0.5
            name = "levelled, " if is_levelled else "as they are, "
            name += "biased log" if is_biased else "random log"
            rows.append(
                (
                    name,
                    *(f"{x:.2f}" for x in found.mean(axis=(0, 1))),
                    f"{(leads > -0.005).sum()} of {len(leads)}",
                    f"{leads.min():.2f} \u00b1 {errors[leads.argmin()]:.2f}",
                )
            )
    headings = ["tables", "the plan", "the log's best arm", "best fixed arm in hindsight"]
    Report(Path()).table([*headings, "plan no worse than the log's arm", "its worst lead"], rows)


if __name__ == "__main__":
    main()
