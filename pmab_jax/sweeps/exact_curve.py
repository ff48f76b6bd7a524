"""The regret at every H at once, for a policy that finds its periods by Algorithm 1.

In one run, H matters only where the threshold passes a peak that changes an estimate. So regret is
a step function of H, and the whole of it costs one second stage for each of its few steps.
"""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, POSITIVE
from pmab_jax.core.pytree import with_fields
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key, Values
from pmab_jax.engine.batches import Batch
from pmab_jax.engine.dispatch import collect, pipeline_for
from pmab_jax.engine.request import Request, prepare
from pmab_jax.paper.peak_search import PeakSearch, Search
from pmab_jax.policies.staged import Staged
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols import Bandit, Policy, SecondStage
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.stages import Decision, Stages


class RegretOverH(NamedTuple):
    """Each run's regret as a step function of H.

    Attributes:
        starts: [runs, pieces] the H at which each piece starts, in rising order and padded with
            infinity.
        regrets: [runs, pieces] the regret from there up to the next start.
        instances: the size of the batch that was played, or None.
    """

    starts: np.ndarray
    regrets: np.ndarray
    instances: int | None

    def at(self, H: ArrayLike) -> np.ndarray:
        """Look up the regret at some values of H.

        Args:
            H: a number or an array.

        Returns:
            [runs, ...] what `simulate` gives at each H.

        Raises:
            ValueError: if an H is below the lowest that was asked for.
        """
        POSITIVE.check("H", H)
        if np.min(H) < self.starts[0, 0]:
            raise ValueError(
                f"The curve starts at H = {self.starts[0, 0]:g}: pass a lower lowest=."
            )
        steps = [np.searchsorted(row, H, side="right") - 1 for row in self.starts]
        return np.stack([row[step] for row, step in zip(self.regrets, steps, strict=True)])

    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """Average the step functions over the runs.

        Returns:
            The H at which each piece of the mean starts, and the mean there.
        """
        is_step = np.isfinite(self.starts)
        starts, which = np.unique(self.starts[is_step], return_inverse=True)
        jumps = np.diff(self.regrets.astype(np.float64), axis=1, prepend=0)[is_step]
        return starts, np.bincount(which, jumps).cumsum() / len(self.starts)


def regret_over_H(
    key: Key,
    bandit: Bandit,
    policy: TwoStage | Staged,
    horizon: int,
    runs: int,
    *,
    engine: str = "auto",
    lowest: float = 0.0,
) -> RegretOverH:
    """Compute each run's regret as an exact step function of H.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: a `TwoStage`, or a `Staged` with `PeakSearch`. Its own H plays no part.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        engine: "step", "leap" or "auto", as for `simulate`. Default "auto".
        lowest: the least H of interest. A very low H finds spurious periods, which are slow to
            play. Default 0.0.

    Returns:
        A `RegretOverH`.

    Raises:
        ValueError: if the policy has no H, or an argument is out of range.
    """
    NON_NEGATIVE.check("lowest", lowest)
    if not has_exact_curve(policy):
        raise ValueError(
            "regret_over_H takes a policy that finds periods by Algorithm 1: pass TwoStage(), or a "
            "Staged with PeakSearch()."
        )
    request = prepare(bandit, policy, horizon, runs, engine)
    return curves_over_H(as_key(key), [request], range(request.runs), float(lowest))[0]


def has_exact_curve(policy: Policy) -> bool:
    """Whether it estimates its periods by Algorithm 1, and H has no other effect on it."""
    if not isinstance(policy, TwoStage | Staged) or getattr(policy, "periods", None):
        return False
    is_plain = declares(policy, "_stages") and declares(policy, "_follows_its_stages")
    estimator = policy.estimator
    return is_plain and isinstance(estimator, PeakSearch) and declares(estimator, "_first_stage")


def full_name(policy: Policy, name: str) -> str:
    """What the policy calls Algorithm 1's H or g."""
    return f"estimator.{name}" if isinstance(policy, Staged) else name


def curves_over_H(
    key: Key, requests: list[Request], runs: range, lowest: float
) -> list[RegretOverH]:
    """One for each request. They share their stage one, and any tournaments that they can."""
    change = {full_name(requests[0].policy, "H"): host_floats(lowest)}
    at_lowest = [x.with_policy(with_fields(x.policy, **change)) for x in requests]
    starts, regrets = collect(key, at_lowest, runs, functools.partial(_steps, lowest))
    used = slice(np.isfinite(starts).sum(axis=1).max())
    tables = (np.split(table[:, used], len(requests)) for table in (starts, regrets))
    return [
        RegretOverH(a, b, x.bandit.instances) for x, a, b in zip(requests, *tables, strict=True)
    ]


class _Peaks(NamedTuple):
    """The peaks that change an estimate, and the threshold as `intercept + slope * H`."""

    heights: Values
    periods: Values
    intercept: Values
    slope: Values
    stage: SecondStage | None


def _peaks(stages: Stages, samples: jax.Array) -> _Peaks:
    search = cast(Search, stages.first)
    found = search.findings(samples)
    return _Peaks(
        found.peaks.heights,
        found.peaks.periods,
        search.threshold._replace(H=0.0).at(found.periodogram.top, search.sigma),
        search.threshold._replace(H=1.0).at(0.0, search.sigma),
        stages.second,
    )


def _steps(
    lowest: float, key: Key, batch: Batch, device: jax.Device
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `starts` and `regrets`, padded to the most steps that any curve can have."""
    openings = pipeline_for(key, batch, device)
    peaks = openings.estimate(_peaks)
    lead = np.asarray(peaks.heights, np.float64) - np.asarray(peaks.intercept)[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):  # with no noise, H changes nothing
        ends = np.where(
            lead > 0, lead / np.asarray(peaks.slope)[:, None, None], 0
        )  # of H, for each peak
    starts = np.sort(np.where(ends > lowest, ends, np.inf).reshape(batch.size, -1), axis=1)
    spare = ends.shape[1] * MAX_PERIOD.bit_length() - starts.shape[1]
    starts = np.pad(starts, ((0, 0), (1, spare)), constant_values=(lowest, np.inf))

    row, step = np.nonzero(np.isfinite(starts))
    is_above = ends[row] > starts[row, step][:, None, None]
    periods = np.where(is_above, peaks.periods[row], 1).max(axis=2).astype(np.int32)
    estimates = Decision(periods, jax.tree.map(lambda x: x[row], peaks.stage))
    regrets = np.zeros(starts.shape, np.float32)
    outcomes, which = openings.play_merged(row, estimates)
    regrets[row, step] = outcomes.curve[which, -1]
    return starts, regrets
