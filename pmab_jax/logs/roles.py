"""Deciding which columns of a log hold its arms, rewards, trials and chances.

A column gets a role from its name, or by being the only one that fits. Anything less is a question
for the user, since a wrong guess would give confident advice on the wrong thing.
"""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from pmab_jax.files.tables.cells import only, sample_of
from pmab_jax.files.tables.kinds import EMPTY, NUMBER, TEXT
from pmab_jax.files.tables.sheet import Sheet
from pmab_jax.logs import words

SUCCESS_NAMES = "click(?:s|ed)?|conver(?:sions?|ted)|success(?:es)?"
VISITOR_NAMES = "(?:user|visitor|session|customer|client|request|cookie)(?:id)?|uid"
_REWARD_NAMES = (
    f"rewards?|values?|y|revenue|outcome|(?:is|has|n|num|total)?(?:{SUCCESS_NAMES}|purchase[sd]?)"
)
_COST_NAMES = ".*(?:costs?|loss(?:es)?|latency)(?:ms|usd|eur)?|(?:cost|loss).*"
_EVENT_NAMES = "event(?:type|name)?|type|status|result|response"
_TRIAL_NAMES = (
    "(?:n|num|total)?(?:impressions|impr|(?:page)?views|trials|pulls|visitors|visits|sessions|"
    "users|exposures|recipients)|sent|shown|n|samplesize"
)
_CHANCE_NAMES = "(?:action|logging)?(?:propensity(?:score)?|pscore|prob(?:ability)?|chance)"
_ARM_NAMES = "(?:arm|variant|treatment|(?:test|ab|experiment)group)(?:id|name)?"
# These can mean other things too, so they outweigh only columns of numbers.
_ACTION_NAMES = "(?:action|item)(?:id|name)?"
_ARM_REMEDY = "--arm. For a table with a column for each arm, use pmab run"
FEW_LEVELS = 8  # up to which fractions, such as prices, may be arms
FEW_ROWS = 100  # up to which each row may be an arm's totals


class Roles(NamedTuple):
    keys: list[str]  # that name the arm
    reward: str
    trials: str | None
    chance: str | None
    possible_chances: tuple[str, ...]


def find_roles(sheet: Sheet, free: list[str], given: dict[str, Any]) -> Roles:
    """`given` has the arguments of `read_log`, and `free` the columns that are not the time."""
    keys = sheet.columns(given["arm"], "arm column")
    rewards = sheet.columns(given["reward"], "reward column")
    free = [x for x in free if x not in (*keys, *rewards)]
    numeric = sheet.find(NUMBER, among=free)
    # Chances that are unclear stop only `evaluate`, which is told of the possible columns.
    possible = [x for x in numeric if _median_chance(sheet.cells[x])]
    likely = sheet.find(named=_CHANCE_NAMES, among=possible)
    chance = _optional(sheet, given["chance"], likely * (len(likely) == 1), "chance")
    # A count of views is the reward itself where nothing else could be.
    measures = [x for x in numeric if not _ends_in(x, f"{_ARM_NAMES}|{_ACTION_NAMES}")]
    counts = sheet.find(named=_TRIAL_NAMES, among=measures if rewards or measures[1:] else [])
    trials = _optional(sheet, given["trials"], counts, "trials")
    free = [x for x in free if x not in (trials, chance, *likely, *sheet.find(named=VISITOR_NAMES))]
    keys = keys or sheet.find(named=_ARM_NAMES, among=free)
    free = [x for x in free if x not in keys and sheet.kinds[x] != EMPTY]
    rewards = rewards or _reward_columns(sheet, free, given["success"])
    # Where the reward is still open, a column of numbers could be either.
    is_settled = len(rewards) == 1 or sheet.find(named=_REWARD_NAMES, among=rewards)
    if not given["arm"]:
        others = [x for x in free if not (is_settled and x in rewards)]
        keys = [only(keys or _arm_columns(sheet, others, bool(trials)), "arms", _ARM_REMEDY)]
    reward = only([x for x in rewards if x not in keys], "rewards", "--reward")
    # Of K arms, at most half the logged ones can have had a chance below 1 / 2K.
    least = 1 / (4 * math.prod(sheet.cells[x].nunique() or 1 for x in keys)) if possible else 0
    unused = [x for x in possible if x not in (*keys, reward, chance) and not given["chance"]]
    doubtful = (x for x in unused if x in likely or _median_chance(sheet.cells[x]) > least)
    return Roles(keys, reward, trials, chance, tuple(doubtful))


def _median_chance(cells: pd.Series) -> float:
    """0 unless its values lie above 0 and up to 1, as fractions or with a per cent sign."""
    texts = sample_of(cells).str.replace(",", ".").str.replace(" ?%$", "e-2", regex=True)
    values = pd.to_numeric(texts, errors="coerce").fillna(0)
    fits = values.between(0, 1, "right").mean() > 0.9 and values.between(0, 1, "neither").any()
    return values.median() if fits else 0


def _optional(sheet: Sheet, given: str | None, likely: list[str], role: str) -> str | None:
    if given is None:
        return only(likely, role, f"--{role} to one, or to none") if likely else None
    is_none = given.lower() == "none" and given not in sheet.kinds
    return None if is_none else sheet.column(given, f"column for --{role}")


def _reward_columns(sheet: Sheet, free: list[str], success: str | None) -> list[str]:
    texts, numeric = sheet.find(TEXT, among=free), sheet.find(NUMBER, among=free)
    return (
        ([] if success else sheet.find(named=_REWARD_NAMES, among=free))
        or [x for x in texts if words.holds_outcomes(sheet.cells[x], success)]
        or sheet.find(named=_EVENT_NAMES, among=texts)
        or sheet.find(named=_COST_NAMES, among=numeric)
        or [x for x in numeric if not _ends_in(x, _ACTION_NAMES)]
    )


def _arm_columns(sheet: Sheet, free: list[str], are_totals: bool) -> list[str]:
    """Columns of several labels or numbers that recur, but only one of any that agree."""
    actions, rows = [x for x in free if _ends_in(x, _ACTION_NAMES)], len(sheet.cells)
    labels = [x for x in free if sheet.kinds[x] != NUMBER or x in actions]
    # A label on every row is an identifier, unless each row is an arm's totals.
    is_short = rows <= FEW_ROWS and (are_totals or len(labels) == 1)
    splits: dict[bytes, str] = {}
    for name in labels + free * (not actions):
        codes, distinct = pd.factorize(sheet.cells[name])
        most = rows if is_short and name in labels else rows / 2
        if name not in labels and sample_of(sheet.cells[name]).str.contains(r"[.,]\d").any():
            most = min(most, FEW_LEVELS)
        if 1 < len(distinct) <= most and (codes >= 0).mean() > 0.9:
            splits.setdefault(codes.tobytes(), name)
    return list(splits.values())


def _ends_in(name: str, pattern: str) -> bool:
    """Whether its last words match, as those of _label_Action and item_id do."""
    words = re.split(r"[\W_]+", name.lower())
    return any(re.fullmatch(pattern, "".join(words[start:])) for start in range(len(words)))
