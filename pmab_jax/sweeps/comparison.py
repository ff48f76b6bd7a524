"""Several named policies on one bandit and the same noise: what `pmab run` computes."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pmab_jax import theory
from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.core.checks import whole_number
from pmab_jax.engine.plan import prepare
from pmab_jax.engine.result import Result
from pmab_jax.engine.simulate import simulate
from pmab_jax.periods import settings
from pmab_jax.policies import catalogue
from pmab_jax.policies.base import Policy, Problem
from pmab_jax.policies.paper.two_stage import TwoStage

DEFAULT_POLICIES = ("two-stage", "seasonal-thompson", "ucb")
DEMO_CYCLES = ([0.88, 0.12], [0.1, 0.85, 0.1], [0.9, 0.4, 0.05, 0.55])
DEMO_SIGMA = 0.03
DEMO_HORIZON = 20_000
DEMO_RUNS = 1000
DEMO_MAX_PERIOD = 6


class Trial(NamedTuple):
    """One policy's runs. The seconds include compiling."""

    policy: Policy
    result: Result
    seconds: float

    @property
    def usual_periods(self) -> list[int]:
        """Each arm's most common estimate."""
        return [
            Counter(arm).most_common(1)[0][0] for arm in np.asarray(self.result.periods).T.tolist()
        ]


def demo_bandit() -> PeriodicBandit:
    return PeriodicBandit.from_means(DEMO_CYCLES, DEMO_SIGMA)


def build_policies(
    names: Sequence[str], bandit: Any, horizon: int, given: Mapping[str, Any], longest: int | None
) -> dict[str, Policy]:
    """Each policy with those of the `given` settings that it has. All are checked before any runs.

    `longest` is SeasonalThompson's largest period when none is given.
    """
    policies, used = {}, set()
    for name in names:
        cls = catalogue.policy_class(name)
        offered = {"periods": None, **given}
        if cls is not TwoStage:
            offered = _implied(bandit, longest, offered["periods"]) | {
                k: v for k, v in offered.items() if v is not None
            }
        arguments = {
            k: v for k, v in offered.items() if k in catalogue.field_names(cls) and v is not None
        }
        if {"period", "periods"} & set(catalogue.field_names(cls)) and cls is not TwoStage:
            used.add("periods")
            if not {"period", "periods"} & set(arguments):
                raise ValueError(f"{name} must be told the periods: add --periods, such as 24.")
        policy = catalogue.build_policy(name, arguments)
        prepare(bandit, policy, horizon, 1, "auto", False)
        policies[catalogue.policy_name(policy)] = policy
        used |= set(arguments)
    if idle := [
        k for k in ("n", "g", "H", "periods") if given.get(k) is not None and k not in used
    ]:
        raise ValueError(f"--{idle[0]} applies to none of these policies: add --policy two-stage.")
    return policies


def compare(
    bandit: Any,
    policies: Mapping[str, Policy],
    horizon: int,
    runs: int,
    seed: int,
    advance: Callable[[int], None],
) -> dict[str, Trial]:
    key, trials = jax.random.key(whole_number("seed", seed, 0, 2**32 - 1)), {}
    for policy in policies.values():
        prepare(bandit, policy, horizon, runs, "auto", False)
    for name, policy in policies.items():
        start = time.perf_counter()
        result = simulate(key, bandit, policy, horizon, runs, progress=advance)
        trials[name] = Trial(policy, result, time.perf_counter() - start)
    return trials


def best_fixed_reward(bandit: Any, horizon: int) -> float:
    """The expected total of the best single arm."""
    if isinstance(bandit, ReplayBandit):
        return float(np.asarray(bandit.rewards)[:horizon].sum(axis=0, dtype=np.float64).max())
    cycles = [
        np.asarray(row[:p], np.float64) for row, p in zip(bandit.means, bandit.periods, strict=True)
    ]
    return max(horizon // len(c) * c.sum() + c[: horizon % len(c)].sum() for c in cycles)


def reach_warning(policy: TwoStage, bandit: Any, horizon: int, period: int | None) -> str | None:
    """What to tell a user whose TwoStage may not see `period`, or a season of unknown length."""
    if policy.periods is not None:
        return None
    problem = Problem(bandit.arms, horizon, bandit.sigma)
    n = policy.opening_pulls(problem)
    g = int(policy.g or settings.default_g(n))
    longest = policy.max_period or settings.longest_period(n, g)
    if policy.max_period is not None and 2 * g * (period or longest) >= n:
        return (
            f"two-stage ignores frequencies below g / n = {g}/{n}, and merges peaks closer than "
            f"that, so it is only reliable for periods below {n / (2 * g):.1f}, whatever "
            "--max-period allows. A larger --n or smaller --g raises that; --H sets the threshold."
        )
    if period is not None and period <= longest:
        return None
    whose = "the paper's defaults" if policy.n is None and policy.g is None else "these settings"
    text = f"two-stage: at this horizon {whose} (n = {n}, g = {g}) "
    if period is None:
        text += f"cannot see a period longer than {longest}."
    else:
        enough = theory.horizon_for_period(period, bandit.arms)
        text += (
            f"cannot see a period as long as {period}; the longest they can see is {longest}. "
            f"The defaults would need {enough:,} steps, or --n {math.isqrt(enough // bandit.arms)}."
        )
    return text + (
        " What changes that: a larger --n (pulls of each arm in stage one), a smaller --g (the "
        "width excluded around a peak), --max-period (the largest period considered), and a "
        "lower --H (the threshold). seasonal-thompson needs none of these."
    )


def _implied(bandit: Any, longest: int | None, periods: Any) -> dict[str, Any]:
    """The settings that follow from the bandit itself."""
    implied: dict[str, Any] = {"max_period": longest}
    if isinstance(bandit, ReplayBandit):
        low, high = float(np.min(bandit.rewards)), float(np.max(bandit.rewards))
        implied |= {"low": low, "high": high if high > low else low + 1}
    elif periods is None:
        periods = np.asarray(bandit.periods).tolist()
    return (
        implied if periods is None else implied | {"periods": periods, "period": math.lcm(*periods)}
    )
