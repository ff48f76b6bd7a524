"""Finding the waves in several arms' scattered pulls, which may share them or not.

A wave's score is its log Bayes factor against no wave, pooled over the arms. Known waves are
tried first, since an arm that is pulled only at its peaks no longer shows a wave from its double.
New ones come from a Lomb-Scargle periodogram of what is left.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from pmab_jax.core.arrays import first_best, floats, ints, iota, one_hot, take
from pmab_jax.core.tally import tally
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.waves import Waves, cosine, rate_of, sine

WAVES_AN_ARM = 10
MOST_NEW = 4  # in one review
FEWEST_CYCLES = 2
SHORT_FFT = 2048
RIDGE = 3.0  # the noise's variance over an amplitude's prior variance
CLIP = 4.0  # standard deviations
LENIENCY = 2.0  # a wave must score ln(steps remembered) less this
LEAST_CHANCE = 0.35  # that an arm has a wave, below which it goes without
SPLIT = 0.05  # turns over the steps remembered


class Findings(NamedTuple):
    waves: Waves  # for each arm
    frequencies: Float[Array, " pool"]  # the best first; 0 where there is none
    unexplained: Float[Array, " K"]  # the chance that no wave of the arm is found yet

    @classmethod
    def none(cls, arms: int) -> "Findings":
        zeros = jnp.zeros((arms, WAVES_AN_ARM), jnp.float32)
        pool = jnp.zeros(max(12, arms + 4), jnp.float32)
        return cls(Waves(ints(zeros), zeros), pool, jnp.ones(arms, jnp.float32))


class _Fit(NamedTuple):
    frequency: Float[Array, ""]
    score: Float[Array, ""]
    odds: Float[Array, " K"]  # each arm's own log Bayes factor
    shares: Float[Array, " K"]  # the chance that the arm has the wave, times its power
    chances: Float[Array, " K"]
    values: Float[Array, " C"]


def find_waves(memory: Memory, known: Findings) -> Findings:
    pulls, pool = _Pulls(memory, len(known.unexplained)), len(known.frequencies)
    carried = jnp.minimum((known.frequencies > 0).sum(dtype=jnp.int32), pool - 2)

    def try_next(now: tuple) -> tuple:
        turn, _, count, rest, fits = now
        start = lax.cond(
            turn < carried, lambda: take(known.frequencies, turn), lambda: pulls.best_new(rest)
        )
        fit = pulls.settle(start, rest)
        is_kept = pulls.is_convincing(fit)
        goes_on = (turn < carried) | (is_kept & (turn + 1 < carried + MOST_NEW))
        rest = jnp.where(is_kept, rest - fit.values, rest)
        return turn + 1, goes_on, count + ints(is_kept), rest, _with_row(fits, count, fit)

    def refit(slot: Array, now: tuple[Array, _Fit]) -> tuple[Array, _Fit]:
        """With the other waves taken out, which at first leaked into this one."""
        rest = now[0] + take(now[1].values, slot)
        fit = pulls.settle(take(now[1].frequency, slot), rest)
        return rest - fit.values, _with_row(now[1], slot, fit)

    empty = jax.tree.map(lambda x: jnp.zeros((pool, *x.shape), x.dtype), pulls.no_fit(floats(0)))
    first = (ints(0), jnp.asarray(True), ints(0), pulls.rewards, empty)
    *_, count, rest, fits = lax.while_loop(lambda x: x[1] & (x[2] < pool), try_next, first)
    fits = lax.fori_loop(ints(0), count, refit, (rest, fits))[1]
    return _findings(pulls, fits, iota(pool) < count)


def _findings(pulls: "_Pulls", fits: _Fit, is_used: Array) -> Findings:
    shares, slots = lax.top_k(jnp.where(is_used[:, None], fits.shares, 0).T, WAVES_AN_ARM - 1)
    chance = jnp.where(is_used[:, None], fits.chances, 0).max(axis=0)
    shares *= (chance / jnp.maximum(shares.sum(axis=1), 1e-30))[:, None]
    frequencies, split = take(fits.frequency, slots), SPLIT / pulls.span
    # An arm's strongest wave becomes two close ones, whose mixture can correct its length.
    pair = [frequencies[:, :1] - split, frequencies[:, :1] + split]
    waves = Waves(
        rate_of(jnp.concatenate([*pair, frequencies[:, 1:]], axis=1)),
        jnp.concatenate([shares[:, :1] / 2, shares[:, :1] / 2, shares[:, 1:]], axis=1),
    )
    scores = jnp.where(is_used & pulls.is_convincing(fits), fits.score, -1e30)
    scores, order = lax.top_k(scores, len(scores))
    odds = jnp.where(is_used[:, None], fits.odds, -1e30).max(axis=0)
    return Findings(
        waves,
        jnp.where(scores > -1e30, take(fits.frequency, order), 0),
        jax.nn.sigmoid(jnp.log(pulls.span) - odds),
    )


class _Pulls:
    """The pulls of the last C steps, with each arm's rewards centred and in its own units."""

    def __init__(self, memory: Memory, arms: int) -> None:
        size = len(memory.steps)
        is_filled = iota(size) < memory.filled
        ages = jnp.where(is_filled, memory.steps, 0).max() - memory.steps
        self.present = floats(is_filled & (ages < size))
        self.arms, self.ages = memory.arms, ages * ints(self.present)
        self.members = floats(one_hot(self.arms, arms)) * self.present[None]
        self.counts = jnp.maximum(self.members.sum(axis=1), 1)
        self.span = floats(self.ages.max() + 1)
        self.times = self.centred(floats(self.ages))
        rewards = self.centred(memory.rewards)
        spread = jnp.sqrt(self.by_arm(rewards * rewards / self.spread_out(self.counts)))
        rewards /= self.spread_out(jnp.where(spread > 0, spread, 1))
        self.rewards = self.centred(jnp.clip(rewards, -CLIP, CLIP))

    def by_arm(self, values: Array) -> Array:
        return jnp.matmul(self.members, values, precision="highest")

    def spread_out(self, values: Array) -> Array:
        return take(values, self.arms)

    def centred(self, values: Array) -> Array:
        return self.present * (values - self.spread_out(self.by_arm(values) / self.counts))

    def is_convincing(self, fit: _Fit) -> Array:
        is_short = fit.frequency * self.span >= FEWEST_CYCLES
        return is_short & (fit.score > jnp.log(self.span) - LENIENCY)

    def no_fit(self, frequency: Array) -> _Fit:
        zeros = 0 * self.counts
        return _Fit(frequency, floats(0), zeros, zeros, zeros, 0 * self.present)

    def settle(self, frequency: Array, rest: Array) -> _Fit:
        return lax.fori_loop(
            0, 2, lambda _, fit: self._fit(fit.frequency, rest), self.no_fit(frequency)
        )

    def best_new(self, rest: Array) -> Array:
        """The periodogram's highest peak. A short history needs only a short transform."""
        short, long = (functools.partial(self._peak, n) for n in (SHORT_FFT, 2 * len(rest)))
        return lax.cond(4 * self.span <= SHORT_FFT, short, long, rest)

    def _peak(self, size: int, rest: Array) -> Array:
        arms = len(self.counts)
        columns = jnp.stack([rest, self.present], axis=1)
        series = tally(self.arms * size + self.ages, columns, arms * size).T.reshape(2, arms, size)
        signal, window = jnp.fft.rfft(series)
        doubled = jnp.concatenate([window[:, ::2], window[:, -3::-2].conj()], axis=1)
        counts, real, imaginary = self.counts[:, None], window.real, window.imag
        products = (
            (counts + doubled.real) / 2 - real * real / counts,
            (counts - doubled.real) / 2 - imaginary * imaginary / counts,
            doubled.imag / 2 - real * imaginary / counts,
        )
        squares = self.by_arm(rest * rest)[:, None]
        odds = _regress(*products, signal.real, signal.imag, squares, count=counts)[2]
        frequencies = floats(iota(size // 2 + 1)) / size
        scores = jnp.where(frequencies * self.span >= FEWEST_CYCLES, _pooled(odds), -1e30)
        return floats(first_best(scores)) / size

    def _fit(self, frequency: Array, rest: Array) -> _Fit:
        """The wave at this frequency, and the frequency after one Gauss-Newton step."""
        angles: Int[Array, " C"] = rate_of(frequency) * self.ages
        cos, sin = self.centred(cosine(angles)), self.centred(sine(angles))
        pairs = (cos * cos, sin * sin, cos * sin, rest * cos, rest * sin, rest * rest)
        a, b, odds = _regress(*map(self.by_arm, pairs), count=self.counts)
        # The prior chance that an arm has the wave comes from the other arms that are sure.
        own = jax.nn.sigmoid(odds)
        sure = jnp.abs(2 * own - 1)
        yes, no = (jnp.maximum(x.sum() - x, 0) + 0.1 for x in (own * sure, (1 - own) * sure))
        chances = jax.nn.sigmoid(odds + jnp.log(yes / no))
        chances = jnp.where(chances > LEAST_CHANCE, chances, 0)
        power = (chances * (a * a + b * b)).sum() / jnp.maximum(chances.sum(), 1e-30)
        a, b = self.spread_out(chances * a), self.spread_out(chances * b)
        values, slope = a * cos + b * sin, 2 * math.pi * self.times * (b * cos - a * sin)
        step = (slope * (rest - values)).sum() / ((slope * slope).sum() + 1e-6)
        frequency += jnp.clip(step, -0.25 / self.span, 0.25 / self.span)
        return _Fit(frequency, _pooled(odds), odds, chances * power, chances, values)


def _regress(
    cc: Array, ss: Array, cs: Array, yc: Array, ys: Array, yy: Array, *, count: Array
) -> tuple[Array, Array, Array]:
    """Two amplitudes and a log Bayes factor, from sums of products of cosine, sine and reward."""
    cc, ss = cc + RIDGE, ss + RIDGE
    determinant = jnp.maximum(cc * ss - cs * cs, RIDGE**2)
    a, b = (ss * yc - cs * ys) / determinant, (cc * ys - cs * yc) / determinant
    left = jnp.maximum(1 - (a * yc + b * ys) / jnp.maximum(yy, 1e-20), 1e-4)
    return a, b, -((count - 1) * jnp.log(left) + jnp.log(determinant / RIDGE**2)) / 2


def _pooled(odds: Array) -> Array:
    """The better of two accounts: that each arm has the wave at even odds, or that just one has."""
    shared = (jax.nn.softplus(odds) - math.log(2)).sum(axis=0)
    return jnp.maximum(shared, odds.max(axis=0) - math.log(len(odds)))


def _with_row(fits: _Fit, slot: Array, fit: _Fit) -> _Fit:
    return jax.tree.map(lambda table, row: table.at[slot].set(row), fits, fit)
