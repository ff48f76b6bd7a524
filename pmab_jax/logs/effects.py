"""Each arm's mean at each phase, from a log whose level drifts and whose arms' shares change.

A reward is the level of its stretch of time, a season that all arms share, the arm's effect, the
arm's own season, and noise. The levels are free, so arms are compared only within stretches. The
other effects are shrunk by as much as the log says, so a cell with no rows gets a fair guess.
An arm's season has a smooth part, through which neighbouring phases share their pulls.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmab_jax.logs.calendar import Calendar
from pmab_jax.logs.log import Log
from pmab_jax.logs.mixed_model import Group, MixedModel
from pmab_jax.logs.spikes import chances_of, limited, spikes

MOST_STRETCHES = 500
FREE = 100.0  # times the rewards' variance: that of a stretch's level
LEAST_NOISE = 1e-6  # of the rewards' variance
KNOWN_NOISE = 30  # the most degrees of freedom that pulls at one step give the noise's scale
HARMONICS, SHORTEST_SMOOTH = 4, 12  # of an arm's smooth season, and the fewest phases that get one
CLEAR, LIKELY = 0.975, 0.89  # the chances that a plan needs: of a gain, and at its surest phase
DRAWS, FEWEST_DRAWS, MOST_DRAWN = 4000, 100, 2 * 10**7


class Effects(NamedTuple):
    """Tables are [phases, K]. Means are at the log's average level, and `std` is the mean's.

    Where the log says nothing of the noise, all that rests on it is NaN.
    """

    mean: np.ndarray
    std: np.ndarray
    chances: np.ndarray  # that each arm has the best mean
    pulls: np.ndarray
    noise: float  # a pull's usual standard deviation
    drift: np.ndarray  # [rows]: how far the level was then above its average
    is_clear: bool  # that the best arms by these means beat a uniform choice, and one is likely


class _Cells(NamedTuple):
    """The pulls of each arm at each step."""

    steps: np.ndarray
    arms: np.ndarray
    pulls: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # about those means
    freedom: np.ndarray  # of the squares


def fit_effects(log: Log, calendar: Calendar, sign: int = 1) -> Effects:
    """With a `sign` of -1, the best mean is the lowest."""
    arms, period = len(log.names), calendar.period
    cells, owner = _cells(log, calendar.steps)
    level = np.average(cells.means, weights=cells.pulls)
    total = (cells.squares + cells.pulls * (cells.means - level) ** 2).sum() / cells.pulls.sum()
    unit = np.sqrt(level * (1 - level) if log.is_binary else total) or 1.0
    cells = cells._replace(means=(cells.means - level) / unit, squares=cells.squares / unit**2)
    stretches = _stretches(cells, arms)

    # A first fit with equal noise shows how the noise differs by arm and by time of day.
    model = _model(cells, stretches, calendar, arms, np.ones(len(cells.pulls)), 0)
    start, _ = model.search([len(group.variances) // 2 for group in model.groups])
    first = model.solve(start)
    errors = cells.means - model.design @ first.effects
    spare = max(len(errors) - stretches.max() - len(np.unique(cells.arms)), 0)
    if log.is_binary:
        rates = level + unit * cells.means
        cells = _with_binomial_noise(cells, rates * (1 - rates) / unit**2, first.scale, spare)
    noise, freedom = _noise(cells, errors, first.scale, cells.steps % calendar.cycles[0], spare)
    model = _model(cells, stretches, calendar, arms, noise, freedom)
    draws = int(np.clip(MOST_DRAWN // max(arms * period, sum(model.sizes)), FEWEST_DRAWS, DRAWS))
    effects, drawn = model.posterior(model.search(start)[1], draws)

    # The effects that differ by arm come last.
    own = sparse.hstack(_own_terms(calendar, arms), "csr")
    lead = (own @ effects[-own.shape[1] :]).reshape(period, arms)
    drawn = (own @ drawn[-own.shape[1] :]).reshape(period, arms, -1)
    phases = cells.steps % period
    places, shared = phases * arms + cells.arms, cells.means - lead[phases, cells.arms]
    pulls = np.bincount(places, cells.pulls, period * arms).reshape(period, arms)
    season = _mean_by(phases, shared, cells.pulls, period)
    drift = _mean_by(stretches, shared - season[phases], cells.pulls)[stretches]

    # What each phase's own pulls say, with no help from the others.
    alone = _mean_by(places, cells.means - drift, cells.pulls, pulls.size).reshape(pulls.shape)
    variances = _mean_by(places, noise, cells.pulls, pulls.size).reshape(pulls.shape)
    variances = np.where(pulls > 0, variances / np.maximum(pulls, 1), FREE)
    if log.is_binary:  # by Laplace's rule, since a few pulls with no success show little
        rates = (np.clip(level + unit * alone, 0, 1) * pulls + 1) / (pulls + 2)
        variances = np.maximum(variances, rates * (1 - rates) / unit**2 / np.maximum(pulls, 1))
    shares = (pulls + 1e-9) / (pulls + 1e-9).sum(axis=1, keepdims=True)
    mean, draws = lead + season[:, None], drawn.shape[2]
    if period > 1:
        spike, spiked = spikes(sign * (alone - mean) * (pulls > 0), variances, draws)
        mean += sign * (spike - (shares * spike).sum(axis=1, keepdims=True))
        drawn += sign * spiked
    chances = chances_of(sign * drawn)
    chances = limited(chances, sign * alone, variances**0.5, draws) if period > 1 else chances
    gains = (drawn[np.arange(period), (sign * mean).argmax(axis=1)] - drawn.mean(axis=1)).sum(0)
    usual = np.average(noise, weights=cells.pulls)
    variance = (drawn - np.einsum("pk,pkd->pd", shares, drawn)[:, None]).var(axis=2)
    variance += usual / np.maximum(pulls.sum(axis=1, keepdims=True), 1)
    known = 1 if spare or cells.freedom.any() else np.nan
    tables = level + unit * mean, known * unit * variance**0.5, known * chances, pulls
    is_clear = known * np.mean(sign * gains > 0) >= CLEAR and chances.max() > LIKELY
    return Effects(*tables, known * unit * usual**0.5, unit * drift[owner], bool(is_clear))


def _cells(log: Log, steps: np.ndarray) -> tuple[_Cells, np.ndarray]:
    """The cells in order of time, and each row's."""
    keys, owner = np.unique(steps * len(log.names) + log.arms, return_inverse=True)
    pulls, rows = np.bincount(owner, log.pulls), np.bincount(owner)
    means = np.bincount(owner, log.rewards) / pulls
    squares = np.bincount(owner, log.pulls * (log.rewards / log.pulls - means[owner]) ** 2)
    return _Cells(*np.divmod(keys, len(log.names)), pulls, means, squares, rows - 1.0), owner


