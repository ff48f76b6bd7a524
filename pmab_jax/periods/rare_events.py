"""What the times of rare events say of a period, by a test that is exact however few they are.

A Gaussian model takes two events in one phase of 300 for a marvel. Yet among a few events, some
pair nearly always shares a phase of some period.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.ops import segment_sum
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float

from pmab_jax.core.arrays import floats, ints, iota

CONCENTRATIONS = (0.3, 3.0, 30.0)  # of the Dirichlet prior on the events' shares
ARCS = (4, 12)  # into which a cycle is also cut, so that a smooth season shows
HURDLE = 1.5  # in log odds; the prior alone lets two events make a calendar period


def event_evidence(y: Float[Array, " n"], longest: int) -> Float[Array, " P"]:
    """Each period's log Bayes factor, or infinity if it has fewer phases than there are events.

    `y` is 0 at its median and NaN in gaps. A series has rare events if it is mostly 0.
    """
    present = ~jnp.isnan(y)
    is_event = present & (y != 0)
    # A burst counts once, since its samples are not independent.
    starts = is_event & ~jnp.pad(is_event[:-1], (1, 0))
    columns = ints(jnp.stack([starts, present], axis=1))

    def score(period: Array, evidence: Array) -> Array:
        phases = iota(len(y)) % period
        cuts = [phases, *(phases * arcs // period for arcs in ARCS)]
        counts = (floats(segment_sum(columns, x, max(longest, *ARCS))) for x in cuts)
        factors = jnp.stack([_log_factors(x) for x in counts])
        return evidence.at[period - 1].set(logsumexp(factors) - math.log(factors.size) - HURDLE)

    events = ints(is_event.sum())
    first = jnp.where(2 * events < present.sum(), events, longest + 1)
    unlimited = jnp.full(longest, jnp.inf, jnp.float32)
    return lax.fori_loop(ints(jnp.maximum(first, 2)), ints(longest + 1), score, unlimited)


def _log_factors(counts: Float[Array, "bins 2"]) -> Float[Array, " concentrations"]:
    """Dirichlet-multinomial against a steady rate, from each bin's events and samples."""
    events, shares = counts[None, :, 0], jnp.maximum(counts[None, :, 1] / counts[:, 1].sum(), 1e-9)
    total = floats(CONCENTRATIONS)
    prior = total[:, None] * shares
    bins = gammaln(prior + events) - gammaln(prior) - events * jnp.log(shares)
    return bins.sum(axis=1) + gammaln(total) - gammaln(total + events.sum())
