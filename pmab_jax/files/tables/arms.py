"""Deciding what the arms are: columns in wide form, or the labels of a column in long form."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.kinds import EMPTY, NUMBER
from pmab_jax.files.tables.labels import key_columns, named_columns, read_labels
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.numbers import parse_numbers
from pmab_jax.files.tables.source import MOST_COLUMNS, check_size
from pmab_jax.files.tables.time_columns import Time, calendar_columns, counters, plain_name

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
    if reward is not None and reward not in body.kinds:
        raise unknown_name("reward column", reward, body.kinds)
    others = [name for name in body.kinds if time is None or name not in time.columns]
    keys = named_columns(body, arm) if arm else key_columns(body, time, others)
    arm = ",".join(keys) or None
    if arm is None and columns is not None:
        for name in columns:
            if name not in body.kinds:
                raise unknown_name("column", name, others)
        return Rewards(list(columns), [parse_numbers(body.cells[n], n, decimal) for n in columns])

    others = [name for name in others if name not in keys]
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
    codes, present = read_labels(body, keys, notes)
    check_size("arms", len(present), MOST_COLUMNS)
    for name in columns or ():
        if name not in present:
            raise unknown_name("arm", name, present)
    names = list(columns or present)
    values = parse_numbers(body.cells[candidates[0]], candidates[0], decimal)
    return Rewards(names, [values], pd.Index(names).get_indexer(present)[codes])
