"""In long form, finding the columns that name the arms, and reading their labels."""

import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd

from pmab_jax.core.checks import unknown_name
from pmab_jax.files.tables.kinds import TEXT
from pmab_jax.files.tables.layout import Body
from pmab_jax.files.tables.source import MOST_COLUMNS, check_size
from pmab_jax.files.tables.time_columns import Time, plain_name

ARM_NAMES = (
    "(?:arm|action|variable|variant|treatment|series|uniqueid|item|sensor|station|store|shop|name|key|group)"
    "(?:id|name)?|id"
)
MOST_TRIED = 6  # columns, in pairs and triples


def named_columns(body: Body, arm: str) -> list[str]:
    """The columns that --arm names: one, or several with commas between."""
    names = [arm] if arm in body.kinds else [name.strip() for name in arm.split(",")]
    for name in names:
        if name not in body.kinds:
            raise unknown_name("arm column", name, body.kinds)
    return names


def key_columns(body: Body, time: Time | None, others: list[str]) -> list[str]:
    """The fewest columns that best tell apart rows with the same time, if times repeat."""
    named = [name for name in others if re.fullmatch(ARM_NAMES, plain_name(name))]
    plainly = [name for name in named if plain_name(name) == "arm"]
    if time is None:
        return plainly[: len(others) > 1]
    if not named and TEXT not in body.kinds.values():
        return []
    moments, _ = pd.factorize(time.values)
    if moments.max() + 1 > 0.8 * len(moments):
        return [name for name in plainly if body.kinds[name] == TEXT][:1]
    texts = (name for name in others if body.kinds[name] == TEXT)
    codes = {name: pd.factorize(body.cells[name])[0] for name in dict.fromkeys([*named, *texts])}
    codes = {name: x for name, x in codes.items() if x.max() < 0.8 * len(x)}
    best, most = [], 0.0
    for size in (1, 2, 3):
        for names in itertools.combinations(list(codes)[: MOST_TRIED if size > 1 else None], size):
            keys = moments
            for name in names:
                keys, _ = pd.factorize(keys * (codes[name].max() + 1) + codes[name])
            # A repeated hour or a stray copy is no reason to take a further column.
            if (share := (keys.max() + 1) / len(keys)) > most + 0.01:
                best, most = list(names), share
        if most > 0.99:
            break
    return best if most > 0.8 else []


def read_labels(body: Body, columns: list[str], notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the labels, and those. A rare spelling counts as the common one."""
    parts = []
    for name in columns:
        cells = body.cells[name]
        codes, labels = pd.factorize(cells)
        if "" in labels:
            raise ValueError(f"Line {(cells == '').idxmax()} names no arm in {name!r}: fill it in.")
        check_size("arms", len(labels), MOST_COLUMNS)
        counts = Counter(dict(zip(labels.tolist(), np.bincount(codes), strict=True)))
        usual, slips = dict[str, str](), {}
        for label, count in counts.most_common():
            common = usual.setdefault(re.sub(r"[\s_]+|[.,;:!'\"]+$", "", label.casefold()), label)
            if count <= counts[common] / 3:
                slips[label] = common
        if slips:
            notes.append("Read " + ", ".join(f"{a!r} as {b!r}" for a, b in slips.items()) + ".")
        parts.append(cells.replace(slips) if slips else cells)
    if slips or len(parts) > 1:
        codes, labels = pd.factorize(parts[0].str.cat(parts[1:], " / ") if parts[1:] else parts[0])
    return codes, labels.tolist()
