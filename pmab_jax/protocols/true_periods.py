"""The periods that a policy with `periods="true"` is told: each arm's shortest repeat."""

from collections.abc import Sequence
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.checks import MAX_PERIOD, is_traced, period_tuple
from pmab_jax.core.types import Periods
from pmab_jax.protocols.bandit import Bandit, promised_periods
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.problem import Problem

PeriodsLike = Sequence[int] | Literal["true"] | None


def as_periods(given: object) -> PeriodsLike:
    """A policy's field `periods`. TOML and the command line make a boolean of the word."""
    if given is True or (isinstance(given, str) and given == "true"):
        return "true"
    return None if given is None else period_tuple(cast(Sequence[int], given))


def wants_true_periods(policy: object) -> bool:
    return isinstance(periods := getattr(policy, "periods", None), str) and periods == "true"


def told_periods(problem: Problem) -> Periods:
    if problem.periods is None:
        raise ValueError('periods="true" needs a bandit to read them from: here, list the periods.')
    return problem.periods


def bound_on_periods(bandit: Bandit, policy: object) -> int | None:
    """The most phases that an arm needs in any instance; None unless the policy asks for them."""
    if not wants_true_periods(policy):
        return None
    periods, bound = promised_periods(bandit), None
    if getattr(policy, "_follows_joint_period", False):
        if periods is not None and not is_traced(periods):
            bound = np.lcm.reduce(np.atleast_2d(periods).astype(int).astype(object), axis=1).max()
    elif is_traced(periods):
        bound = getattr(bandit, "longest", None)
    elif periods is not None:
        bound = np.max(periods)
    if bound is None or bound > MAX_PERIOD:
        raise ValueError(
            f'periods="true" needs a PeriodicBandit, or a bandit whose repeats_every gives fixed '
            f"periods of at most {MAX_PERIOD:,}. For LcmUCB their LCM must be fixed, and as small."
        )
    return int(bound)


def own_periods(bandit: Bandit, arms: int, bound: int) -> Periods:
    """Those of one instance."""
    promised = jnp.broadcast_to(ints(cast(Array, bandit.repeats_every())), arms)
    means = floats(bandit.means_at(iota(bound)))
    return minimal_periods(means, promised, declares(bandit, "_has_built_in_means"))


def minimal_periods(
    means: Float[Array, "*arms P"], periods: Int[Array, " *arms"], are_exact: Array | bool
) -> Int[Array, " *arms"]:
    """The first divisor of each cycle's length by which it can be shifted and stay the same."""
    means, lengths = lax.stop_gradient(means), periods[..., None]
    phases = jnp.broadcast_to(iota(means.shape[-1]), means.shape)
    # Computed means differ by rounding from one cycle to the next; a table's do not.
    slack = jnp.where(are_exact, 0, 1e-5) * jnp.abs(means).max(axis=-1, keepdims=True)

    def following(shifts: Array) -> Array:
        shifted = jnp.take_along_axis(means, (phases + shifts) % lengths, axis=-1)
        repeats = (jnp.abs(shifted - means) <= slack) | (phases >= lengths)
        is_later_divisor = (phases > shifts) & (lengths % jnp.maximum(phases, 1) == 0)
        later = jnp.where(is_later_divisor, phases, lengths).min(axis=-1, keepdims=True)
        return jnp.where(repeats.all(axis=-1, keepdims=True), shifts, later)

    start = jnp.zeros_like(lengths), jnp.ones_like(lengths)
    found = lax.while_loop(lambda x: (x[0] != x[1]).any(), lambda x: (x[1], following(x[1])), start)
    return found[1][..., 0]
