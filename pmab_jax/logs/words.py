"""Rewards that are words: yes and no, a word that the user names, or events such as a click."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.cells import MISSING, as_text

YES = {"true", "t", "yes", "y", "1", "success", "won", "win"}
NO = {"false", "f", "no", "n", "0", "failure", "fail", "lost", "loss"}
EXPOSURES = {"view", "viewed", "pageview", "page_view", "impression", "exposure", "shown", "sent"}
MOST_LISTED = 8


class Rows(NamedTuple):
    cells: pd.Series
    owners: list[np.ndarray]  # the arm, and the visitor if there is one: an event shares its pull's
    order: np.ndarray  # by time


def holds_outcomes(cells: pd.Series, success: str | None) -> bool:
    """Whether this column of words looks like the rewards."""
    seen = {word.casefold() for word in cells.dropna().unique()[:1000]} - set(MISSING)
    if success is not None:
        return bool(seen & _listed(success))
    return seen <= YES | NO or bool(seen & EXPOSURES)


def rewards_of(
    rows: Rows, success: str | None, exposure: str | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's reward, NaN if it is missing, and which rows are pulls."""
    (codes, written), name = pd.factorize(as_text(rows.cells).fillna("")), rows.cells.name
    words = [word.casefold() for word in written]
    # Beside a word that the user names, an empty cell is a pull that did not succeed.
    seen, every_row = set(words) - set(MISSING), np.ones(len(codes), bool)

    def is_among(chosen: set[str]) -> np.ndarray:
        return np.array([word in chosen for word in words])[codes]

    if success is None and seen <= YES | NO:
        return np.where(is_among(seen), is_among(YES), np.nan), every_row
    shown = seen & EXPOSURES if exposure is None else _listed(exposure) - {"none"}
    paid = seen - shown if success is None else _listed(success)
    for word in (paid | shown) - seen:
        raise unknown_name(f"word in {name!r}", word, sorted(seen)[:50])
    if success is None and (len(paid) != 1 or not shown):
        found = ", ".join(map(repr, sorted(seen)[:MOST_LISTED]))
        raise ValueError(
            f"{name!r} holds words such as {found}: name the one that pays with --success, or "
            "set --reward to another column."
        )
    shown -= paid
    if not shown:
        notes.append(f"A row pays 1 for {_joined(paid)}, and else 0.")
        return 1.0 * is_among(paid), every_row
    rewards, unmatched = _credited(rows, is_among(shown), is_among(paid))
    if unmatched > is_among(paid).sum() / 2:
        raise ValueError(
            f"Most rows of {_joined(paid)} follow no {_joined(shown)} of their own. If every row "
            f"is one pull, set --exposure none and --success {min(paid)}."
        )
    notes.append(
        f"Each {_joined(shown)} is a pull, and each {_joined(paid)} pays 1 to the last before it. "
        "If every row is a pull of its own, set --exposure none."
    )
    if unmatched:
        notes.append(f"Warning: left out {unmatched:,} of {_joined(paid)} that follow no pull.")
    return rewards, is_among(shown)


def _credited(rows: Rows, is_pull: np.ndarray, is_paid: np.ndarray) -> tuple[np.ndarray, int]:
    """Each pull's count of paying events, and the count of those events that have no pull."""
    pulls = pd.Series(np.where(is_pull, np.arange(len(is_pull)), np.nan)[rows.order])
    groups = [owner[rows.order] for owner in rows.owners]
    # A log that is sorted newest first, or by the event's name, has a click above its view.
    nearest = pulls.groupby(groups).ffill().groupby(groups).bfill().to_numpy()[is_paid[rows.order]]
    found = nearest[~np.isnan(nearest)].astype(int)
    return 1.0 * np.bincount(found, minlength=len(is_pull)), len(nearest) - len(found)


def _listed(text: str) -> set[str]:
    return {word.strip().casefold() for word in str(text).split(",")}


def _joined(words: set[str]) -> str:
    return " or ".join(map(repr, sorted(words)))
