"""Bringing a `HarmonicThompson` that was saved before version 5 to today's state."""

import jax
import numpy as np

from pmab_jax.core.types import State
from pmab_jax.policies.seasonal.covariances import packed
from pmab_jax.policies.seasonal.harmonic_thompson import HarmonicState
from pmab_jax.policies.seasonal.terms import FIRST_WAVE

Arrays = dict[str, np.ndarray]

BY_FILTER = ("filters.mean", "filters.covariance", "filters.evidence", "filters.misfit")
VECTORS = ("filters.mean", "forecasts.mean", "forecasts.prior")  # with an entry for each term
MATRICES = ("filters.covariance", "forecasts.covariance")


def with_todays_filters(version: int, arrays: Arrays, fresh: State) -> Arrays:
    """All that was learnt stays. The added waves, and the added rows of memory, start as new."""
    arrays = dict(arrays)
    # A policy of a user's own may hold such a state anywhere in its own.
    for place, state in jax.tree.leaves_with_path(fresh, lambda x: isinstance(x, HarmonicState)):
        prefix = f"state{jax.tree_util.keystr(place)}."
        if isinstance(state, HarmonicState) and f"{prefix}origin" in arrays:
            own = {x.removeprefix(prefix): arrays[x] for x in arrays if x.startswith(prefix)}
            leaves = jax.tree.leaves_with_path(state)
            new = {jax.tree_util.keystr(name)[1:]: np.array(x) for name, x in leaves}
            own = _repacked(_as_version_4(own, new) if version < 4 else own, new)
            arrays |= {prefix + name: x for name, x in own.items()}
    return arrays


def _as_version_4(old: Arrays, new: Arrays) -> Arrays:
    # The fifth filter begins as a copy of the fourth.
    old = old | {name: old[name][:, [0, 1, 2, 3, 3]] for name in BY_FILTER}
    for name in {"memory.steps", "memory.arms", "memory.rewards"} & new.keys():
        old[name] = np.r_[old[name], new[name][len(old[name]) :]]
    # The lowest reward was not kept. This bound on it is lowered as rewards come.
    lowest = np.min(np.r_[0, old["scale.last"], old["scale.mean"]]).astype(np.float32)
    return old | {"scale.lowest": np.array(lowest)}


def _repacked(old: Arrays, new: Arrays) -> Arrays:
    """Matrices were stored whole, and the spare term came before the waves."""
    old_size, size = (x["filters.mean"].shape[-1] for x in (old, new))
    then, now = ((x - FIRST_WAVE) // 2 for x in (old_size, size))
    # The old waves are the first of today's. Cosines come before sines.
    sources = np.delete(np.arange(old_size), FIRST_WAVE)
    places = np.r_[: FIRST_WAVE + then, FIRST_WAVE + now : FIRST_WAVE + now + then]
    for name in VECTORS:
        new[name][..., places] = old[name][..., sources]
    for name in MATRICES:
        whole = new[name][..., :1, :] * np.eye(size, dtype=np.float32)
        whole[..., places[:, None], places] = old[name][..., sources[:, None], sources]
        new[name] = packed(whole)
    changed = {name: new[name] for name in (*VECTORS, *MATRICES, "filters.pulls_unaged")}
    return old | changed | {"filters.aged_to": np.maximum(old["filters.last"], 0)}
