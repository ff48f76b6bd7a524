"""The paper's three algorithms, slowly and literally, in float64."""

import functools
import math
from fractions import Fraction

import numpy as np
from scipy.fft import next_fast_len
from scipy.optimize import minimize_scalar


@functools.cache
def side_lobe(j):
    found = minimize_scalar(lambda v: -abs(np.sinc(v)), bounds=(j, j + 1), options={"xatol": 1e-9})
    return -found.fun


def leakage(n, g):
    u1 = sum(side_lobe((2 * j + 1) * g) for j in range((n - 2 * g - 1) // (4 * g) + 1))
    u2 = sum(side_lobe(2 * j * g - 1) for j in range(1, (n - 1) // (4 * g) + 1))
    return u1, u2


def periodogram(y):
    size = 24 * next_fast_len(len(y), real=True)
    turns = np.outer(np.arange(size // 2 + 1), np.arange(1, len(y) + 1)) / size
    return np.abs(np.exp(-2j * np.pi * turns) @ np.asarray(y, float)) / len(y)


def algorithm_one(y, sigma, g=None, H=None, max_period=None):
    """The period, threshold, matched frequencies, and whether the period was capped."""
    n = len(y)
    g = g or max(2, math.ceil(math.sqrt(n)))
    H = H or math.sqrt(1 + math.log(n))
    max_period = max_period or max([1] + [j for j in range(1, n) if j < n / (2 * g)])
    heights = periodogram(y)
    grid = [Fraction(i, 2 * (len(heights) - 1)) for i in range(len(heights))]
    candidates = sorted({Fraction(a, b) for b in range(2, max_period + 1) for a in range(1, b)})
    u1, u2 = leakage(n, g)
    noise = 2 * sigma * H / (1 - math.pi / 24) * math.sqrt(math.log(n) / n)
    threshold = noise + math.pi * u1 / (1 - math.pi * u2) * (noise + heights.max())
    reach = Fraction(g, n)
    domain = [i for i, v in enumerate(grid) if v >= reach and heights[i] > threshold]
    period, matched, capped = 1, [], False
    while domain and candidates:
        peak = max(domain, key=lambda i: heights[i])
        nearest = min(candidates, key=lambda v: abs(v - grid[peak]))
        domain = [i for i in domain if abs(grid[i] - nearest) >= reach]
        if peak in domain:
            domain = [i for i in domain if abs(grid[i] - grid[peak]) >= reach]
        matched.append(float(nearest))
        if math.lcm(period, nearest.denominator) > max_period:
            capped = True
        else:
            period = math.lcm(period, nearest.denominator)
    return period, threshold, matched, capped


def width(old, new, sigma, d, delta):
    if old + new == 0:
        return math.inf
    terms = (
        count / (old + new) * math.sqrt(4 * sigma**2 / count * math.log(8 * d * count / delta))
        for count in (old, new)
        if count
    )
    return sum(terms)


def two_stage(rewards, sigma, n=None, delta=None, periods=None, **stage_one):
    """Every pull, and the periods used, on a table [T, K] of what each arm would pay."""
    horizon, arms = rewards.shape
    n = n or math.isqrt(horizon // arms)
    delta = delta or 8 / horizon
    pulls = np.full(horizon, -1)
    pulls[: n * arms] = np.arange(n * arms) // n
    periods = periods or [
        algorithm_one(rewards[k * n : (k + 1) * n, k], sigma, **stage_one)[0] for k in range(arms)
    ]
    opening = np.arange(n * arms)
    index_sets = {s: np.zeros(0, int) for s in range(1, int(math.log2(horizon)) + 1)}

    def same_cell(steps, k, t):
        return steps[(pulls[steps] == k) & ((steps - t) % periods[k] == 0)]

    for t in range(n * arms, horizon):
        s, active = 1, list(range(arms))
        while pulls[t] < 0:
            old = {k: same_cell(opening, k, t) for k in active}
            new = {k: same_cell(index_sets[s], k, t) for k in active}
            widths = {
                k: width(len(old[k]), len(new[k]), sigma, sum(periods), delta) for k in active
            }
            if wide := [k for k in active if widths[k] > 2.0**-s * sigma]:
                pulls[t] = wide[0]
                index_sets[s] = np.append(index_sets[s], t)
                break
            means = {k: rewards[np.append(old[k], new[k]), k].mean() for k in active}
            if all(widths[k] <= sigma / math.sqrt(horizon) for k in active):
                pulls[t] = max(active, key=means.get)
                break
            active = [k for k in active if means[k] >= max(means.values()) - 2.0 ** (1 - s) * sigma]
            s += 1
    return pulls, list(periods)


def sequential_elimination(rewards, sigma, period):
    horizon, arms = rewards.shape
    pulls, active, s = [], list(range(arms)), 1
    while len(pulls) < horizon:
        length = math.ceil(2 ** (2 + 2 * s) * math.log(arms * horizon * s**2) / period) * period
        means = {}
        for k in active:
            means[k] = rewards[len(pulls) : len(pulls) + length, k].sum() / length
            pulls += [k] * length
        active = [k for k in active if means[k] >= max(means.values()) - 2.0**-s * sigma]
        s += 1
    return np.array(pulls[:horizon])
