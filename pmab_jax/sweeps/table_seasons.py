"""The seasons that `pmab run` tells `HarmonicThompson` about a table."""

import numpy as np

from pmab_jax.files.calendar import DAY, WEEK, YEAR, cycles, months_apart
from pmab_jax.files.tables import Table
from pmab_jax.periods.detect import detect_period

FEWEST_CYCLES = 2
MOST_ARMS, MOST_ROWS = 3, 4096  # that the detector reads
SAME = 0.01  # lengths that differ by less than this share are one season


def calendar_seasons(table: Table) -> list[float]:
    """The day, the week and the year, in steps, where the table holds two of them."""
    if table.times is None or len(table.times) < 2 or table.times.dtype.kind != "M":
        return []
    times = table.times[:100].astype("datetime64[us]")
    step = months_apart(times) or (times[1] - times[0]).item()
    if isinstance(step, int):
        lengths = [float(x) for x in cycles(step)]
    else:
        # At steps under a day, a year is so slow that the drift follows it.
        lengths = [round(span / step, 4) for span in (DAY, WEEK, YEAR)[: 2 + (step >= DAY)]]
    return [x for x in lengths if 2 <= x <= len(table.rewards) / FEWEST_CYCLES]


def detected_seasons(table: Table, known: list[float]) -> list[float]:
    """Lengths in the best arms' first rows that are not `known`, nor a harmonic of one."""
    rewards, found = table.rewards[:MOST_ROWS], list[float]()
    for arm in np.argsort(-rewards.mean(axis=0), kind="stable")[:MOST_ARMS]:
        for length in np.asarray(detect_period(rewards[:, arm]).lengths).tolist():
            if length >= 2 and not any(_is_related(length, other) for other in known + found):
                found.append(round(length, 4))
    return found


def _is_related(first: float, second: float) -> bool:
    ratio = max(first, second) / min(first, second)
    return abs(ratio / round(ratio) - 1) < SAME and (first < second or round(ratio) == 1)
