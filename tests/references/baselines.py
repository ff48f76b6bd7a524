"""Each baseline's choice, worked out afresh from the whole history.

A function takes the pulls and rewards so far, and this step's uniform draws, one an arm.
"""

import itertools
import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, rel_entr, softmax


def play(choose, rewards, draws, drawn=None):
    """Where `choose` gives several arms that tie, the one that was `drawn` is taken."""
    pulls = []
    for t in range(len(rewards)):
        past = np.array(pulls, int)
        tied = np.atleast_1d(choose(past, rewards[np.arange(t), past], draws[t])).tolist()
        pulls.append(int(drawn[t] if drawn is not None and drawn[t] in tied else tied[0]))
    return np.array(pulls)


def best(scores, is_opening=True):
    tied = np.flatnonzero(np.array(scores) == max(scores))
    return tied[0] if is_opening and max(scores) == np.inf else tied


def by_arm(pulls, paid, periods):
    """The rewards of each arm at its present phase."""
    steps, t = np.arange(len(pulls)), len(pulls)
    return [paid[(pulls == k) & ((t - steps) % period == 0)] for k, period in enumerate(periods)]


def best_index(index, periods):
    def choose(pulls, paid, draws):
        samples = zip(by_arm(pulls, paid, periods), draws, strict=True)
        return best([index(x, len(pulls) + 1, u) if len(x) else np.inf for x, u in samples])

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
        return best(scores, len(pulls) < arms)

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


def periodic_exp4(arms, longest, gamma, merge):
    """`merge` is logsumexp, or max. Every plan is listed as an expert of its own."""
    plans = [x for p in range(1, longest + 1) for x in itertools.product(range(arms), repeat=p)]
    log_weights, chances = np.zeros(len(plans)), []

    def choose(pulls, paid, draws):
        t = len(pulls)
        if t:
            agreed = [plan[(t - 1) % len(plan)] == pulls[-1] for plan in plans]
            log_weights[agreed] += gamma * paid[-1] / (arms * chances[-1][pulls[-1]])
        advice = np.array([plan[t % len(plan)] for plan in plans])
        chances.append(softmax([merge(log_weights[advice == k]) for k in range(arms)]))
        return draw(chances[-1], draws[0])

    return choose


def ramanujan_ucb(arms, longest, exploration=2.0, ridge=0.01):
    columns = [
        (q, j, coprime)
        for q in range(1, longest + 1)
        for coprime in [[a for a in range(1, q + 1) if math.gcd(a, q) == 1]]
        for j in range(len(coprime))
    ]

    def choose(pulls, paid, draws):
        t, indices = np.arange(len(pulls) + 1), []
        x = np.array([sum(np.cos(2 * np.pi * a * (t - j) / q) for a in c) for q, j, c in columns]).T
        for k in range(arms):
            if not (pulls == k).any():
                return k
            own, penalty = x[:-1][pulls == k], ridge * np.diag([q**4 for q, _, _ in columns])
            fitted = x[-1] @ np.linalg.solve(own.T @ own + penalty, own.T @ paid[pulls == k])
            indices.append(fitted + exploration * math.sqrt(math.log(len(t))) / len(own))
        return np.argmax(indices)

    return choose


def monitored_ucb(arms, window, gamma, threshold):
    restarts = [0]

    def choose(pulls, paid, draws):
        t, since = len(pulls), np.arange(len(pulls)) >= restarts[-1]
        last = paid[since & (pulls == pulls[-1:])][-window:]
        if len(last) == window and abs(np.diff(last.reshape(2, -1).sum(axis=1))) > threshold:
            restarts.append(t)
        if int((t + 1) * gamma) > int(t * gamma):
            return int(t * gamma) % arms
        untried = np.setdiff1d(np.arange(arms), pulls[restarts[-1] :])
        if t >= arms and len(untried):
            return untried
        return ucb((1,) * arms, 1)(pulls[restarts[-1] :], paid[restarts[-1] :], draws)

    return choose
