"""Thompson sampling over periods and means together."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.core.arrays import (
    first_best,
    floats,
    in_own_run,
    ints,
    iota,
    leading,
    one_hot,
    pick,
    put,
    running_sum,
    take,
)
from pmab_jax.core.checks import NON_NEGATIVE
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.streams import to_normal, uniforms
from pmab_jax.policies.base import Policy


class C(NamedTuple):
    length_penalty: float = 1.5
    flat_bonus: float = 1.0
    sharing: float = 0.3
    sharpness: float = 1.0
    draw_scale: float = 0.85
    tails: float = 8.0
    level_pulls: float = 3.0
    spread_pulls: float = 6.0
    noise_pulls: float = 10.0
    pooled_pulls: float = 1.0
    pooled_share: float = 0.5
    season_gain: float = 1.0
    season_floor: float = 0.3
    level_doubt: float = 0.5
    early_doubt: float = 3.0
    optimism: float = 0.1
    novelty: float = 1.5
    tail_draw: float = 0.02


class Beliefs(NamedTuple):
    level: Array
    season: Array
    noise: Array
    total: Array


class Moments(NamedTuple):
    weight: Array
    mean: Array
    squares: Array
    residual: Array
    freedom: Array


class SeasonalState(NamedTuple):
    counts: Array
    means: Array
    evidence: Array
    residuals: Array
    freedom: Array
    cumulative: Array
    moments: Moments
    beliefs: Beliefs
    origin: Array


def posterior(count, mean, centre, variance, noise):
    shrink = variance / (count * variance + noise)
    return centre + count * shrink * (mean - centre), noise * shrink


class SeasonalThompson(Policy):
    broadcasts_over_runs: ClassVar[bool] = True
    max_period: int = static(32)
    sigma: Any = parameter(None, NON_NEGATIVE)
    c: Any = C()

    def init(self, problem):
        K, P = problem.arms, self.max_period
        cells = jnp.zeros(K * P * (P + 1) // 2, jnp.float32)
        table = jnp.zeros((K, P), jnp.float32)
        z = jnp.zeros(K, jnp.float32)
        return SeasonalState(
            cells,
            cells,
            table,
            table,
            table,
            table + jnp.cumsum(self._prior())[None],
            Moments(z, z, z, z, z),
            Beliefs(z, z + 1, z + 1, floats(0)),
            floats(0),
        )

    def _prior(self):
        p = floats(iota(self.max_period) + 1)
        w = p**-self.c.length_penalty * jnp.where(p == 1, self.c.flat_bonus, 1)
        return w / w.sum()

    def _phase_rows(self, t):
        p = np.arange(1, self.max_period + 1, dtype=np.int32)
        return p * (p - 1) // 2 + lax.rem(ints(t), p)

    def select(self, state, t, key):
        K, P = state.evidence.shape[:2]
        c, b = self.c, state.beliefs
        u = uniforms(key, K, 1)
        which = ints((state.cumulative[:, :-1] < u[:, None]).sum(axis=1))
        rows = leading(iota(K), which) * (P * (P + 1) // 2) + take(self._phase_rows(t), which)
        cell = in_own_run(state.counts, rows)
        count, mean = take(state.counts.ravel(), cell), take(state.means.ravel(), cell)
        m, v = posterior(
            count,
            mean,
            b.level,
            jnp.where(which == 0, jnp.maximum(b.total[None], b.season), b.season),
            b.noise,
        )
        z = to_normal(uniforms(key, K))
        draw = m + c.draw_scale * jnp.sqrt(v) * z * (1 + c.tail_draw * z * z)
        return first_best(jnp.where(state.moments.weight == 0, jnp.inf, draw))

    def update(self, state, t, arm, reward):
        K, P = state.evidence.shape[:2]
        c, b, mo = self.c, state.beliefs, state.moments
        origin = jnp.where(mo.weight.max(axis=0) == 0, reward, state.origin)
        y = (reward - origin)[None]
        cell = in_own_run(
            state.counts, arm[None] * (P * (P + 1) // 2) + leading(self._phase_rows(t), y)
        )
        count, mean = take(state.counts.ravel(), cell), take(state.means.ravel(), cell)
        level, season, noise = (pick(x, arm)[None] for x in b[:3])
        m, v = posterior(
            count,
            mean,
            level,
            jnp.where(leading(iota(P), y) == 0, jnp.maximum(b.total[None], season), season),
            noise,
        )
        s = v + noise
        gain = -0.5 * jnp.log(s / noise) - (c.tails + 1) / 2 * jnp.log(
            1 + (y - m) ** 2 / (c.tails * s)
        )
        evidence = pick(state.evidence, arm) + jnp.where(b.total[None] > 0, gain, 0)
        evidence -= evidence.max(axis=0, keepdims=True)
        others = state.cumulative.sum(axis=0) - pick(state.cumulative, arm)
        others = jnp.maximum(jnp.diff(others, axis=0, prepend=0.0), 0)
        w = (leading(self._prior(), y) + c.sharing * others / max(K - 1, 1)) * jnp.exp(
            c.sharpness * evidence
        )
        cum = running_sum(w)
        w = w / cum[-1:]
        cum = cum / cum[-1:]
        step = (y - mean) / (count + 1)
        residuals = pick(state.residuals, arm) + (y - mean) * step * count
        freedom = pick(state.freedom, arm) + (count > 0)
        hot = one_hot(arm, K)
        novelty = (w * (count + 1) ** -c.novelty).sum(axis=0, keepdims=True)
        weight = mo.weight + novelty
        lead = y - mo.mean
        new = Moments(
            weight,
            mo.mean + lead * novelty / weight,
            mo.squares + lead**2 * novelty * mo.weight / weight,
            (w * residuals).sum(axis=0, keepdims=True),
            (w * freedom).sum(axis=0, keepdims=True),
        )
        mo = Moments(*(jnp.where(hot, a, o) for a, o in zip(new, mo)))
        S = lambda x: x.sum(axis=0, keepdims=True)
        W = S(mo.weight)
        centre = S(mo.weight * mo.mean) / W
        total = S(mo.squares + mo.weight * (mo.mean - centre) ** 2) / W * (1 + c.early_doubt / W)
        V = jnp.where(total > 0, total, 1)
        pooled = (S(mo.residual) + c.pooled_pulls * c.pooled_share * V) / (
            S(mo.freedom) + c.pooled_pulls
        )
        noise = jnp.maximum(
            (mo.residual + c.noise_pulls * pooled) / (mo.freedom + c.noise_pulls), 1e-10 * V
        )
        spread = (mo.squares + c.spread_pulls * V) / (mo.weight + c.spread_pulls)
        season = c.season_gain * jnp.maximum(
            spread - noise, c.season_floor * spread
        ) + c.level_doubt * V / (mo.weight + c.level_pulls)
        level = (mo.weight * mo.mean + c.level_pulls * centre) / (
            mo.weight + c.level_pulls
        ) + c.optimism * jnp.sqrt(season)
        row = lambda new, old: jnp.where(hot[:, None], new[None], old)
        write = lambda table, value: put(table.ravel(), cell, value).reshape(table.shape)
        return SeasonalState(
            write(state.counts, count + 1),
            write(state.means, mean + step),
            row(evidence, state.evidence),
            row(residuals, state.residuals),
            row(freedom, state.freedom),
            row(cum, state.cumulative),
            mo,
            Beliefs(level, season, noise, total[0]),
            origin,
        )

    def estimated_periods(self, state):
        return first_best(jnp.diff(state.cumulative, axis=1, prepend=0.0).T) + 1
