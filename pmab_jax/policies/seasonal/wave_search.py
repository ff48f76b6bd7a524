"""Finding each arm's waves in the remembered pulls.

Known waves are tried first, since an arm that is pulled only at its peaks no longer shows a wave
from its double. They are fitted twice over: at first the later ones leak into the earlier, and the
error would pass for a new wave. New ones then come from a periodogram of what is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from pmab_jax.backends.kernels import fused
from pmab_jax.core.arrays import floats, ints, iota, put_row, row_of, take
from pmab_jax.core.types import Step
from pmab_jax.policies.seasonal.constants import LEARNT_WAVES, MOST_NEW, SLIP, Constants
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.residuals import Pulls, Residuals
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.policies.seasonal.skipping import bounded_while
from pmab_jax.policies.seasonal.wave_fits import Fit, WaveFitter
from pmab_jax.policies.seasonal.waves import Waves, rate_of


class Findings(NamedTuple):
    waves: Waves  # for each arm
    frequencies: Float[Array, " pool"]  # the best first; 0 where there is none
    unexplained: Float[Array, " K"]  # the chance that no wave of the arm is found yet

    @classmethod
    def none(cls, arms: int) -> "Findings":
        zeros = jnp.zeros((arms, LEARNT_WAVES), jnp.float32)
        pool = jnp.zeros(max(LEARNT_WAVES + 2, arms + 4), jnp.float32)
        return cls(Waves(ints(zeros), zeros), pool, jnp.ones(arms, jnp.float32))

    @property
    def has_twins(self) -> Array:
        """Each arm's second place is kept for the twin of its strongest wave."""
        return (self.waves.shares[:, 1] > 0).any()


class _Search(NamedTuple):
    fits: Fit  # with a first axis of slots
    used: Array  # slots
    rest: Residuals


def find_waves(
    constants: Constants,
    memory: Memory,
    scale: Scale,
    now: Step,
    known: Findings,
) -> tuple[Findings, Array]:
    """The findings, and whether they hold a new wave or one whose length has clearly changed."""
    pulls, rewards = Pulls.of(memory, scale, now)
    # A wave in a rate of clicks is small beside their noise: at most as high as the rate.
    fitter = WaveFitter(constants, pulls, constants.ridge / scale.distinct_share)
    pool = len(known.frequencies)
    carried = jnp.minimum((known.frequencies > 0).sum(dtype=jnp.int32), pool - 2)

    def refitted(search: _Search, slots: Array, count: Array) -> _Search:
        return fused(_refit, search, fitter, slots, count)

    def seek_next(at: tuple[Array, _Search]) -> tuple[Array, _Search]:
        tries, (fits, slot, rest) = at
        fits = _with_row(fits, slot, Fit.untried(fitter.strongest_frequency(rest), pulls.arms))
        search = refitted(_Search(fits, slot + 1, rest), jnp.stack([slot, slot]), ints(2))
        is_kept = take(search.fits.margin, slot) > 0
        return jnp.where(is_kept & (slot + 1 < pool), tries - 1, 0), search

    fits = jax.vmap(lambda frequency: Fit.untried(frequency, pulls.arms))(known.frequencies)
    twice = lax.rem(iota(2 * pool), jnp.maximum(carried, 1))
    first = ints(MOST_NEW), refitted(_Search(fits, carried, rewards), twice, 2 * carried)
    fits, count, _ = bounded_while(lambda x: x[0] > 0, seek_next, first, MOST_NEW)[1]
    is_used = (iota(pool) < count) & (fits.margin > 0)
    has_slipped = jnp.abs(fits.frequency - known.frequencies) > SLIP * fits.error
    is_news = (is_used & (has_slipped | (iota(pool) >= carried))).any()
    return _findings(constants, pulls.span, fits, is_used), is_news


def _refit(search: _Search, fitter: WaveFitter, slots: Array, count: Array) -> _Search:
    """The first `count` of `slots`, in turn."""

    def refit_next(at: tuple[Array, _Search]) -> tuple[Array, _Search]:
        slot, (fits, used, rest) = take(slots, at[0]), at[1]
        fit, rest = fitter.refit(jax.tree.map(lambda x: row_of(x, slot), fits), rest)
        return at[0] + 1, _Search(_with_row(fits, slot, fit), used, rest)

    first = (ints(0), search)
    return bounded_while(lambda at: at[0] < count, refit_next, first, len(slots))[1]


def _findings(constants: Constants, span: Array, fits: Fit, is_used: Array) -> Findings:
    shares, slots = lax.top_k(jnp.where(is_used[:, None], fits.shares, 0).T, LEARNT_WAVES - 1)
    chance = jnp.where(is_used[:, None], fits.chances, 0).max(axis=0)
    shares *= (chance / jnp.maximum(shares.sum(axis=1), 1e-30))[:, None]
    frequencies, is_split = take(fits.frequency, slots), floats(~take(fits.is_whole, slots[:, :1]))
    # An arm's strongest wave becomes two close ones, whose mixture can correct its length. A whole
    # period needs none, and two equal waves would let rounding wear the filters' knowledge away.
    # The pair serves until it drifts out of step, so it is no further apart than the doubt needs.
    doubt = constants.split * take(fits.error, slots[:, :1])
    split = is_split * jnp.minimum(doubt, constants.widest_split / span)
    second = is_split * shares[:, :1] / 2
    pair = [frequencies[:, :1] - split, frequencies[:, :1] + split]
    waves = Waves(
        rate_of(jnp.concatenate([*pair, frequencies[:, 1:]], axis=1)),
        jnp.concatenate([shares[:, :1] - second, second, shares[:, 1:]], axis=1),
    )
    margins, order = lax.top_k(jnp.where(is_used, fits.margin, 0), len(is_used))
    odds = jnp.where(is_used[:, None], fits.odds, -1e30).max(axis=0)
    frequencies = jnp.where(margins > 0, take(fits.frequency, order), 0)
    return Findings(waves, frequencies, jax.nn.sigmoid(jnp.log(span) - odds))


def _with_row(fits: Fit, slot: Array, fit: Fit) -> Fit:
    return jax.tree.map(lambda table, row: put_row(table, slot, row), fits, fit)
