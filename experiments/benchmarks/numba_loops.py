"""The policies as a Numba user would write them: one scalar loop a run, runs on all cores.

Each takes the padded means [K, P] and the periods [K], and returns every run's regret. Runs go to
a thread pool rather than `prange`, so that each can have a NumPy Generator, whose normal draws are
several times faster in Numba than `np.random.standard_normal`.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.fft
from numpy.random import Generator

compiled = numba.njit(nogil=True, error_model="numpy")


def on_all_cores(play: Callable[[Generator], float], runs: int) -> np.ndarray:
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        return np.array(list(pool.map(play, np.random.default_rng(0).spawn(runs))))


@numba.njit(inline="always", error_model="numpy")
def phase(t: int, period: int) -> np.uint32:
    # Unsigned 32-bit division is several times faster than Python's signed 64-bit modulo.
    return np.uint32(t) % np.uint32(period)


@numba.njit(inline="always", error_model="numpy")
def best_mean(means: np.ndarray, periods: np.ndarray, t: int) -> float:
    best = -np.inf
    for k in range(len(periods)):
        best = max(best, means[k, phase(t, periods[k])])
    return best


@compiled
def phase_ucb_run(
    means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, random: Generator
) -> float:
    counts, sums = np.zeros(means.shape), np.zeros(means.shape)
    regret = 0.0
    for t in range(horizon):
        log_t = math.log(t + 1)
        arm, top, best = 0, -np.inf, -np.inf
        for k in range(len(periods)):
            p = phase(t, periods[k])
            best = max(best, means[k, p])
            count, index = counts[k, p], np.inf
            if count > 0:
                index = sums[k, p] / count + sigma * math.sqrt(2 * log_t / count)
            if index > top:
                arm, top = k, index
        p = phase(t, periods[arm])
        counts[arm, p] += 1
        sums[arm, p] += means[arm, p] + sigma * random.standard_normal()
        regret += best - means[arm, p]
    return regret


def phase_ucb(
    means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, runs: int
) -> np.ndarray:
    return on_all_cores(lambda random: phase_ucb_run(means, periods, sigma, horizon, random), runs)


def estimate_periods(samples: np.ndarray, sigma: float) -> np.ndarray:
    """Algorithm 1 with the paper's defaults, for one run's samples [K, n]."""
    n = samples.shape[1]
    g, H = math.ceil(math.sqrt(n)), math.sqrt(1 + math.log(n))
    longest = (n - 1) // (2 * g)
    size = 2 * scipy.fft.next_fast_len(12 * n, real=True)
    grid = np.arange(size // 2 + 1) / size
    odd = (2 * np.arange((n - 2 * g - 1) // (4 * g) + 1) + 1) * g
    even = 2 * np.arange(1, (n - 1) // (4 * g) + 1) * g - 1
    pi_u1, pi_u2 = np.sum(1 / (odd + 0.5)), np.sum(1 / (even + 0.5))
    noise = 2 * sigma * H / (1 - math.pi / 24) * math.sqrt(math.log(n) / n)
    denominators = np.arange(2, longest + 1)
    periods = np.ones(len(samples), np.int64)
    for k, heights in enumerate(np.abs(scipy.fft.rfft(samples, size)) / n):
        alive = (heights > noise + pi_u1 / (1 - pi_u2) * (noise + heights.max())) & (grid >= g / n)
        while alive.any() and longest > 1:
            peak = grid[np.argmax(heights * alive)]
            nearest = np.maximum(np.round(peak * denominators), 1) / denominators
            match = np.argmin(np.abs(nearest - peak))
            alive &= np.abs(grid - nearest[match]) >= g / n
            if abs(peak - nearest[match]) >= g / n:
                alive &= np.abs(grid - peak) >= g / n
            if math.lcm(periods[k], denominators[match]) <= longest:
                periods[k] = math.lcm(periods[k], denominators[match])
    return periods


@compiled
def width_term(count: float, sigma: float, log_scale: float) -> float:
    if count == 0:
        return 0.0
    return math.sqrt(4 * sigma**2 * count * math.log(log_scale * count))


@compiled
def tournament_run(
    means: np.ndarray,
    periods: np.ndarray,
    sigma: float,
    horizon: int,
    samples: np.ndarray,
    guess: np.ndarray,
    random: Generator,
) -> float:
    arms, n = samples.shape
    log_scale = guess.sum() * float(horizon)  # 8 d / delta
    # Round 0 holds stage one.
    counts = np.zeros((int(math.log2(horizon)) + 1, arms, guess.max()))
    sums = np.zeros(counts.shape)
    opening_term = np.zeros(counts.shape[1:])
    active, estimate = np.empty(arms, np.bool_), np.empty(arms)
    narrow, regret = sigma / math.sqrt(horizon), 0.0
    for t in range(n * arms):
        k = t // n
        p = phase(t, guess[k])
        counts[0, k, p] += 1
        sums[0, k, p] += samples[k, t % n]
        opening_term[k, p] = width_term(counts[0, k, p], sigma, log_scale)
        regret += best_mean(means, periods, t) - means[k, phase(t, periods[k])]
    for t in range(n * arms, horizon):
        active[:] = True
        arm, s, level = -1, 1, sigma / 2
        while arm < 0:
            leader, widest = -1, 0.0
            for k in range(arms):
                if not active[k]:
                    continue
                p = phase(t, guess[k])
                total, width = counts[0, k, p] + counts[s, k, p], np.inf
                if total > 0:
                    width = (
                        opening_term[k, p] + width_term(counts[s, k, p], sigma, log_scale)
                    ) / total
                if width > level:
                    arm = k
                    break
                widest = max(widest, width)
                estimate[k] = (sums[0, k, p] + sums[s, k, p]) / total
                if leader < 0 or estimate[k] > estimate[leader]:
                    leader = k
            if arm < 0 and widest <= narrow:
                arm = leader
            elif arm < 0:
                for k in range(arms):
                    active[k] = active[k] and estimate[k] >= estimate[leader] - 2 * level
                s, level = s + 1, level / 2
        mean, p = means[arm, phase(t, periods[arm])], phase(t, guess[arm])
        counts[s, arm, p] += 1
        sums[s, arm, p] += mean + sigma * random.standard_normal()
        regret += best_mean(means, periods, t) - mean
    return regret


def two_stage(
    means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, runs: int
) -> np.ndarray:
    """Stage one with SciPy's FFT, which Numba lacks; stage two in the compiled loop."""
    steps = np.arange(len(periods) * math.isqrt(horizon // len(periods))).reshape(len(periods), -1)
    opening = np.take_along_axis(means, steps % periods[:, None], axis=1)

    def play(random: Generator) -> float:
        samples = opening + sigma * random.standard_normal(opening.shape)
        guess = estimate_periods(samples, sigma)
        return tournament_run(means, periods, sigma, horizon, samples, guess, random)

    return on_all_cores(play, runs)
