"""Checks on the table that was read, which catch misreadings of forms that no rule knows."""

import re
import statistics

import numpy as np

from pmab_jax.files.tables.cells import sample_of
from pmab_jax.files.tables.kinds import CLOCK, STAMP, TEXT
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.numbers import MISSING, is_number
from pmab_jax.files.tables.time_columns import Time, plain_name

SAMPLE = 100_000  # rows
FEWEST = 8  # values from which a pattern is believed
SCANT = 0.1  # of the usual arm's values
_TOTALS = r"(?:grand)?(?:totals?|sum|summe|gesamt|all|overall)|.*total|total.*"
_IDS = "(?:arm|action|item|variant|treatment)(?:id|no|number)?"


def false_arms(names: list[str], table: np.ndarray) -> dict[str, str]:
    """Columns that are no arms, each with the reason. `table` has NaN where a cell was empty."""
    known = len(table) - np.array([np.count_nonzero(np.isnan(x)) for x in table.T])
    usual = np.quantile(known, 0.75)
    reasons = {
        name: f"only {count:,} of {len(table):,} steps have a value"
        for name, count in zip(names, known, strict=True)
        if 0 < count <= max(SCANT * usual, usual >= 4)
    }
    total = _total_column(table)
    if total is not None and re.fullmatch(_TOTALS, plain_name(names[total])):
        reasons[names[total]] = "the sum of the others"
    return reasons


def warnings_about_arms(names: list[str], table: np.ndarray) -> list[str]:
    steps, arms = table.shape
    warnings = []
    if arms >= FEWEST and arms > 2 * steps:
        warnings.append(
            f"{arms:,} arms have only {steps:,} steps. If each row is a series, set --transpose."
        )
    elif arms >= FEWEST and all(
        re.fullmatch(r"(?i)(?:h|he|hour ?)?\d\d?:\d\d.*|(?:h|he|hour) ?\d\d?", x) for x in names
    ):
        warnings.append(
            "The arms are named like hours. If each row is one day of a series, give each hour a "
            "row."
        )
    if (total := _total_column(table)) is not None:
        warnings.append(f"{names[total]!r} is the sum of the other arms; --columns leaves it out.")
    for name, column in zip(names, table[:SAMPLE].T, strict=True):
        values = column[~np.isnan(column)]
        if len(values) < 0.25 * len(column):
            warnings.append(
                f"{name!r} has values for only {len(values) / len(column):.0%} of the steps, and "
                "the rest are interpolated. If each row is one pull of an arm, use pmab advise."
            )
        if len(values) >= FEWEST and _rises_like_a_clock(values):
            warnings.append(
                f"{name!r} rises like a clock. If it is one, name it with --time; --columns "
                f"leaves it out."
            )
        elif len(values) and (code := _code_for_missing(values)) is not None:
            warnings.append(
                f"{name!r} has the outlier {code:g}. If that marks a missing value, set "
                f"--missing={code:g}."
            )
        elif re.fullmatch(_IDS, plain_name(name)) and (values % 1 == 0).all():
            warnings.append(
                f"{name!r} looks like arms' numbers, not rewards: set --arm, or for a log use "
                f"pmab advise."
            )
    return [f"Warning: {doubt}" for doubt in warnings[:10]]


def warnings_about_rest(body: Body, time: Time | None, used: set[str]) -> list[str]:
    """Of the columns that were not used."""
    warnings = []
    for name, kind in body.kinds.items():
        if name in used or (time is not None and name in time.columns):
            continue
        cells = [cell for cell in sample_of(body.cells[name]) if cell.lower() not in MISSING]
        words = [cell for cell in cells if not is_number(cell)]
        timelike = [x for x in cells if re.search(r"\d\d?[-/:.]\d\d?[-/:. ]|\d:\d\d|\d{8}", x)]
        is_timelike = kind in (STAMP, CLOCK) or len(timelike) > 0.8 * len(cells)
        if time is None and kind in (STAMP, CLOCK, TEXT) and is_timelike:
            warnings.append(
                f"{name!r} looks like times but was not used, so a missing or repeated row would "
                "shift every phase. Write it like 2031-05-05 13:00, and name it with --time."
            )
        elif kind == TEXT and 0 < len(words) <= 0.8 * len(cells):
            word = min(statistics.multimode(words))[:40]
            warnings.append(
                f"{name!r} was left out for cells such as {word!r}. If they mean no value, set "
                f"--missing."
            )
    return [f"Warning: {doubt}" for doubt in warnings]


def _total_column(table: np.ndarray) -> int | None:
    if table.shape[1] < 3:
        return None
    rows = table[:SAMPLE][~np.isnan(table[:SAMPLE]).any(axis=1)]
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
        rest = values[values != code]
        if len(values) < FEWEST or not len(rest) or not np.ptp(rest):
            # With little to set it beside, only a long run of nines is suspect.
            if re.fullmatch(r"-9{3,}|9{5,}", f"{code:.12g}"):
                return float(code)
            continue
        is_far = np.abs(rest - code).min() > 0.5 * np.ptp(rest)
        is_nines = re.fullmatch(r"-?9{2,}(?:\.9+)?", f"{code:.12g}")
        is_negative = code < 0 <= rest.min() and code % 1 == 0
        recurs = len(values) - len(rest) > 1
        if (is_nines and is_far) or (is_negative and (is_nines or is_far or recurs)):
            return float(code)
    return None
