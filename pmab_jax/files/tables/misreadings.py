"""Checks on the table that was read, which catch misreadings of forms that no rule knows."""

import re
from collections.abc import Iterator

import numpy as np

from pmab_jax.files.tables.cells import ARM_NAMES, is_named, sample_of
from pmab_jax.files.tables.kinds import CLOCK, STAMP, TEXT
from pmab_jax.files.tables.sheet import Sheet

SAMPLE = 100_000  # rows
FEWEST = 8  # values from which a pattern is believed
SCANT = 0.1  # of the usual arm's values
_TOTALS = r"(?:grand)?(?:totals?|sum|summe|gesamt|all|overall)|.*total|total.*"


def without_false_arms(
    names: list[str], table: np.ndarray, are_chosen: bool, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """Without columns that are nearly empty, or the others' total. An empty cell is NaN."""
    known = np.array([np.count_nonzero(~np.isnan(x)) for x in table.T])
    if not (known.all() if are_chosen else known.any()):
        raise ValueError(f"{names[known.argmin()]!r} holds no numbers: choose other --columns.")
    usual = np.quantile(known, 0.75)
    scant = np.flatnonzero(known <= max(SCANT * usual, usual >= 4)).tolist()
    reasons = {i: f"{known[i]:,} of {len(table):,} steps have a value" for i in scant}
    if (total := _total_column(table)) is not None and is_named(names[total], _TOTALS):
        reasons[total] = "the sum of the others"
    if are_chosen or not reasons:
        return names, table
    listed = ", ".join(f"{names[i]!r} ({reason})" for i, reason in reasons.items())
    notes.append(f"Warning: left out {listed}; --columns keeps them.")
    return np.delete(names, list(reasons)).tolist(), np.delete(table, list(reasons), axis=1)


def ends_in_totals(table: np.ndarray) -> bool:
    """Whether the last row adds up the others, in a table that has no dates to show it."""
    if len(table) <= FEWEST:
        return False
    is_far = np.abs(table[-1]) > 4 * np.fmax.reduce(np.abs(table[:-1]))
    return bool((is_far & np.isclose(table[-1], np.nansum(table[:-1], axis=0), 1e-3)).mean() > 0.5)


def doubts_about_arms(names: list[str], table: np.ndarray) -> Iterator[str]:
    steps, arms = table.shape
    if arms >= FEWEST and arms > 2 * steps:
        yield f"{arms:,} arms have only {steps:,} steps. If each row is a series, set --transpose."
    if arms >= FEWEST and all(re.match(r"(?i)\d\d?:\d\d|(?:h|he|hour) ?\d\d?\b", x) for x in names):
        yield "The arms are named like hours. If each row is one day, give each hour a row."
    if (total := _total_column(table)) is not None:
        yield f"{names[total]!r} is the sum of the other arms; --columns leaves it out."
    for name, column in zip(names, table[:SAMPLE].T, strict=True):
        values = column[~np.isnan(column)]
        if (share := len(values) / len(column)) < 0.25:
            yield f"{name!r} has values at {share:.0%} of the steps. For a log, use pmab advise."
        if len(values) >= FEWEST and _rises_like_a_clock(values):
            yield f"{name!r} rises like a clock. If it is one, name it with --time."
        elif len(values) and (code := _code_for_missing(values)) is not None:
            yield f"{name!r} holds {code:g}. If that means no value, set --missing={code:g}."
        elif is_named(name, ARM_NAMES) and (values % 1 == 0).all():
            yield f"{name!r} looks like arms' numbers: set --arm, or for a log use pmab advise."


def unused_times(sheet: Sheet) -> Iterator[str]:
    """Warnings for a table or a log in which no time was found."""
    for name in () if sheet.options["time"] else sheet.find(STAMP, CLOCK, TEXT):
        if sample_of(sheet.cells[name]).str.contains(r"\d[-/.]\d\d?[-/. ]|\d:\d\d").mean() > 0.8:
            yield f"Warning: {name!r} looks like times but was not used: name it with --time."


def _total_column(table: np.ndarray) -> int | None:
    rows = (
        table[:SAMPLE][~np.isnan(table[:SAMPLE]).any(axis=1)] if table.shape[1] > 2 else table[:0]
    )
    if len(rows) < FEWEST or (np.ptp(rows, axis=0) > 0).sum() < 3:
        return None
    fits = np.isclose(2 * rows, rows.sum(axis=1, keepdims=True), rtol=2e-3).mean(axis=0)
    return int(fits.argmax()) if fits.max() > 0.95 else None


def _rises_like_a_clock(values: np.ndarray) -> bool:
    steps = np.diff(values)
    usual = np.median(steps) if steps.min() * steps.max() >= 0 else 0
    return bool(usual and np.isclose(steps, usual, rtol=1e-3).mean() > 0.6)


def _code_for_missing(values: np.ndarray) -> float | None:
    """An extreme that stands far from all the rest, and is all nines or a negative that recurs."""
    for code in (values.min(), values.max()):
        rest, text = values[values != code], f"{code:.12g}"
        if len(values) < FEWEST or not len(rest) or not np.ptp(rest):
            # With little to set it beside, only a long run of nines is suspect.
            if re.fullmatch(r"-9{3,}|9{5,}", text):
                return code
            continue
        is_far = np.abs(rest - code).min() > 0.5 * np.ptp(rest)
        is_nines = re.fullmatch(r"-?9{2,}(?:\.9+)?", text)
        is_negative = code < 0 <= rest.min() and code % 1 == 0
        if (is_nines and is_far) or (
            is_negative and (is_nines or is_far or len(values) > len(rest) + 1)
        ):
            return code
    return None
