"""Each baseline's choice, worked out afresh from the whole history.

A function takes the pulls and rewards so far, and this step's uniform draws, one an arm.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, rel_entr


def play(choose, rewards, draws):
    pulls = []
    for t in range(len(rewards)):
        past = np.array(pulls, int)
        pulls.append(int(choose(past, rewards[np.arange(t), past], draws[t])))
    return np.array(pulls)


def by_arm(pulls, paid, periods):
    """The rewards of each arm at its present phase."""
    steps, t = np.arange(len(pulls)), len(pulls)
    return [paid[(pulls == k) & ((t - steps) % period == 0)] for k, period in enumerate(periods)]


def best_index(index, periods):
    def choose(pulls, paid, draws):
        samples = zip(by_arm(pulls, paid, periods), draws, strict=True)
        return np.argmax([index(x, len(pulls) + 1, u) if len(x) else np.inf for x, u in samples])

    return choose


def draw(chances, uniform):
    return np.searchsorted(np.cumsum(chances), uniform)


def ucb(periods, sigma, c=2.0):
    return best_index(
        lambda x, t, u: x.mean() + sigma * math.sqrt(c * math.log(t) / len(x)), periods
    )


def thompson(periods, sigma):
    return best_index(lambda x, t, u: x.mean() + sigma / math.sqrt(len(x)) * ndtri(u), periods)


def thompson_with_prior(periods, sigma, mean, sd):
    def choose(pulls, paid, draws):
        samples = by_arm(pulls, paid, periods)
        precision = np.array([1 / sd**2 + len(x) / sigma**2 for x in samples])
        centre = np.array([mean / sd**2 + x.sum() / sigma**2 for x in samples]) / precision
        return np.argmax(centre + ndtri(draws) / np.sqrt(precision))

    return choose


def moss(arms, sigma, horizon):
    def index(x, t, u):
        return x.mean() + sigma * math.sqrt(4 * max(0, math.log(horizon / arms / len(x))) / len(x))

    return best_index(index, [1] * arms)


def kl_ucb(arms):
    def index(x, t, u):
        p = min(max(x.mean(), 0), 1)

        def excess(q):
            return len(x) * (rel_entr(p, q) + rel_entr(1 - p, 1 - q)) - math.log(t)

        return 1.0 if p == 1 or excess(1 - 1e-12) < 0 else brentq(excess, p, 1 - 1e-12)

    return best_index(index, [1] * arms)


def epsilon_greedy(arms, epsilon):
    greedy = best_index(lambda x, t, u: x.mean(), [1] * arms)

    def choose(pulls, paid, draws):
        chances = epsilon / arms + (1 - epsilon) * (np.arange(arms) == greedy(pulls, paid, draws))
        return draw(chances, draws[0])

    return choose


def explore_then_commit(arms, each):
    def choose(pulls, paid, draws):
        if len(pulls) < arms * each:
            return len(pulls) % arms
        return np.argmax(paid[: arms * each].reshape(each, arms).mean(axis=0))

    return choose


def weighted_ucb(arms, sigma, weight_at_age, log_size):
    def choose(pulls, paid, draws):
        weights = weight_at_age(np.arange(len(pulls))[::-1])
        scores = np.full(arms, np.inf)
        for k in range(arms):
            if count := weights[pulls == k].sum():
                mean = (weights * paid)[pulls == k].sum() / count
                scores[k] = mean + sigma * math.sqrt(2 * log_size(weights) / count)
        return np.argmax(scores)

    return choose


def sliding_window_ucb(arms, sigma, window):
    return weighted_ucb(
        arms, sigma, lambda age: 1.0 * (age < window), lambda w: math.log(min(len(w) + 1, window))
    )


def discounted_ucb(arms, sigma, discount):
    return weighted_ucb(arms, sigma, lambda age: discount**age, lambda w: math.log(w.sum()))


def exp3s(arms, gamma, alpha):
    def choose(pulls, paid, draws):
        weights = np.ones(arms)
        for arm, reward in zip(pulls, paid, strict=True):
            chances = (1 - gamma) * weights / weights.sum() + gamma / arms
            estimate = (np.arange(arms) == arm) * reward / chances
            weights = (
                weights * np.exp(gamma * estimate / arms) + math.e * alpha / arms * weights.sum()
            )
        return draw((1 - gamma) * weights / weights.sum() + gamma / arms, draws[0])

    return choose


def phase_softmax(periods, sigma, temperature):
    def choose(pulls, paid, draws):
        samples = by_arm(pulls, paid, periods)
        counts = np.array([len(x) for x in samples])
        if not counts.all():
            return np.argmin(counts)
        means = np.array([x.mean() for x in samples])
        weights = np.exp(-counts * (means.max() - means) ** 2 / (2 * sigma**2 * temperature))
        return draw(weights / weights.sum(), draws[0])

    return choose


def uniform(arms):
    return lambda pulls, paid, draws: int(draws[0] * arms)
