"""Reading a log's times, arms, rewards, trials and chances from their columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.arms import places_among
from pmab_jax.files.tables.cells import is_named, refuse, sample_of
from pmab_jax.files.tables.kinds import NUMBER, WEEKDAY
from pmab_jax.files.tables.misreadings import unused_times
from pmab_jax.files.tables.sheet import Sheet
from pmab_jax.files.tables.time_columns import (
    DAY,
    TIME_NAMES,
    Time,
    calendar_columns,
    counters,
    find_time,
)
from pmab_jax.logs import words
from pmab_jax.logs.log import Log
from pmab_jax.logs.roles import SUCCESS_NAMES, VISITOR_NAMES, find_roles

HARMLESS = 0.25  # standard errors, by which the reading of blank rewards may move an arm's mean
_RATE_NAMES = "ctr|cvr|.*rate|(?:mean|avg|average).*|.*(?:mean|avg|average)|.*per[a-z]+"


def read_columns(sheet: Sheet, wanted: Sequence[str] | None, given: dict[str, Any]) -> Log:
    """`given` has the arguments of `read_log` that name columns and words."""
    if given["blank"] not in (None, "zero", "drop"):
        raise unknown_name("--blank", given["blank"], ("zero", "drop"))
    if is_counted := given["success"] in sheet.find(NUMBER):
        given = given | {"reward": given["success"], "success": None}
    time, notes = find_time(sheet, list(given.values()), is_log=True), sheet.notes
    used = [*(time.columns if time else ()), *counters(sheet)]
    if time and time.values.dtype.kind == "M":  # whose parts may have columns of their own
        used += [*calendar_columns(sheet, sheet.kinds).values(), *sheet.find(WEEKDAY)]
    free = [x for x in sheet.kinds if x not in used]
    keys, reward, trials, chance, possible_chances = find_roles(sheet, free, given)
    codes, present = sheet.labels(keys)
    in_order = sorted(present, key=lambda x: (not x.isdecimal(), int(x) if x.isdecimal() else 0, x))
    names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted or in_order))
    arms = places_among(names, present)[codes]
    if time and np.count_nonzero(np.diff(codes)) < len(present):
        time = _of_rows_sorted_by_arm(time, sheet.options["time"])
    when = ", ".join(map(repr, time.columns)) if time else "none"
    notes.append(f"Time: {when}. Arms: {', '.join(map(repr, keys))}. Rewards: {reward!r}.")
    notes += [] if time else unused_times(sheet)

    if sheet.kinds[reward] == NUMBER and given["success"] is None:
        rewards, is_pull = sheet.numbers(reward), np.ones(len(arms), bool)
    else:
        visitors = [sheet.cells[x].factorize()[0] for x in sheet.find(named=VISITOR_NAMES)[:1]]
        order = np.argsort(time.values, kind="stable") if time else np.arange(len(arms))
        rows = words.Rows(sheet.cells[reward], [arms, *visitors], order)
        rewards, is_pull = words.rewards_of(rows, given["success"], given["exposure"], notes)
    pulls, rewards = _totals(sheet, trials, reward, rewards) if trials else (1, rewards)
    pulls = pulls * (is_pull & (arms >= 0))
    if (is_blank := (pulls > 0) & np.isnan(rewards)).any():
        if given["blank"] is None and _blanks_matter(np.maximum(arms, 0), rewards, pulls):
            remedy = "Set --blank zero if they paid nothing, or --blank drop if that is unknown."
            fault = f"is the first of {is_blank.sum():,} blank rewards, which sway the result."
            refuse(is_blank, sheet.cells[reward], f"{fault} {remedy}")
        is_zero = given["blank"] == "zero"
        notes.append(f"{is_blank.sum():,} blank rewards are {'0' if is_zero else 'left out'}.")
        rewards, pulls = np.nan_to_num(rewards), pulls * (is_zero | ~is_blank)
    if not (kept := pulls > 0).any():
        raise ValueError(f"{reward!r} holds no rewards: set --reward.")
    if unpulled := np.array(names)[np.bincount(arms[kept], None, len(names)) == 0].tolist():
        notes.append(f"Warning: no pull of {', '.join(map(repr, unpulled[:8]))} is left.")
    _, times, offsets, has_weekdays = time or (None, None, None, False)
    try:
        chances = _chances(sheet, chance, kept) if chance else None
    except ValueError:
        if given["chance"]:
            raise
        # Only `evaluate` needs them, and it will ask.
        chances, possible_chances = None, (str(chance), *possible_chances)
    columns: list[Any] = [times, arms, rewards, pulls if trials else None, chances, offsets]
    columns = [x if x is None or kept.all() else x[kept] for x in columns]
    is_counted |= bool(re.search(rf"(?:{SUCCESS_NAMES})\W*$", reward.lower()))
    columns += [reward, tuple(notes), has_weekdays, is_counted, possible_chances]
    return Log(tuple(names), *columns)


def _of_rows_sorted_by_arm(time: Time, chosen: str | None) -> Time | None:
    """Their order tells no time: row numbers are none, and hours or weekdays do not run on."""
    if time.values.dtype.kind == "m":
        return time._replace(values=time.values % (DAY * (7 if time.has_weekdays else 1)))
    is_time = chosen or time.values.dtype.kind == "M" or is_named(time.columns[0], TIME_NAMES)
    return time if is_time else None


def _totals(sheet: Sheet, trials: str, reward: str, rewards: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's pulls, and what they paid in all."""
    pulls = sheet.numbers(trials)
    pulls = np.where(np.isnan(pulls) & np.isnan(rewards), 0, pulls)
    fault = "is no whole number of pulls. Correct it, or set --trials to another column or none."
    refuse(~((pulls >= 0) & (pulls % 1 == 0)), sheet.cells[trials], fault)
    sheet.notes.append(f"Each row is as many pulls as {trials!r} says; --trials none makes it one.")
    if is_named(reward, _RATE_NAMES):
        sheet.notes.append(f"Took {reward!r} as each row's mean, not its total.")
        return pulls, np.round(rewards * pulls, 9)
    if lost := np.count_nonzero((pulls == 0) & (np.abs(rewards) > 0)):
        sheet.notes.append(f"Warning: left out {lost:,} rows that have a reward but no pull.")
    return pulls, rewards


def _blanks_matter(arms: np.ndarray, rewards: np.ndarray, pulls: np.ndarray) -> bool:
    """Whether some arm's mean depends much on their being zeros or unknown."""
    rewards, known = np.nan_to_num(rewards), pulls * ~np.isnan(rewards)
    seen, every = np.bincount(arms, known), np.bincount(arms, pulls)
    means = np.bincount(arms, rewards) / np.maximum(seen, 1)
    errors = np.bincount(arms, (rewards - known * means[arms]) ** 2) ** 0.5 / np.maximum(seen, 1)
    shifts = np.abs(means) * (every - seen) / np.maximum(every, 1)
    return bool(((shifts > HARMLESS * errors) | (seen < every / 2)).any())


def _chances(sheet: Sheet, name: str, kept: np.ndarray) -> np.ndarray:
    chances = sheet.numbers(name) / 100 ** sample_of(sheet.cells[name]).iloc[0].endswith("%")
    fault = "is no chance above 0 and at most 1. Correct it, or set --chance."
    refuse(kept & ~((chances > 0) & (chances <= 1)), sheet.cells[name], fault)
    sheet.notes.append(f"The logging chances are in {name!r}.")
    return chances
