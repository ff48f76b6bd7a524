"""How H must change when the noise is AR(1), which the paper leaves open."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pmab_jax as pm
from experiments.common import SHORT_PERIODS, Report, key

RULE, SIGMA = 0.4, 0.3


class Persistent(pm.StatefulBandit):
    """One stationary AR(1) noise of deviation sigma, which is added to whichever arm is pulled."""

    seasons: pm.PeriodicBandit
    rho: float = pm.parameter(0.0, low=-1, high=1)

    def init(self, key: Array) -> Array:
        return jax.random.normal(key) * self.sigma

    def means(self, state: Array, t: Array) -> Array:
        return self.seasons.mean(t)

    def step(self, state: Array, key: Array, t: Array, arm: Array) -> tuple[Array, Array]:
        noise = self.rho * state + self.sigma * jnp.sqrt(1 - self.rho**2) * jax.random.normal(key)
        return noise, self.means(state, t)[arm] + noise


def spectral_factor(rho: float, n: int) -> float:
    """The noise's amplitude over white noise's, at its worst among the frequencies searched."""
    lowest = 2 * np.pi * pm.theory.stage_one_constants(n, len(SHORT_PERIODS)).g / n
    return float(np.sqrt((1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos([lowest, np.pi]))).max())


def autocorrelation(report: Report) -> None:
    count, horizon, rhos = report.size((128, 10**5, [-0.9, -0.5, 0, 0.5, 0.9]), (2, 5000, [0.5]))
    family = pm.families.sinusoids(key(), SHORT_PERIODS, SIGMA, instances=count)
    batch = pm.stack([Persistent(np.array(SIGMA), family.instance(i)) for i in range(count)])
    policy, heights = pm.TwoStage(max_period=6), RULE * 2 ** np.arange(-1, 2.6, 0.25)
    rows = []
    for rho in rhos:
        factor = spectral_factor(rho, int((horizon / len(SHORT_PERIODS)) ** 0.5))
        grid = [{"H": H} for H in (RULE, RULE * factor, *heights)]
        data = pm.sweep(batch.replace(rho=rho), policy, horizon, count, grid, curves=False)
        regret = data.regret.mean("run").values
        is_spurious = (np.array(SHORT_PERIODS) % data.periods.values != 0).any(axis=-1)
        best = heights[regret[2:].argmin()]
        rows.append(
            (rho, factor, best, regret.min(), *regret[:2] / regret.min(), *is_spurious[:2].mean(1))
        )
    headings = ["rho", "factor", "best H", "its regret", f"H = {RULE}, over it", "times the factor"]
    report.table([*headings, f"spurious at {RULE}", "and times the factor"], rows)