def _with_binomial_noise(cells: _Cells, variances: np.ndarray, scale: float, spare: int) -> _Cells:
    """A total of ones and zeros says what each pull paid, unless the rows scatter by more.

    `scale` is a pull's variance by the scatter between cells, which has `spare` degrees of freedom.
    """
    expected = np.average(variances, weights=cells.pulls) * (cells.freedom.sum() + spare)
    if cells.squares.sum() + scale * spare > expected and (cells.freedom < cells.pulls - 1).any():
        return cells
    return cells._replace(squares=cells.pulls * np.maximum(variances, 0), freedom=cells.pulls - 1)


def _stretches(cells: _Cells, arms: int) -> np.ndarray:
    """Runs of whole steps, as short as will still hold a few pulls of each arm."""
    _, step, tried = np.unique(cells.steps, return_inverse=True, return_counts=True)
    enough = 2 * arms + 4
    sizes = np.where(tried > 1, np.minimum(np.bincount(step, cells.pulls), enough), 1)
    enough = max(enough, sizes.sum() / MOST_STRETCHES)
    return np.unique((sizes.cumsum() - sizes) // enough, return_inverse=True)[1][step]


def _own_terms(calendar: Calendar, arms: int) -> list[sparse.csr_array]:
    """[phases * K, effects] for an arm's constant, its smooth season, and each cycle's phases."""
    phases, day = np.arange(calendar.period), calendar.cycles[0]
    terms = [_indicators(phases % n, n) for n in dict.fromkeys([1, *calendar.cycles])]
    if day >= SHORTEST_SMOOTH:
        orders = np.arange(1, HARMONICS + 1)
        waves = np.exp(2j * np.pi * np.outer(phases, orders) / day) / orders
        waves /= np.linalg.norm(waves[0])
        terms.insert(1, sparse.csr_array(np.hstack([waves.real, waves.imag])))
    return [sparse.kron(x, sparse.eye_array(arms), "csr") for x in terms]


def _indicators(levels: np.ndarray, size: int) -> sparse.csr_array:
    rows = len(levels)
    return sparse.csr_array((np.ones(rows), levels, np.arange(rows + 1)), (rows, size))


def _model(
    cells: _Cells, stretches: np.ndarray, calendar: Calendar, arms: int, noise: np.ndarray, dof: int
) -> MixedModel:
    weights = cells.pulls / noise

    def group(design: sparse.csr_array, absent: float) -> Group:
        # Below a fraction of its own standard error, no log can tell a variance from none.
        used = len(np.unique(design.indices))
        return Group.between(design, used**0.5 / 2 / weights.sum(), 4.0, absent)

    count, places = stretches.max() + 1, cells.steps % calendar.period * arms + cells.arms
    constant, *seasons = _own_terms(calendar, arms)
    groups = [
        Group(_indicators(stretches, count), np.array([FREE]), np.zeros(1)),
        *(group(_indicators(cells.steps % n, n), 1) for n in calendar.cycles if n > 1),
        group(constant[places], 0),
        *(group(terms[places], 1) for terms in seasons),
    ]
    return MixedModel(groups, cells.means, weights, min(dof, KNOWN_NOISE) + 1e-3, count)


def _noise(
    cells: _Cells, errors: np.ndarray, scale: float, phases: np.ndarray, spare: int
) -> tuple[np.ndarray, int]:
    """The variance of one pull in each cell: a factor for the arm, times one for the phase.

    With it come the degrees of freedom that the rows within cells give it.
    """
    between = cells.pulls * errors**2
    # The fit has used up some of the errors, and `scale` allows for that.
    between *= scale / max(between.mean(), 1e-300)
    squares, freedom, within = cells.squares, cells.freedom, int(cells.freedom.sum())
    # Pulls that always agree show no noise. Only steps that differ can, if there are enough.
    is_flat = squares.sum() < LEAST_NOISE * within
    if within <= spare or (is_flat and len(errors) > 2 * (cells.arms.max() + 1)):
        squares, freedom, within = between, 1 + 0 * between, 0
    elif is_flat:
        squares = freedom / within
    pooled = max(squares.sum() / freedom.sum(), LEAST_NOISE)
    noise = np.full(len(errors), pooled)
    for levels in (cells.arms, phases):
        # A factor is believed as far as it stands out from the scatter of the cells within it.
        relative, counts = squares / noise, np.bincount(levels, freedom)
        factors = np.bincount(levels, relative) / np.maximum(counts, 1)
        scatter = ((relative - freedom * factors[levels]) ** 2).sum() / freedom.sum()
        prior = 5 * max(scatter, 2) / max(np.average(factors**2, weights=counts + 1e-9), 1)
        noise *= ((counts * factors + prior) / (counts + prior))[levels]
    return np.maximum(noise, LEAST_NOISE), within


def _mean_by(
    levels: np.ndarray, values: np.ndarray, weights: np.ndarray, size: int = 0
) -> np.ndarray:
    """0 where a level has no weight."""
    totals = np.bincount(levels, weights, size)
    return np.bincount(levels, weights * values, size) / np.maximum(totals, 1e-300)
