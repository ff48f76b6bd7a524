"""Deciding what the arms are: columns in wide form, or the labels of a column in long form."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.kinds import EMPTY, NUMBER, TEXT
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.numbers import parse_numbers
from pmab_jax.files.tables.source import MOST_COLUMNS, check_size
from pmab_jax.files.tables.time_columns import Time, calendar_columns, counters, plain_name

_ARM_NAMES = (
    "(?:arm|action|variable|series|uniqueid|item|sensor|station|name|key|group)(?:id|name)?|id"
)
_REWARD_NAMES = "rewards?|values?|y"


class Rewards(NamedTuple):
    """Each row's rewards: for all the arms, or in long form for the one arm in `owners`."""

    names: list[str]
    values: list[np.ndarray]
    owners: np.ndarray | None = None


def find_rewards(
    body: Body,
    time: Time | None,
    columns: Sequence[str] | None,
    arm: str | None,
    reward: str | None,
    decimal: str,
    notes: list[str],
) -> Rewards:
    for option, name in (("arm column", arm), ("reward column", reward)):
        if name is not None and name not in body.kinds:
            raise unknown_name(option, name, body.kinds)
    others = [name for name in body.kinds if time is None or name not in time.columns]
    arm = arm or _arm_column(body, time, others)
    if arm is None and columns is not None:
        for name in columns:
            if name not in body.kinds:
                raise unknown_name("column", name, others)
        return Rewards(list(columns), [parse_numbers(body.cells[n], n, decimal) for n in columns])

    others = [name for name in others if name != arm]
    reasons = {
        n: "empty" if body.kinds[n] == EMPTY else "not numbers"
        for n in others
        if body.kinds[n] != NUMBER
    }
    reasons |= {name: "part of a date" for name, _ in calendar_columns(body, decimal).values()}
    reasons |= dict.fromkeys(counters(body, decimal), "row numbers")
    names = [name for name in others if name not in reasons]
    # A lone column of numbers is the data, whatever it looks like.
    names = names or [name for name in others if body.kinds[name] == NUMBER][-1:]
    if not names:
        raise ValueError("No column is left to be an arm: name one with --columns, or set --time.")
    if dropped := [f"{name!r} ({reasons[name]})" for name in others if name not in names]:
        notes.append(f"Not arms: {', '.join(dropped)}.")
    if arm is None:
        return Rewards(names, [parse_numbers(body.cells[name], name, decimal) for name in names])

    if time is None:
        raise ValueError(f"With arms named in {arm!r}, the rows need a time: name it with --time.")
    likely = [name for name in names if re.fullmatch(_REWARD_NAMES, plain_name(name))]
    candidates = [reward] if reward else likely or names
    if len(candidates) > 1:
        raise ValueError(
            f"The rewards could be in {' or '.join(map(repr, candidates))}: set --reward."
        )
    notes.append(f"Long form: arms are named in {arm!r}, and rewards are in {candidates[0]!r}.")
    if (unnamed := body.cells[arm] == "").any():
        raise ValueError(f"Line {unnamed.idxmax()} names no arm in {arm!r}: fill it in.")
    present = list(pd.unique(body.cells[arm]))
    check_size("arms", len(present), MOST_COLUMNS)
    for name in columns or ():
        if name not in present:
            raise unknown_name("arm", name, present)
    names = list(columns or present)
    values = parse_numbers(body.cells[candidates[0]], candidates[0], decimal)
    return Rewards(names, [values], pd.Index(names).get_indexer(body.cells[arm]))


def _arm_column(body: Body, time: Time | None, others: list[str]) -> str | None:
    """The column that tells apart rows with the same time, if times repeat."""
    named = [name for name in others if re.fullmatch(_ARM_NAMES, plain_name(name))]
    if time is None:
        return next((n for n in named if plain_name(n) == "arm" and len(others) > 1), None)
    moments, _ = pd.factorize(time.values)
    if moments.max() + 1 > 0.8 * len(moments):
        return next((n for n in named if plain_name(n) == "arm" and body.kinds[n] == TEXT), None)
    for name in dict.fromkeys([*named, *(n for n in others if body.kinds[n] == TEXT)]):
        labels, distinct = pd.factorize(body.cells[name])
        pairs = len(pd.unique(moments * len(distinct) + labels))
        if pairs > 0.8 * len(moments) and len(distinct) < 0.8 * len(moments) + 1:
            return name
    return None
