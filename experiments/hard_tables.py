"""Simulated tables with the shapes that trouble a seasonal policy. Each has means and rewards."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

STEPS = np.arange(4000)[:, None]
DAYLIGHT = np.maximum(np.sin(np.pi * (STEPS % 24 - 6) / 15), 0) * (STEPS % 24 >= 6)
CALENDAR, UNEVEN = (24.0, 168.0), (7.3, 11.36)


class Simulated(NamedTuple):
    means: np.ndarray
    rewards: np.ndarray
    seasons: tuple[float, ...]


def spikes(random: Generator) -> Simulated:
    """Each of four arms has a rush of about an hour."""
    return _counts(
        random, random.uniform(2, 5, 4) + random.uniform(10, 30, 4) * _rush(random, 4, 40)
    )


def empty_nights(random: Generator) -> Simulated:
    """Nothing at night, two rushes a day, quiet weekends, and weather."""
    weekend = np.where(STEPS // 24 % 7 >= 5, random.uniform(size=4), 1)
    day = random.uniform(5, 15, 4) + 30 * _rush(random, 4, 8) * weekend + 20 * _rush(random, 4, 8)
    weather = _drift(random, 1, 0.97, 0.3) * _drift(random, 4, 0.99, 0.15)
    return _counts(random, DAYLIGHT * day * weather)


def dominant_arm(random: Generator) -> Simulated:
    """One of two arms is nearly always the better, and both swing widely."""
    weather = _drift(random, 1, 0.97, 0.4) * _drift(random, 2, 0.9, 0.2)
    return _counts(random, (0.1 + DAYLIGHT) * [40, random.uniform(8, 24)] * weather)


def sparse_arm(random: Generator) -> Simulated:
    """The last of three arms is 98% zeros."""
    return _counts(
        random, np.c_[(0.1 + DAYLIGHT) * (3 + 6 * _rush(random, 2, 3)), 0.02 + 0 * STEPS]
    )


def sinusoids(random: Generator) -> Simulated:
    turns = STEPS / random.choice(UNEVEN, 3) + random.uniform(size=3)
    return _measured(random, random.uniform(0.2, 0.4, 3) * np.cos(2 * np.pi * turns), 0.2)


def clicks(random: Generator) -> Simulated:
    """A rate of 4% that swings by three quarters."""
    turns = np.arange(12_000)[:, None] / 11.36 + np.arange(3) / 3 + random.uniform()
    means = 0.04 + 0.03 * np.cos(2 * np.pi * turns)
    return Simulated(means, 1.0 * (random.uniform(size=means.shape) < means), UNEVEN)


def alternating_clicks(random: Generator) -> Simulated:
    """One arm pays 5% and 1% in turn, and the other always 3%."""
    means = np.where(np.arange(12_000)[:, None] % 2, [0.05, 0.03], [0.01, 0.03])
    return Simulated(means, 1.0 * (random.uniform(size=means.shape) < means), (2.0,))


def seen_at_night(random: Generator) -> Simulated:
    """The best arm pays nothing for half of its cycle."""
    wave = np.maximum(-9 * np.sin(2 * np.pi * (STEPS / 11.36 + random.uniform(0, 0.2))), 0)
    return _measured(random, np.c_[wave, 2 + 0 * STEPS, 1 + 0 * STEPS], 0.05)


def late_switch(random: Generator) -> Simulated:
    """The leader falls behind after 9,000 steady steps."""
    means = np.where(np.arange(12_000)[:, None] < 9000, [1, 0.7, 0], [0.6, 1, 0])
    return _measured(random, means, 0.3)


def former_leader(random: Generator) -> Simulated:
    """The best arm is out of order for a spell, just before all arms grow."""
    growth = 1 + 30 / (1 + np.exp((1000 - STEPS) / 60))
    means = growth * np.where((STEPS > 600) & (STEPS < 800), [0.2, 0.8, 0.5], [1, 0.8, 0.5])
    return _measured(random, means, 0.1 * means)


def shared_weather(random: Generator) -> Simulated:
    """Spells of a few steps move six arms alike, and by more than the gaps between them."""
    weather = _drift(random, 1, 0.6, 0.35) * _drift(random, 6, 0, 0.15)
    means = np.array([1, 0.85, 0.8, 0.7, 0.6, 0.5]) * weather
    return Simulated(means, means, UNEVEN)


FAMILIES: tuple[Callable[[Generator], Simulated], ...] = (
    *(spikes, empty_nights, dominant_arm, sparse_arm),
    *(sinusoids, clicks, alternating_clicks, seen_at_night, late_switch, former_leader),
    shared_weather,
)


def _rush(random: Generator, arms: int, sharpness: float) -> np.ndarray:
    return np.exp(sharpness * (np.cos(np.pi * (STEPS - random.integers(24, size=arms)) / 12) - 1))


def _drift(random: Generator, arms: int, memory: float, spread: float) -> np.ndarray:
    shocks = random.normal(0, spread * (1 - memory**2) ** 0.5, (len(STEPS), arms))
    return np.exp(lfilter([1], [1, -memory], shocks, axis=0))


def _counts(random: Generator, means: np.ndarray) -> Simulated:
    return Simulated(means, 1.0 * random.poisson(means), CALENDAR)


def _measured(random: Generator, means: np.ndarray, sigma: float | np.ndarray) -> Simulated:
    return Simulated(means, random.normal(means, sigma), UNEVEN)
