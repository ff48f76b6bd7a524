"""A review of the waves that `HarmonicThompson` has learnt."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from pmab_jax.backends.hints import either
from pmab_jax.backends.kernels import fused
from pmab_jax.core.arrays import in_any_run, ints, iota, row_of
from pmab_jax.policies.seasonal.arm_filters import of_arm, where
from pmab_jax.policies.seasonal.constants import Constants
from pmab_jax.policies.seasonal.filters import (
    Filters,
    Forecast,
    blend,
    learn,
    of_the_others,
    start_filters,
)
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.skipping import few_at_a_time
from pmab_jax.policies.seasonal.terms import Basis
from pmab_jax.policies.seasonal.wave_search import Findings, find_waves

# The rows that an accelerator replays in any case, and then for each wait for the host.
FIRST_REPLAYED, NEXT_REPLAYED = 1024, 2**14


class Model(NamedTuple):
    filters: Filters
    forecasts: Forecast
    findings: Findings


def review(constants: Constants, old: Model, memory: Memory, scale: Scale) -> Model:
    """Look for waves again, and replay the memory through new filters.

    Once pulls have been forgotten, new filters know less than the old, so they need a reason.
    One is news. The other is that twin waves are drifting out of step, and would cancel. That
    replay keeps the old waves, since an arm that is pulled only at its peaks may show none.
    """
    search = few_at_a_time(find_waves)
    findings, is_news = search(constants, memory, scale, old.filters.last.max(), old.findings)
    is_better = is_news | (scale.pulls.sum() <= memory.rows)
    is_stale = old.findings.has_twins & memory.reaches_multiple(ints(constants.twins_life))
    findings = where(is_better, findings, old.findings)
    is_wanted = (memory.wait <= 0) & (is_better | is_stale)
    rows, bases = jnp.where(is_wanted, memory.rows, 0), Basis.of(findings.waves)
    one_by_one = sequential_vmap(functools.partial(fused, functools.partial(_replayed, False)))
    in_blocks = functools.partial(_replayed, True)
    filters = either(one_by_one, in_blocks, constants, memory, rows, bases, scale)

    def blended(own: Filters, basis: Basis, arm: Array) -> Forecast:
        return blend(constants, own, basis, scale, *of_the_others(filters, arm))

    forecasts = jax.vmap(blended)(filters, bases, iota(len(filters.last)))
    return where(is_wanted, Model(filters, forecasts, findings), old)


def _replayed(
    is_masked: bool, constants: Constants, memory: Memory, rows: Array, bases: Basis, scale: Scale
) -> Filters:
    def replay(rank: Array, filters: Filters, is_needed: Array | None = None) -> Filters:
        t, arm, reward = (row_of(column, memory.place(rank)) for column in memory[:3])
        return learn(constants, filters, of_arm(bases, arm), scale, t, arm, reward, is_needed)

    def replay_block(start: Array, size: int, filters: Filters) -> Filters:
        ranks = start + iota(size)
        return lax.scan(lambda x, rank: (replay(rank, x, rank < rows), None), filters, ranks)[0]

    fresh = jax.vmap(functools.partial(start_filters, constants))(bases)
    if not is_masked:
        return lax.fori_loop(ints(0), rows, replay, fresh)
    return lax.while_loop(
        lambda at: at[0] < in_any_run(rows),
        lambda at: (at[0] + NEXT_REPLAYED, replay_block(at[0], NEXT_REPLAYED, at[1])),
        (ints(FIRST_REPLAYED), replay_block(ints(0), FIRST_REPLAYED, fresh)),
    )[1]
