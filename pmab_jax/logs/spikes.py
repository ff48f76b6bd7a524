"""What a phase's own pulls say. An arm may have a spike there, of which other phases know nothing.

Tables are [phases, K], draws are [phases, K, draws], and the unit is a pull's standard deviation.
"""

import numpy as np
from scipy.special import expit

SPIKE_CHANCE = 0.03  # beforehand, that some arm has one at a given phase
SPIKE_VARIANCE = 0.25
UNSHOWN = 0.9  # the highest chance at a phase whose own pulls do not show the lead


def spikes(errors: np.ndarray, variances: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of each spike, and draws of it, from the model's errors at each phase."""
    weights = 1 / variances
    others = np.maximum(weights.sum(axis=1, keepdims=True) - weights, 1e-9)
    weighted = weights * errors
    excess = np.maximum(errors - (weighted.sum(axis=1, keepdims=True) - weighted) / others, 0)
    doubt = variances + 1 / others
    trust = SPIKE_VARIANCE / (SPIKE_VARIANCE + doubt)
    log_odds = trust * excess**2 / doubt / 2 + np.log(doubt / (SPIKE_VARIANCE + doubt)) / 2
    chance = expit(log_odds + np.log(2 * SPIKE_CHANCE / errors.shape[1]))
    random, shape, size = np.random.default_rng(1), (errors.shape[1], draws), trust * excess
    sizes = size[..., None] + (trust * doubt)[..., None] ** 0.5 * random.normal(size=shape)
    return chance * size, sizes * (random.random(shape) < chance[..., None])


def chances_of(drawn: np.ndarray) -> np.ndarray:
    """How often each arm has the highest draw."""
    phases, arms, draws = drawn.shape
    wins = np.arange(phases)[:, None] * arms + drawn.argmax(axis=1)
    return np.bincount(wins.ravel(), None, phases * arms).reshape(phases, arms) / draws


def limited(chances: np.ndarray, means: np.ndarray, doubts: np.ndarray, draws: int) -> np.ndarray:
    """No chance above both `UNSHOWN` and what the phase's own `means` show. Rivals get the rest."""
    normals = np.random.default_rng(0).normal(size=(means.shape[1], draws))
    shown = chances_of(means[..., None] + doubts[..., None] * normals)
    excess = np.maximum(chances - np.maximum(shown, UNSHOWN), 0)
    rivals = (shown + 1e-9) * (excess == 0)
    return chances - excess + rivals * (excess.sum(axis=1) / rivals.sum(axis=1))[:, None]
