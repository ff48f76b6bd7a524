"""A review of the waves that `HarmonicThompson` has learnt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core.arrays import floats, ints, row_of, take
from pmab_jax.core.batching import few_at_a_time, in_any_run
from pmab_jax.core.kernels import in_one_kernel
from pmab_jax.policies.seasonal.arm_filters import blend_all, copy_of_arm, of_arm, where, with_arm
from pmab_jax.policies.seasonal.filters import (
    Filters,
    Forecast,
    learn,
    seasonal_part,
    start_filters,
)
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.wave_fits import Pulls
from pmab_jax.policies.seasonal.wave_search import Findings, find_waves
from pmab_jax.policies.seasonal.waves import Waves


class Model(NamedTuple):
    filters: Filters
    forecasts: Forecast
    findings: Findings


def review(model: Model, memory: Memory, scale: Scale) -> tuple[Model, Memory]:
    """Unless the model holds, look for waves again and replay the memory through new filters."""

    def rebuild(now: tuple[Model, Array]) -> tuple[Model, Array]:
        old, is_wanted = now
        findings = few_at_a_time(find_waves)(memory, scale, old.findings)
        filters = in_one_kernel(_replayed, memory, findings.waves, scale)
        new = Model(filters, blend_all(filters, findings.waves, scale), findings)
        return where(is_wanted, new, old), jnp.zeros_like(is_wanted)

    holds, thinned = few_at_a_time(_checked)(model.forecasts, model.findings.waves, memory, scale)
    is_due = memory.wait <= 0
    model, _ = lax.while_loop(lambda now: in_any_run(now[1]), rebuild, (model, is_due & ~holds))
    return model, where(is_due, thinned, memory)


def _checked(
    forecasts: Forecast, waves: Waves, memory: Memory, scale: Scale
) -> tuple[Array, Memory]:
    """Whether the model holds, and the memory to go on with.

    Once pulls have been forgotten, new filters would know less than the old. Those stay while the
    arms are steady and no further wave shows, on a hurdle that rises with the number of looks.
    """
    pulls, size = floats(scale.pulls), len(memory.steps)

    def shows_no_wave() -> Array:
        means, own = jax.tree.map(lambda x: take(x, memory.arms), (forecasts.mean, waves))
        left = Pulls(memory, scale, jax.vmap(seasonal_part)(means, own, memory.steps))
        return left.margins(2 * size, left.rewards).max() < jnp.log(pulls.sum() / size)

    is_steady = 2 * (pulls * forecasts.drifting).sum() < pulls.sum()
    holds = lax.cond(
        is_steady & (pulls.sum() > floats(memory.filled)), shows_no_wave, lambda: False
    )
    return holds, memory.after_review(len(pulls))


def _replayed(memory: Memory, waves: Waves, scale: Scale) -> Filters:
    def replay(row: Array, filters: Filters) -> Filters:
        t, arm, reward = (row_of(column, row) for column in memory[:3])
        own = copy_of_arm(filters, arm)
        learnt = learn(own, of_arm(waves, arm), scale, t, reward)
        return with_arm(filters, arm, where(row < memory.filled, learnt, own))

    fresh = jax.vmap(start_filters)(waves)
    return lax.fori_loop(ints(0), in_any_run(memory.filled), replay, fresh)
