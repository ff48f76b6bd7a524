"""Deciding which columns of a log hold its times, arms, rewards, trials and chances."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.types import FilePath
from pmab_jax.files.tables import OPTIONS
from pmab_jax.files.tables.contents import read_contents
from pmab_jax.files.tables.kinds import NUMBER, STAMP, TEXT
from pmab_jax.files.tables.labels import ARM_NAMES, named_columns, read_labels
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.numbers import parse_numbers
from pmab_jax.files.tables.time_columns import counters, plain_name
from pmab_jax.logs import log_times, words
from pmab_jax.logs.log import Log
from pmab_jax.logs.zones import utc_offsets

_COST_NAMES = ".*(?:costs?|loss(?:es)?|latency)(?:ms|usd|eur)?|(?:cost|loss).*"
_RATE_NAMES = "ctr|cvr|.*rate|(?:mean|avg|average).*|.*(?:mean|avg|average)|.*per[a-z]+"
_REWARD_NAMES = (
    "rewards?|values?|y|(?:is|has|n|num|total)?(?:click(?:s|ed)?|conver(?:sions?|ted)|"
    "purchase[sd]?|success(?:es)?)|revenue|outcome"
)
_EVENT_NAMES = "event(?:type|name)?|type|status|result|response"
_TRIAL_NAMES = (
    "(?:n|num|total)?(?:impressions|impr|(?:page)?views|trials|pulls|visitors|visits|sessions|"
    "users|exposures|recipients)|sent|shown|n|samplesize"
)
_CHANCE_NAMES = "(?:action|logging)?(?:propensity(?:score)?|pscore|prob(?:ability)?|chance)"
_VISITOR_NAMES = "(?:user|visitor|session|customer|client|request|cookie)(?:id)?|uid"
_ARM_NAMES = f"{ARM_NAMES}|version|bucket|condition|creative|(?:test|ab|experiment)group"


class Choices(NamedTuple):
    """The arguments of `read_log` that only logs have."""

    arm: str | None
    reward: str | None
    trials: str | None
    chance: str | None
    success: str | None
    exposure: str | None


def read_columns(
    path: FilePath | pd.DataFrame,
    wanted: Sequence[str] | None,
    given: Choices,
    options: dict[str, Any],
) -> Log:
    for name in options.keys() - set(OPTIONS):
        raise unknown_name("option", name, [*Choices._fields, *OPTIONS])
    notes: list[str] = []
    body, _, decimal, time = read_contents(
        path, notes, arm=given.arm, needs_numbers=False, **options
    )
    time = log_times.completed(body, time, decimal, options.get("time"))
    used = [*(time.columns if time else ()), *counters(body, decimal)]
    free = [name for name in body.kinds if name not in (*used, given.arm, given.reward)]
    numeric = [name for name in free if body.kinds[name] == NUMBER]
    chance = _optional(body, given.chance, _named(numeric, _CHANCE_NAMES), "chances", "--chance")
    # A count of views is the reward itself where nothing else could be.
    others = given.reward or len([x for x in numeric if not _named([x], _ARM_NAMES)]) > 1
    likely = _named(numeric, _TRIAL_NAMES) if others else []
    trials = _optional(body, given.trials, likely, "counts of pulls", "--trials")
    free = [name for name in free if name not in (trials, chance)]
    keys, reward = _arm_and_reward(body, free, given)
    names, arms = _arms(*read_labels(body, keys, notes), wanted)
    time = log_times.unless_row_numbers(time, arms, options.get("time"))

    notes.append(
        f"Time: {', '.join(map(repr, time.columns)) if time else 'none'}. "
        f"Arms: {', '.join(map(repr, keys))}. Rewards: {reward!r}."
    )
    kept = arms >= 0
    if body.kinds[reward] == NUMBER and given.success is None:
        rewards = parse_numbers(body.cells[reward], reward, decimal)
    else:
        visitors = [pd.factorize(body.cells[x])[0] for x in _named(free, _VISITOR_NAMES)[:1]]
        order = np.argsort(time.values, kind="stable") if time else np.arange(len(arms))
        rows = words.Rows(body.cells[reward], [arms, *visitors], order)
        rewards, is_pull = words.rewards_of(rows, reward, given.success, given.exposure, notes)
        kept &= is_pull
    counts = None if trials is None else _trials(body, trials, decimal, notes)
    if counts is not None:
        rewards = _totals(rewards, counts, body.cells[reward], notes)
        kept &= counts > 0
    if lost := int((kept & np.isnan(rewards)).sum()):
        notes.append(
            f"Left out {lost:,} rows with no reward. If those paid nothing, write 0 in them."
        )
    kept &= ~np.isnan(rewards)
    if not kept.any():
        raise ValueError(f"{reward!r} holds no rewards: set --reward.")
    chances = None if chance is None else _chances(body, chance, decimal, kept, notes)
    which = slice(None) if kept.all() else kept
    if unpulled := np.array(names)[np.bincount(arms[which], None, len(names)) == 0].tolist():
        notes.append(f"Warning: no pull of {', '.join(map(repr, unpulled[:8]))} is left.")
    offsets = time and utc_offsets(body, time)
    times, counts, chances, offsets = (
        None if x is None else x[which] for x in (time and time.values, counts, chances, offsets)
    )
    columns = (times, arms[which], rewards[which], counts, chances, offsets)
    return Log(tuple(names), *columns, reward, tuple(notes))


def _named(columns: Sequence[str], pattern: str) -> list[str]:
    return [name for name in columns if re.fullmatch(pattern, plain_name(name))]


def _optional(body: Body, given: str | None, likely: list[str], what: str, flag: str) -> str | None:
    if given is None:
        if len(likely) > 1:
            options = " or ".join(map(repr, likely))
            raise ValueError(f"The {what} could be in {options}: set {flag} to one, or to none.")
        return likely[0] if likely else None
    if given not in body.kinds and given.lower() != "none":
        raise unknown_name(f"column for {flag}", given, [*body.kinds, "none"])
    return given if given in body.kinds else None


def _arm_and_reward(body: Body, free: list[str], given: Choices) -> tuple[list[str], str]:
    if given.reward is not None and given.reward not in body.kinds:
        raise unknown_name("reward column", given.reward, free)
    texts = [name for name in free if body.kinds[name] == TEXT]
    numeric = [name for name in free if body.kinds[name] == NUMBER]
    named = [] if given.success else _named(free, _REWARD_NAMES)
    rewards = [given.reward] if given.reward else named
    rewards = rewards or [x for x in texts if words.holds_outcomes(body.cells[x], given.success)]
    rewards = rewards or _named(texts, _EVENT_NAMES)
    if given.arm:
        keys = named_columns(body, given.arm)
    else:
        others = [name for name in free if name not in rewards]
        # A label on every row is an identifier, unless there is just a row of totals for each arm.
        repeating = [x for x in others if not body.cells[x].head(10_000).is_unique]
        labels = [x for x in repeating if body.kinds[x] in (TEXT, STAMP)]
        likely = _named(repeating, _ARM_NAMES) or labels
        likely = likely or (_named(others, _ARM_NAMES) or texts) * (len(body.cells) <= 100)
        keys = [_only(likely, others, "arms", "--arm")]
    numeric = [name for name in numeric if name not in keys and not _named([name], _VISITOR_NAMES)]
    rewards = [name for name in rewards if name not in keys] or _named(numeric, _COST_NAMES)
    return keys, _only(
        rewards or numeric, [x for x in free if x not in keys], "rewards", "--reward"
    )


def _only(candidates: list[str], others: list[str], what: str, option: str) -> str:
    if len(candidates) != 1:
        choices = " or ".join(map(repr, (candidates or others)[:8]))
        cause = f"could be in {choices}" if choices else "are in no column that is left"
        raise ValueError(
            f"The {what} {cause}: set {option}. For a table with a column for each arm, use "
            "pmab run."
        )
    return candidates[0]


def _arms(
    codes: np.ndarray, present: list[str], wanted: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """The arms' names, and each row's place among them or -1."""
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in set(wanted or ()) - set(present):
        raise unknown_name("arm", name, present)
    in_order = sorted(present, key=lambda x: (not x.isdecimal(), int(x) if x.isdecimal() else 0, x))
    names = list(dict.fromkeys(wanted or in_order))
    return names, pd.Index(names).get_indexer(present)[codes]


def _trials(body: Body, name: str, decimal: str, notes: list[str]) -> np.ndarray:
    counts = parse_numbers(body.cells[name], name, decimal)
    if (is_bad := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise ValueError(
            f"Line {body.cells.index[is_bad][0]}: {name!r} must be a whole number of pulls. "
            "Correct it, or set --trials to another column or to none."
        )
    notes.append(f"Each row is as many pulls as {name!r} says; --trials none makes it one.")
    return counts


def _totals(
    rewards: np.ndarray, counts: np.ndarray, cells: pd.Series, notes: list[str]
) -> np.ndarray:
    if re.fullmatch(_RATE_NAMES, plain_name(str(cells.name))):
        notes.append(f"Took {cells.name!r} as each row's mean, not its total.")
        return rewards * counts
    if (is_bad := (counts == 0) & (np.abs(rewards) > 0)).any():
        notes.append(f"Warning: left out {is_bad.sum():,} rows that have a reward but no pull.")
    return rewards


def _chances(body: Body, name: str, decimal: str, kept: np.ndarray, notes: list[str]) -> np.ndarray:
    chances = parse_numbers(body.cells[name], name, decimal)
    chances = chances / (100 if body.cells[name].iloc[0].endswith("%") else 1)
    if (is_bad := kept & ~((chances > 0) & (chances <= 1))).any():
        raise ValueError(
            f"Line {body.cells.index[is_bad][0]}: {name!r} must be a chance above 0 and at most 1. "
            "Correct it, or set --chance to another column or to none."
        )
    notes.append(f"The logging chances are in {name!r}.")
    return chances
