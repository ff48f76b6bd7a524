"""Deciding what the arms are: columns in wide form, or the labels of a column in long form."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.cells import ARM_NAMES, only, sample_of
from pmab_jax.files.tables.kinds import EMPTY, NUMBER, TEXT, kind_of
from pmab_jax.files.tables.numbers import scales
from pmab_jax.files.tables.sheet import Sheet
from pmab_jax.files.tables.time_columns import Time, calendar_columns, counters

_KEY_NAMES = "(?:variable|series|unique|sensor|station|store|shop|name|key|group)(?:id|name)?|id"
MOST_TRIED = 6  # columns, alone and in pairs


class Rewards(NamedTuple):
    """Each row's rewards: for all the arms, or in long form for the one arm in `owners`."""

    names: list[str]
    values: list[np.ndarray]
    owners: np.ndarray | None = None


def find_rewards(sheet: Sheet, time: Time | None, columns: Sequence[str] | None) -> Rewards:
    rewards = sheet.columns(sheet.options["reward"], "reward column")
    others = [name for name in sheet.kinds if time is None or name not in time.columns]
    keys = sheet.columns(sheet.options["arm"], "arm column") or _key_columns(sheet, time, others)
    if not keys:
        names = [sheet.column(x, "column") for x in columns or ()] or _measured(sheet, others)
        return Rewards(names, _in_one_unit(sheet, names))
    if time is None:
        raise ValueError(f"With arms named in {keys[0]!r}, the rows need a time: set --time.")
    rewards = rewards or _measured(sheet, [x for x in others if x not in keys])
    likely = sheet.find(named="rewards?|values?|y", among=rewards)
    reward = only(likely or rewards, "rewards", "--reward")
    sheet.notes.append(f"Long form: arms are in {','.join(keys)!r}, and rewards in {reward!r}.")
    codes, present = sheet.labels(keys)
    names = list(columns or present)
    return Rewards(names, [sheet.numbers(reward)], places_among(names, present)[codes])


def places_among(wanted: list[str], present: list[str]) -> np.ndarray:
    """For each label that is present, its place among the wanted ones, or -1."""
    for name in set(wanted) - set(present):
        raise unknown_name("arm", name, present)
    return pd.Index(wanted).get_indexer(present)


def _measured(sheet: Sheet, others: list[str]) -> list[str]:
    """The columns of numbers that are no times or row numbers. All the rest are reported."""
    reasons = {x: "not numbers" for x in others if sheet.kinds[x] != NUMBER}
    reasons |= dict.fromkeys(sheet.find(EMPTY), "empty")
    reasons |= dict.fromkeys(calendar_columns(sheet, others).values(), "part of a date")
    reasons |= dict.fromkeys(counters(sheet), "row numbers")
    # A lone column of numbers is the data, whatever it looks like.
    names = [x for x in others if x not in reasons] or sheet.find(NUMBER, among=others)[-1:]
    if dropped := [f"{name!r} ({reasons[name]})" for name in others if name not in names]:
        sheet.notes.append(f"Not arms: {', '.join(dropped)}.")
    for name in sheet.find(TEXT, among=others):
        cells = sample_of(sheet.cells[name])
        if cells.map(kind_of).eq(NUMBER).mean() > 0.2:
            words = [x for x in cells.str.lstrip("-0123456789., ").value_counts().index[:4] if x]
            doubt = f"{name!r} has numbers, but was left out for words or mixed units: {words}"
            sheet.notes.append(f"Warning: {doubt}. Write it in one unit, or set --missing.")
    if not names:
        raise ValueError(f"No column is left to be an arm. {' '.join(sheet.notes[-2:])}")
    return names


def _in_one_unit(sheet: Sheet, names: list[str]) -> list[np.ndarray]:
    """Arms in MiB and in GiB, say, can only be compared once they are converted."""
    values = {name: sheet.numbers(name) for name in names}
    units = list(dict.fromkeys(filter(None, sheet.units.values())))
    if units and (sizes := scales(units)):
        sheet.notes.append(f"Read the numbers in {units[0]}.")
        values |= {x: values[x] * sizes[unit] for x, unit in sheet.units.items() if unit}
    elif units:
        sheet.notes.append(f"Warning: the arms are in different units: {', '.join(units)}.")
    return [values[name] for name in names]


def _key_columns(sheet: Sheet, time: Time | None, others: list[str]) -> list[str]:
    """The fewest columns that best tell apart rows with the same time, if times repeat."""
    named = sheet.find(named=f"{ARM_NAMES}|{_KEY_NAMES}", among=others)
    labels = list(dict.fromkeys(named + sheet.find(TEXT, among=others)))
    moments = pd.factorize(time.values)[0] if time and labels else None
    if moments is None or moments.max() + 1 > 0.8 * len(moments):
        return sheet.find(TEXT, named="arm", among=others)[:1]
    labels = [x for x in labels if sheet.cells[x].nunique() < 0.8 * len(moments)][:MOST_TRIED]
    # A few hundred whole steps show it as well as all of them.
    rows = sheet.cells[labels].set_index(moments)[moments % (moments.max() // 300 + 1) == 0]

    def score(keys: list[str]) -> float:
        """A repeated hour or a stray copy is no reason to take a further column."""
        return 1 - rows.set_index(keys, append=True).index.duplicated().mean() - len(keys) / 100

    tried = [list(x) for size in (1, 2) for x in itertools.combinations(labels, size)]
    return max((x for x in tried if score(x) > 0.8), key=score, default=[])
