"""A Gaussian linear model of crossed effects, each group of which has a variance of its own.

The unknown variances lie on grids. They are searched one at a time by the marginal likelihood, and
draws from the posterior are then spread over the plausible values of each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.special import softmax

GRID_STEP = 4.0  # between neighbouring variances
NEGLIGIBLE = 5.0  # the fall in log likelihood past which no further variance is tried
SETTINGS = 10  # of the variances, over which the draws are spread
NO_VARIANCE = 1e-4  # of a grid's least, which stands for none


class Group(NamedTuple):
    design: sparse.csr_array  # [cells, effects]
    variances: np.ndarray  # that it may have, in ascending order
    log_prior: np.ndarray

    @classmethod
    def between(cls, design: sparse.csr_array, low: float, high: float, absent: float) -> "Group":
        """With a variance from `low` to `high`, or none at the prior odds `absent`."""
        grid = low * GRID_STEP ** np.arange(max(np.log(high / low) / np.log(GRID_STEP), 0) + 1)
        if not absent:
            return cls(design, grid, 0 * grid)
        # The variances that a log leaves in doubt span about two steps of the grid.
        return cls(design, np.r_[NO_VARIANCE * low, grid], np.r_[np.log(2 * absent), 0 * grid])


class _Solution(NamedTuple):
    factors: SuperLU
    effects: np.ndarray
    scale: float  # by which all variances are multiplied
    log_posterior: float


class MixedModel:
    """`values` have the variances 1 / `weights`, up to a scale that is 1 with `freedom` degrees.

    The first `free` degrees of freedom go to groups whose variance is too large to say anything.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        values: np.ndarray,
        weights: np.ndarray,
        freedom: float,
        free: int,
    ) -> None:
        self.groups, self.values, self.weights = groups, values, weights
        self.freedom, self.total = freedom, max(freedom + max(len(values) - free, 0), 1)
        self.design = sparse.hstack([group.design for group in groups], "csr")
        self.sizes = [group.design.shape[1] for group in groups]
        information = sparse.csc_array(self.design.T @ (self.design * weights[:, None]))
        # Choosing an order of elimination costs several factorings, and one serves every setting.
        self.ranks = _factored(information, np.ones(sum(self.sizes)), "MMD_AT_PLUS_A").perm_c.copy()
        self.order = np.argsort(self.ranks)
        self.information = information[self.order][:, self.order].sorted_indices()
        self.moments = (self.design.T @ (weights * values))[self.order]
        self._scores: dict[tuple[int, ...], float] = {}

    def search(self, start: Sequence[int]) -> tuple[tuple[int, ...], list[np.ndarray]]:
        """Likelier places on the grids, and the chances along each grid on the way there."""
        pairs = zip(start, self.groups, strict=True)
        best, chances = tuple(min(place, len(x.variances) - 1) for place, x in pairs), []
        for number, group in enumerate(self.groups):
            scores = np.full(len(group.variances), -np.inf)
            for direction in (range(best[number], len(scores)), range(best[number] - 1, -1, -1)):
                for place in direction:
                    scores[place] = self._score((*best[:number], place, *best[number + 1 :]))
                    if scores[place] < scores.max() - NEGLIGIBLE:
                        break
            best = (*best[:number], int(scores.argmax()), *best[number + 1 :])
            chances.append(softmax(scores))
        return best, chances

    def posterior(self, chances: list[np.ndarray], draws: int) -> tuple[np.ndarray, np.ndarray]:
        """The effects' means, and draws of them [effects, about `draws`]."""
        random, quantiles = np.random.default_rng(0), (np.arange(SETTINGS) + 0.5) / SETTINGS
        places = [random.permutation(np.searchsorted(x.cumsum(), quantiles)) for x in chances]
        means, drawn = [], []
        for setting in sorted(zip(*(x.tolist() for x in places), strict=True)):
            found = self.solve(setting)
            # With no pivoting the factors are L and D L', so L sqrt(D) z has the covariance LU.
            normals = random.standard_normal((len(found.effects), max(draws // SETTINGS // 2, 1)))
            shaped = found.factors.L @ (abs(found.factors.U.diagonal())[:, None] ** 0.5 * normals)
            # The scale is itself uncertain, which matters where few rows show the noise.
            scales = found.scale * self.total / random.chisquare(self.total, normals.shape[1])
            errors = scales**0.5 * found.factors.solve(shaped[found.factors.perm_r])[self.ranks]
            means.append(found.effects)
            drawn += [found.effects[:, None] + sign * errors for sign in (1, -1)]
        return np.mean(means, axis=0), np.concatenate(drawn, axis=1)

    def _score(self, setting: tuple[int, ...]) -> float:
        if setting not in self._scores:
            self._scores[setting] = self.solve(setting).log_posterior
        return self._scores[setting]

    def solve(self, setting: tuple[int, ...]) -> _Solution:
        chosen = list(zip(self.groups, setting, strict=True))
        precisions = np.repeat([1 / x.variances[i] for x, i in chosen], self.sizes)
        factors = _factored(self.information, precisions[self.order], "NATURAL")
        effects = factors.solve(self.moments)[self.ranks]
        errors = self.values - self.design @ effects
        scale = (self.weights @ errors**2 + precisions @ effects**2 + self.freedom) / self.total
        complexity = np.log(np.abs(factors.U.diagonal())).sum() - np.log(precisions).sum()
        log_prior = sum(x.log_prior[i] for x, i in chosen)
        log_likelihood = -(self.total * np.log(scale) + complexity) / 2
        return _Solution(factors, effects, scale, log_prior + log_likelihood)


def _factored(information: sparse.csc_array, precisions: np.ndarray, order: str) -> SuperLU:
    whole = sparse.csc_array(information + sparse.diags_array(precisions))
    return splu(whole, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
