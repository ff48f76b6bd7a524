"""The terms of an arm's mean: a level, two drifts, a cosine and a sine a wave, and a spare one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import floats, stored
from pmab_jax.core.types import Step
from pmab_jax.policies.seasonal.constants import CEILING, Constants
from pmab_jax.policies.seasonal.covariances import Wrapped, rotated, wrapping
from pmab_jax.policies.seasonal.waves import Waves, cosine

LEVEL_TERM, FAST_TERM, SLOW_TERM, FIRST_WAVE = range(4)


class Basis(NamedTuple):
    """`Waves`, with an entry for each term. It is 0 for a term that is no wave."""

    rates: Int[Array, "*arms 2*D"]  # wrapped
    shares: Float[Array, "*arms D"]

    @classmethod
    def of(cls, waves: Waves) -> "Basis":
        margins = [(0, 0)] * (waves.rates.ndim - 1) + [(FIRST_WAVE, 1)]
        rates, shares = (jnp.pad(jnp.concatenate([x, x], axis=-1), margins) for x in waves)
        # A CPU would not vectorise a reader that had to put these together.
        return barrier(cls(rates[..., wrapping(rates.shape[-1])], shares))


class Terms(NamedTuple):
    """How to read, at some step, a state that describes an earlier one."""

    plain: Float[Array, " D"]  # what each entry would be multiplied by, had it not faded since
    faded: Wrapped
    kept: Float[Array, " D"]  # these two are from `ageing`
    gained: Float[Array, " D"]


def terms_at(constants: Constants, basis: Basis, t: Step, age: Array) -> Terms:
    size = len(basis.shares)
    places = wrapping(size)
    is_sine = places >= (size + FIRST_WAVE) // 2
    plain = stored(cosine(basis.rates * t - is_sine.astype(np.int32) * 2**30))
    faded = stored(plain * ageing(constants, places, age)[0])
    return Terms(rotated(plain), faded, *ageing(constants, np.arange(size), age))


def ageing(constants: Constants, places: np.ndarray, age: Array) -> tuple[Array, Array]:
    """The share of each term that lasts `age` steps, and of its prior variance that it gains."""
    age = floats(jnp.maximum(age, 0))
    fast, slow = jnp.exp(-age / constants.fast_fading), jnp.exp(-age / constants.slow_fading)
    kept = jnp.where(places == FAST_TERM, fast, jnp.where(places == SLOW_TERM, slow, 1))
    wandered = jnp.minimum(constants.wandering * age, CEILING)
    return kept, 1 - kept * kept + (places >= FIRST_WAVE).astype(np.float32) * wandered
