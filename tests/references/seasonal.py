"""SeasonalThompson with lists of rewards, SciPy's densities, and float64."""

from collections import defaultdict

import numpy as np
from scipy import stats
from scipy.special import ndtri, softmax


def seasonal_thompson(rewards, period_draws, mean_draws, longest, sigma=None, half_life=np.inf):
    arms, periods = rewards.shape[1], np.arange(1, longest + 1)
    log_prior = np.log(periods**-0.8 * np.where(periods == 1, 0.4, 1))
    history = defaultdict(list)  # (arm, period, phase) -> [(step, reward)]
    evidence = np.zeros((arms, longest))
    seen = [[] for _ in range(arms)]  # (reward, novelty)
    residual, freedom = np.zeros(arms), np.zeros(arms)
    level, season, noise, variance = np.zeros(arms), np.ones(arms), np.ones(arms), 0.0

    def cell(k, p, t):
        steps, values = np.reshape(history[k, p, t % p], (-1, 2)).T
        weights = 0.5 ** ((t - steps) / half_life)
        return weights.sum(), np.average(values, weights=weights) if len(values) else 0.0

    def posterior(k, p, t):
        count, mean = cell(k, p, t)
        prior = max(variance, season[k]) if p == 1 else season[k]
        precision = 1 / prior + count / noise[k]
        return (level[k] / prior + count * mean / noise[k]) / precision, 1 / precision

    pulls = []
    for t, row in enumerate(rewards):
        draws = np.full(arms, np.inf)
        for k in (k for k in range(arms) if seen[k]):
            chances = softmax(log_prior + 1.15 * evidence[k])
            mean, spread = posterior(
                k, periods[np.searchsorted(chances.cumsum(), period_draws[t, k])], t
            )
            z = ndtri(mean_draws[t, k])
            draws[k] = mean + 0.57 * np.sqrt(spread) * (z + 0.03 * z**3)
        k = int(np.argmax(draws))
        pulls.append(k)
        y = row[k]

        if variance > 0:
            mean, spread = np.array([posterior(k, p, t) for p in periods]).T
            scale = np.sqrt(spread + noise[k])
            z = np.minimum(np.abs(y - mean) / scale, np.sqrt(16 * 30))
            evidence[k] += stats.t.logpdf(z, 16) - np.log(scale)
        chances = softmax(log_prior + 1.15 * evidence[k])
        counts, means = np.array([cell(k, p, t) for p in periods]).T
        gained = chances @ np.minimum(counts, 1)
        kept = 1 - 0.4 * gained / (1 + freedom[k])
        residual[k] = kept * residual[k] + chances @ ((y - means) ** 2 * counts / (counts + 1))
        freedom[k] = kept * freedom[k] + gained
        seen[k].append((y, chances @ (counts + 1) ** -2.0))
        for p in periods:
            history[k, p, t % p].append((t, y))

        values, weights = np.array([pair for arm in seen for pair in arm]).T
        centre = np.average(values, weights=weights)
        variance = np.average((values - centre) ** 2, weights=weights) * (1 + 2.5 / weights.sum())
        variance = variance if np.ptp(values) else 0.0
        total = variance or 1.0
        shared = (residual.sum() + 0.6 * 0.65 * total) / (freedom.sum() + 0.6)
        noise = (
            (residual + 15 * shared) / (freedom + 15) if sigma is None else np.full(arms, sigma**2)
        )
        for j in range(arms):
            values, weights = np.reshape(seen[j], (-1, 2)).T
            own = np.average(values, weights=weights) if len(values) else 0.0
            spread = (weights @ (values - own) ** 2 + 8 * total) / (weights.sum() + 8)
            season[j] = 2.3 * max(spread - noise[j], 0.2 * spread) + 0.75 * total / (
                weights.sum() + 7
            )
            level[j] = (weights @ values + 7 * centre) / (weights.sum() + 7)
    return np.array(pulls), (log_prior + 1.15 * evidence).argmax(axis=1) + 1
