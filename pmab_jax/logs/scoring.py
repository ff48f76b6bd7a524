"""Scoring plans and policies on one log, each by the method that suits it."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pmab_jax.core.checks import unknown_name
from pmab_jax.logs.calendar import Calendar
from pmab_jax.logs.effects import fit_effects
from pmab_jax.logs.estimates import PolicyValue, doubly_robust, self_normalised
from pmab_jax.logs.log import Log
from pmab_jax.logs.replay import replay
from pmab_jax.policies import catalogue
from pmab_jax.policies.baselines.uniform import Uniform
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.run_defaults import build_policies

Candidate = Policy | str | Sequence[str]
FIXED_NAMES = ("uniform", "logged", "advice")
FEW_ROWS = 30
SUPPORTED = 0.7  # the mean weight below which the log seldom or never tried what a plan does


@dataclasses.dataclass
class Scorer:
    log: Log
    calendar: Calendar
    chances: np.ndarray
    minimize: bool
    seed: int
    notes: list[str]

    def resolved(self, candidate: Candidate) -> Candidate:
        """A policy, one of `FIXED_NAMES`, or a cycle of arms' labels."""
        if type(candidate) is Uniform:
            return "uniform"
        if isinstance(candidate, Policy):
            candidate.check_clock()
            return candidate
        if not isinstance(candidate, str):
            return self._labels(candidate)
        if is_fixed(candidate):
            labels = candidate.partition(":")[2]
            listed = [labels] if labels in self.log.names else labels.split(",")
            return candidate if candidate in FIXED_NAMES else self._labels(listed)
        [policy] = build_policies([candidate], {}, {}, implied_by(self.log, self.calendar)).values()
        return self.resolved(policy)

    def score(self, name: str, candidate: Candidate) -> dict[str, float | str]:
        """`candidate` is `resolved`."""
        log, robust = self.log, PolicyValue()
        if isinstance(candidate, Policy):
            method, steps = "replay", self.calendar.steps
            found = replay(log, steps, self.chances, candidate, self.minimize, self.seed)
        elif candidate == "logged":
            method, found = "mean", self_normalised(log, np.ones(len(log.arms)))
        else:
            method, (found, robust) = "weighting", self._weighted(name, candidate)
        if found.effective_rows < FEW_ROWS:
            self.notes.append(
                f"Warning: the estimate for {name} rests on only {found.effective_rows:.0f} "
                "effective rows, so even its interval is rough."
            )
        return {
            "method": method,
            "reward": found.reward,
            "ci95": (found.high - found.low) / 2,
            **{x: getattr(found, x) for x in ("low", "high", "rows", "effective_rows")},
            "doubly_robust": robust.reward,
            "doubly_robust_low": robust.low,
            "doubly_robust_high": robust.high,
        }

    def _labels(self, labels: object) -> list[str]:
        if not np.iterable(labels) or not (labels := [str(x) for x in labels]):
            raise ValueError("A policy to evaluate is a Policy, a name, or a list of arms' labels.")
        for label in set(labels) - set(self.log.names):
            raise unknown_name("arm", label, self.log.names)
        return labels

    def _weighted(self, name: str, plan: str | Sequence[str]) -> tuple[PolicyValue, PolicyValue]:
        log, (folds, means) = self.log, self._models
        phases = self.calendar.steps % self.calendar.period
        if plan == "uniform":
            shares, planned = 1 / len(log.names), means.mean(axis=2)[folds, phases]
        else:
            if plan == "advice":
                arms = (-means if self.minimize else means).argmax(axis=2)[folds, phases]
            else:
                arms = np.array([log.names.index(x) for x in plan])[self.calendar.steps % len(plan)]
            shares, planned = 1.0 * (arms == log.arms), means[folds, phases, arms]
        weights = shares / self.chances
        mean = np.average(weights, weights=log.pulls)
        error = (weights**2 @ log.pulls) ** 0.5 / log.pulls.sum()
        if mean < SUPPORTED and mean + 3 * error < 1:
            self.notes.append(
                f"Warning: the log covers only {mean:.0%} of what {name} would do, and its "
                "estimate leaves out the rest."
            )
        robust = doubly_robust(log, weights, means[folds, phases, log.arms], planned)
        return self_normalised(log, weights), robust

    @functools.cached_property
    def _models(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's half of the log; and by half, the means [phases, K] fitted on the other."""
        log, calendar = self.log, self.calendar
        folds = np.random.default_rng(self.seed).permutation(len(log.arms)) % 2
        means = np.zeros((2, calendar.period, len(log.names)))
        for fold in range(2 * (len(folds) > 1)):
            rest = folds != fold
            trials = None if log.trials is None else log.trials[rest]
            half = Log(log.names, None, log.arms[rest], log.rewards[rest], trials)
            means[fold] = fit_effects(half, calendar._replace(steps=calendar.steps[rest])).mean
        return folds, means


def is_fixed(name: str) -> bool:
    return name in FIXED_NAMES or name.startswith(("always:", "plan:"))


def implied_by(log: Log, calendar: Calendar) -> dict[str, object]:
    """The settings of built-in policies that follow from a log."""
    rates = log.rewards / log.pulls
    low, high = (0.0, 1.0) if log.is_binary else (float(rates.min()), float(rates.max()))
    implied: dict[str, object] = {"periods": [calendar.period] * len(log.names)}
    if seasons := [x for x in calendar.cycles if x > 1]:
        implied |= {"seasons": seasons, "max_period": min(calendar.period, 336)}
    return implied | {"low": low, "high": high if high > low else low + 1}


def name_of(candidate: Candidate) -> str:
    if isinstance(candidate, Policy):
        return catalogue.policy_name(candidate)
    return candidate if isinstance(candidate, str) else "plan"
