"""The chance that each logged arm had, where the log does not say."""

import numpy as np
from scipy import sparse, stats

from pmab_jax.logs.calendar import Calendar
from pmab_jax.logs.log import Log

PARTS = 20  # of the log's time, in which the arms' shares are compared
SURPRISE = 1e-6  # the p-value below which unequal shares are no accident
TOLERANCE = 0.05  # the relative error of a share that does little harm


def logging_chances(
    log: Log, calendar: Calendar, from_shares: bool, notes: list[str]
) -> np.ndarray:
    if log.chances is not None and not from_shares:
        return log.chances
    if log.possible_chances and not from_shares:
        names = " or ".join(map(repr, log.possible_chances))
        raise ValueError(f"The logging chances could be in {names}: set --chance to one, or none.")
    arms, steps = len(log.names), calendar.steps
    parts = (steps - steps.min()) * PARTS // (np.ptp(steps) + 1)
    phases = {"with the phase": steps % calendar.cycles[0]}
    if from_shares:
        counts = _counts(log, parts)
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        if _differ(log, phases["with the phase"], shares, parts):
            raise ValueError(
                "The arms' shares change with the phase, so --chance shares would be wrong: name "
                "the column of logging chances with --chance."
            )
        notes.append(
            "Took each arm's share of its twentieth of the log's time as its chance. That is "
            "wrong if the logging policy changed faster, or chose by anything but the time."
        )
        return shares[parts, log.arms]
    for how, groups in ({"overall": 0 * steps, "over time": parts} | phases).items():
        if _differ(log, groups, np.full((1, arms), 1 / arms), 0 * steps):
            raise ValueError(
                f"The arms were plainly not chosen uniformly: their shares differ {how}. Name the "
                "column of logging chances with --chance; or if traffic was split in fixed or "
                "slowly changing shares, set --chance shares."
            )
    notes.append(
        f"Assumed that each arm had the chance 1/{arms}, which the log's shares bear out; "
        "--chance names a column of chances."
    )
    return np.full(len(steps), 1 / arms)


def _counts(log: Log, groups: np.ndarray) -> np.ndarray:
    shape = (groups.max() + 1, len(log.names))
    return sparse.coo_array((log.pulls, (groups, log.arms)), shape).toarray()


def _differ(log: Log, groups: np.ndarray, shares: np.ndarray, parts: np.ndarray) -> bool:
    """Pearson's test of each group's counts against the `shares` [parts, K] of its rows."""
    counts = _counts(log, groups)
    expected = np.stack([np.bincount(groups, log.pulls * x[parts]) for x in shares.T], axis=1)
    excess = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    freedom = max(np.count_nonzero(counts.sum(axis=1)) * (counts.shape[1] - 1), 1)
    is_large = excess - freedom > TOLERANCE**2 * counts.sum()
    return bool(is_large and stats.chi2.sf(excess, freedom) < SURPRISE)
