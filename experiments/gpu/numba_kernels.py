"""`PhaseUCB` and the tournament as hand-written CUDA kernels, with one thread for each run.

They are called as the loops of `experiments.benchmarks` are, and are told the periods. Each is
compiled for its periods, uses float32 and fast math, and keeps a row of state for each phase of
each arm. A kernel only counts pulls, from which the regret follows at the end.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import cuda, float32, float64, int32, uint64

# numba-cuda 0.30 needs this alias in order to compile anything, and NumPy 2.5 has dropped it.
vars(np).setdefault("row_stack", np.vstack)

THREADS = 128
MOST_SHARED_ROWS = 32  # three tables then take 48 KB, all that a block may declare
UNSEEN = 1e30  # in place of infinity, which fast math may assume away
Kernel = Any


@cuda.jit(device=True, fastmath=True)
def normal(run: int, t: int) -> float:
    """Box and Muller's transform of two parts of one SplitMix64 word, which needs no state."""
    z = (uint64(run) << uint64(32) | uint64(t)) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> uint64(27)) * uint64(0x94D049BB133111EB)
    z ^= z >> uint64(31)
    height = (float32(int32(z >> uint64(41))) + float32(0.5)) * float32(2.0**-23)
    angle = float32(int32(z & uint64(2**24 - 1))) * float32(2 * math.pi * 2.0**-24)
    return math.sqrt(abs(float32(2) * math.log(height))) * math.cos(angle)


@cuda.jit(device=True)
def advance(present: np.ndarray, starts: tuple[int, ...]) -> None:
    """Move each arm's row on by a step, without dividing."""
    for k in range(len(starts) - 1):
        row = int32(present[k] + 1)
        present[k] = starts[k] if row == starts[k + 1] else row


@functools.cache
def phase_ucb_kernel(starts: tuple[int, ...]) -> Kernel:
    """Arm k has the rows from `starts[k]` up to `starts[k + 1]`."""
    arms, rows = len(starts) - 1, starts[-1]
    is_shared = rows <= MOST_SHARED_ROWS

    @cuda.jit(fastmath=True)
    def kernel(means: np.ndarray, sigma: float, horizon: int, earned: np.ndarray) -> None:
        run = cuda.grid(1)
        if is_shared:
            table, own = cuda.shared.array((3, rows, THREADS), float32), cuda.threadIdx.x
        else:
            table, own = cuda.local.array((3, rows, 1), float32), 0
        # With 1 / sqrt(count) stored too, an arm's index costs one multiply-add.
        count, mean, error = 0, 1, 2
        for row in range(rows):
            table[count, row, own], table[mean, row, own], table[error, row, own] = 0, UNSEEN, 0
        present = cuda.local.array(arms, int32)
        for k in range(arms):
            present[k] = starts[k]
        for t in range(horizon):
            width = sigma * math.sqrt(float32(2) * math.log(float32(t + 1)))
            pulled, highest = int32(0), float32(-UNSEEN)
            for k in range(arms):
                index = table[mean, present[k], own] + width * table[error, present[k], own]
                if index > highest:
                    pulled, highest = present[k], index
            reward = means[pulled] + sigma * normal(run, t)
            pulls = table[count, pulled, own] + float32(1)
            old = table[mean, pulled, own] if pulls > float32(1) else reward
            root = float32(1) / math.sqrt(pulls)
            table[count, pulled, own], table[error, pulled, own] = pulls, root
            table[mean, pulled, own] = old + (reward - old) * root * root
            advance(present, starts)
        total = 0.0
        for row in range(rows):
            total += float64(table[count, row, own]) * means[row]
        earned[run] = total

    return kernel


@cuda.jit(device=True, fastmath=True)
def width_term(count: float, log_scale: float) -> float:
    """One of equation (10)'s two terms, times the total count and over sigma."""
    if count == 0:
        return float32(0)
    return math.sqrt(float32(4) * count * (log_scale + math.log(count)))


