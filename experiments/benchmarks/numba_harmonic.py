"""`HarmonicThompson`, told its seasons, as a scalar Numba loop for rewards that never tie."""

import math

import numpy as np
from numpy.random import Generator

from experiments.benchmarks.numba_loops import best_mean, compiled, on_all_cores, phase
from pmab_jax.policies.seasonal.constants import LEVEL, LOUDEST, Constants
from pmab_jax.policies.seasonal.waves import told_frequencies

USUAL = Constants()
FILTERS = 5  # the first two are steady, and the last expects little noise


@compiled
def age_terms(age: int, kept: np.ndarray, gained: np.ndarray) -> None:
    kept[1], kept[2] = math.exp(-age / USUAL.fast_fading), math.exp(-age / USUAL.slow_fading)
    gained[1], gained[2] = 1 - kept[1] ** 2, 1 - kept[2] ** 2
    gained[3:] = min(USUAL.wandering * age, 4)


@compiled
def unit_of(pulls: np.ndarray, level: np.ndarray, squares: np.ndarray) -> float:
    seen = centre = between = within = weight = 0.0
    for k in range(len(pulls)):
        seen, centre = seen + (pulls[k] > 0), centre + level[k]
    for k in range(len(pulls)):
        if pulls[k]:
            between += (level[k] - centre / seen) ** 2 / seen
            within, weight = within + squares[k], weight + pulls[k] - 1
    unit = (within + between) / (weight + 1)
    return unit if unit > 0 else 1.0


@compiled
def own_unit(misfit: float, fitted: float, unit: float) -> float:
    return (misfit + USUAL.pooled_pulls * unit) / (fitted + USUAL.pooled_pulls)