@functools.cache
def tournament_kernel(starts: tuple[int, ...], rounds: int) -> Kernel:
    """A row fills its rounds in order, so only the open one needs a count and a sum."""
    arms, rows = len(starts) - 1, starts[-1]

    @cuda.jit(fastmath=True)
    def kernel(means: np.ndarray, sigma: float, horizon: int, earned: np.ndarray) -> None:
        run, n = cuda.grid(1), int32(math.sqrt(horizon // arms))
        log_scale = math.log(float32(rows) * float32(horizon))  # ln(8 d / delta)
        table = cuda.local.array((6, rows), float32)
        opening_count, opening_sum, opening_term, count, total, pulls = 0, 1, 2, 3, 4, 5
        open_round = cuda.local.array(rows, int32)
        closed_mean = cuda.local.array((rounds, rows), float32)  # UNSEEN until the round is full
        present = cuda.local.array(arms, int32)
        for k in range(arms):
            present[k] = starts[k]
        for row in range(rows):
            table[:, row], closed_mean[:, row], open_round[row] = 0, UNSEEN, 0

        def close_full_rounds(row: int) -> None:
            while True:
                size = table[opening_count, row] + table[count, row]
                width = table[opening_term, row] + width_term(table[count, row], log_scale)
                if size == 0 or width * float32(int32(2 << open_round[row])) > size:
                    break
                mean = (table[opening_sum, row] + table[total, row]) / size
                closed_mean[open_round[row], row] = mean
                open_round[row] += 1
                table[count, row], table[total, row] = 0, 0

        for t in range(arms * n):
            row = starts[t // n] + t % (starts[t // n + 1] - starts[t // n])
            table[opening_count, row] += float32(1)
            table[opening_sum, row] += means[row] + sigma * normal(run, t)
            advance(present, starts)
        for row in range(rows):
            table[opening_term, row] = width_term(table[opening_count, row], log_scale)
            close_full_rounds(row)
        for t in range(arms * n, horizon):
            # An open round's UNSEEN beats every mean, so the first active arm with one is pulled.
            active, margin, pulled = 2**arms - 1, sigma, int32(0)
            for s in range(rounds):
                best = float32(-UNSEEN)
                for k in range(arms):
                    if active >> k & 1 and closed_mean[s, present[k]] > best:
                        pulled, best = present[k], closed_mean[s, present[k]]
                if best == float32(UNSEEN):
                    break
                for k in range(arms):
                    if closed_mean[s, present[k]] < best - margin:
                        active &= ~(1 << k)
                if active & (active - 1) == 0:  # one arm is left
                    break
                margin *= float32(0.5)
            table[count, pulled] += float32(1)
            table[pulls, pulled] += float32(1)
            table[total, pulled] += means[pulled] + sigma * normal(run, t)
            close_full_rounds(pulled)
            advance(present, starts)
        everything = 0.0
        for row in range(rows):
            everything += float64(table[opening_count, row] + table[pulls, row]) * means[row]
        earned[run] = everything

    return kernel


def phase_ucb(
    means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, runs: int
) -> np.ndarray:
    return _regrets(phase_ucb_kernel(row_starts(periods)), means, periods, sigma, horizon, runs)


def tournament(
    means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, runs: int
) -> np.ndarray:
    """`TwoStage(periods=periods)`, stage one's pulls included."""
    # Round s takes over 4^s pulls to fill, so the last of these stays open.
    kernel = tournament_kernel(row_starts(periods), int(math.log(horizon, 4)) + 1)
    return _regrets(kernel, means, periods, sigma, horizon, runs)


def row_starts(periods: np.ndarray) -> tuple[int, ...]:
    return (0, *np.cumsum(periods).tolist())


def _regrets(
    kernel: Kernel, means: np.ndarray, periods: np.ndarray, sigma: float, horizon: int, runs: int
) -> np.ndarray:
    """The sum of the best means, less that of the pulled arms' means, which the kernel gives."""
    row_means = means[np.arange(means.shape[1]) < periods[:, None]].astype(np.float32)
    threads = min(THREADS, runs)
    blocks = math.ceil(runs / threads)
    earned = cuda.device_array(blocks * threads, np.float64)
    kernel[blocks, threads](cuda.to_device(row_means), np.float32(sigma), np.int32(horizon), earned)
    best = np.take_along_axis(means, np.arange(horizon) % periods[:, None], axis=1).max(axis=0)
    return best.sum(dtype=np.float64) - earned.copy_to_host()[:runs]