@compiled
def harmonic_run(
    means: np.ndarray,
    periods: np.ndarray,
    sigma: float,
    horizon: int,
    frequencies: np.ndarray,
    prior: np.ndarray,
    random: Generator,
) -> float:
    arms, size, waves = len(periods), prior.shape[1], len(frequencies)
    state, covariance = np.zeros((arms, FILTERS, size)), np.zeros((arms, FILTERS, size, size))
    for i in range(size):
        covariance[:, :, i, i] = prior[:, i]
    mean, spread, growth = (
        np.zeros((arms, size)),
        np.zeros((arms, size, size)),
        np.zeros((arms, size)),
    )
    evidence, misfit, fitted = np.zeros((arms, FILTERS)), np.zeros((arms, FILTERS)), np.zeros(arms)
    pulls, level, squares, last = (
        np.zeros(arms),
        np.zeros(arms),
        np.zeros(arms),
        np.zeros(arms, np.int64),
    )
    x, kept, gained, lever = np.ones(size), np.ones(size), np.zeros(size), np.zeros(size)
    weights, covariance_weights, regret, unit = np.zeros(FILTERS), np.zeros(FILTERS), 0.0, 1.0
    centres, variances, drifting = np.zeros(arms), np.zeros(arms), np.zeros(arms)
    lowest, remembered = np.inf, 1 - 1 / USUAL.evidence_pulls
    for t in range(horizon):
        for j in range(waves):
            angle = 2 * math.pi * (frequencies[j] * t % 1)
            x[3 + j], x[3 + waves + j] = math.cos(angle), math.sin(angle)
        arm, top = t, -np.inf
        for k in range(arms if t >= arms else 0):
            age_terms(t - last[k], kept, gained)
            centre = variance = 0.0
            lever[:] = 0
            for i in range(size):
                term = x[i] * kept[i]
                for j in range(size):
                    lever[j] += spread[k, i, j] * term
            for i in range(size):
                centre += mean[k, i] * x[i] * kept[i]
                variance += x[i] * (lever[i] * kept[i] + growth[k, i] * gained[i] * x[i])
            centres[k], variances[k] = centre - USUAL.shared_drift * mean[k, 1] * kept[1], variance
        leading, drift = centres.max(), 0.0
        for k in range(arms):
            drift += drifting[k] * pulls[k] / max(t, 1)
        for k in range(arms if t >= arms else 0):
            gap = (leading - centres[k]) ** 2 / unit
            idle = (t - last[k]) / (t + 1)
            neglect = USUAL.bad_luck * max(idle, 1 - drift) * math.log(t + 1) / pulls[k]
            neglect += USUAL.comeback * drift * idle * gap * (pulls[k] / t) ** 2
            hidden = USUAL.hidden_season * gap * (t + 1) / (arms * pulls[k] ** 3)
            neglect += hidden * variances[k] * max(1 - drift, 0)
            reach = math.sqrt((variances[k] + neglect) * unit)
            draw = centres[k] + (USUAL.optimism + USUAL.jitter * random.standard_normal()) * reach
            if draw > top:
                arm, top = k, draw
        paid = means[arm, phase(t, periods[arm])]
        y = paid + sigma * random.standard_normal()
        regret += best_mean(means, periods, t) - paid

        is_new, lead = pulls[arm] == 0, y - level[arm]
        pulls[arm] += 1
        level[arm] += lead / pulls[arm]
        squares[arm] += lead * (y - level[arm])
        unit, lowest = unit_of(pulls, level, squares), min(lowest, y)
        age_terms(0 if is_new else t - last[arm], kept, gained)
        last[arm] = t
        for f in range(FILTERS):
            own, table, mean_variance, error = state[arm, f], covariance[arm, f], 0.0, y
            own[0] = y if is_new else own[0]
            for i in range(1, 3):
                own[i] *= kept[i]
                for j in range(size):
                    table[i, j] *= kept[i]
                    table[j, i] *= kept[i]
            lever[:] = 0
            for i in range(size):
                table[i, i] += (f > 1) * prior[f, i] * gained[i]
                term = x[i]
                for j in range(size):
                    lever[j] += table[i, j] * term
            for i in range(size):
                mean_variance, error = mean_variance + lever[i] * x[i], error - own[i] * x[i]
            usual = level[arm] - lowest
            loudness = min(max(y - error - lowest, 0) / usual, LOUDEST) if usual > 0 else 1.0
            noise = USUAL.quiet_noise if f == FILTERS - 1 else USUAL.noise
            noise *= 1 + USUAL.proportional_noise * (f > 1) * (loudness - 1)
            gain = 1 / (mean_variance + noise)
            variance = own_unit(misfit[arm, f], fitted[arm], unit) / gain
            for i in range(size):
                step = lever[i] * gain
                own[i] += step * error
                for j in range(size):
                    table[i, j] -= step * lever[j]
            if not is_new:
                density = -(error**2 / variance + math.log(variance)) / 2
                evidence[arm, f] = remembered * evidence[arm, f] + density
                misfit[arm, f] = remembered * misfit[arm, f] + error**2 * gain
        fitted[arm] = remembered * fitted[arm] + (not is_new)

        share = USUAL.shared_pulls / (USUAL.shared_pulls + fitted.sum() - fitted[arm])
        for f in range(FILTERS):
            weights[f] = evidence[arm, f] * (1 - share) + evidence[:, f].sum() * share
        top = weights.max()
        for f in range(FILTERS):
            weights[f] = math.exp(max(USUAL.tempering * (weights[f] - top), -80.0))
        weights /= weights.sum()
        drifting[arm] = weights[2:].sum()
        for f in range(FILTERS):
            covariance_weights[f] = weights[f] * own_unit(misfit[arm, f], fitted[arm], unit) / unit
        covariance_weights[1] += USUAL.unseen_phases * math.log(t + 2)
        mean[arm], spread[arm], growth[arm] = 0, 0, 0
        for f in range(FILTERS):
            weight = covariance_weights[f]
            for i in range(size):
                mean[arm, i] += weights[f] * state[arm, f, i]
                growth[arm, i] += (f > 1) * weight * prior[f, i]
                for j in range(size):
                    spread[arm, i, j] += weight * covariance[arm, f, i, j]
    return regret


def harmonic_thompson(
    means: np.ndarray,
    periods: np.ndarray,
    sigma: float,
    horizon: int,
    runs: int,
    seasons: tuple[float, ...] = (24, 168),
) -> np.ndarray:
    frequencies, shares = np.array(list(told_frequencies(seasons).items())).T.copy()
    prior = np.array(
        [
            [LEVEL, drift, drift, *season * shares, *season * shares]
            for drift in (0, USUAL.drift)
            for season in (USUAL.weak_season, USUAL.strong_season)
        ]
    )
    prior = prior[[0, 1, 2, 3, 3]]
    return on_all_cores(
        lambda random: harmonic_run(means, periods, sigma, horizon, frequencies, prior, random),
        runs,
    )
