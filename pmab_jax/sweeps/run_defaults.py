"""The policies that `pmab run` compares, its built-in instance, and its advice."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from pmab_jax import theory
from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.core.checks import unknown_name
from pmab_jax.core.importing import for_field
from pmab_jax.core.pytree import all_fields, field_names
from pmab_jax.engine.result import Result
from pmab_jax.paper import parameters
from pmab_jax.policies import catalogue
from pmab_jax.policies.seasonal.harmonic_thompson import HarmonicThompson
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson
from pmab_jax.policies.staged import Staged
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols.bandit import Bandit, promised_periods
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.problem import Problem

DEFAULT_POLICIES = ("two-stage", "seasonal-thompson", "ucb")
FILE_POLICIES = (*DEFAULT_POLICIES, "harmonic-thompson")
DEFAULT_PARTS = {"estimator": "phase-evidence", "player": "phase-ucb"}
DEMO_CYCLES = ([0.88, 0.12], [0.1, 0.85, 0.1], [0.9, 0.4, 0.05, 0.55])
DEMO_SIGMA = 0.03
DEMO_HORIZON = 20_000
DEMO_RUNS = 1000
DEMO_MAX_PERIOD = 6
# TwoStage and Staged are there to find the periods, so they are not handed them.
_IMPLIED = {
    TwoStage: (),
    Staged: (),
    SeasonalThompson: ("max_period",),
    HarmonicThompson: ("seasons",),
}
_NEEDS = {
    **dict.fromkeys(("period", "periods"), "the periods: add --periods, such as 24"),
    "max_period": "the largest period: add --max-period, such as 24",
    "window": "its window: add --set window=200, say",
}


def demo_bandit() -> PeriodicBandit:
    return PeriodicBandit.from_means(DEMO_CYCLES, DEMO_SIGMA)


def build_policies(
    names: Sequence[str],
    flags: Mapping[str, object],
    fields: Mapping[str, object],
    implied: Mapping[str, object],
) -> dict[str, Policy]:
    """Each named policy, with those of the settings that it has a field for.

    `flags` come from options of their own and `fields` from --set. `implied` follow from the
    bandit, and serve a built-in policy that cannot do without them, or for which they are mere
    defaults.
    """
    policies, used = {}, set[str]()
    for name in names:
        cls = catalogue.policy_class(name)
        offered = {
            k: v for k, v in implied.items() if k in _IMPLIED.get(cls, ("periods", "low", "high"))
        }
        offered |= {k: v for k, v in flags.items() if v is not None}
        if isinstance(periods := offered.get("periods"), Sequence):
            offered["period"] = math.lcm(*periods)
        offered |= fields
        if issubclass(cls, Staged):
            offered = {**DEFAULT_PARTS, **offered}
        arguments = {k: v for k, v in offered.items() if k in field_names(cls)}
        for field in _NEEDS.keys() & (set(field_names(cls)) - arguments.keys()):
            is_needed = cls.__dataclass_fields__[field].default is dataclasses.MISSING
            if is_needed or (field == "periods" and getattr(cls, "_needs_periods", False)):
                raise ValueError(f"{name} must be told {_NEEDS[field]}.")
        policy = catalogue.build_policy(name, arguments)
        # --H and --g are the estimator's.
        meanings = {k: f"estimator.{k}" if k in ("H", "g") else k for k in offered}
        inner = {k: x for k, x in meanings.items() if "." in x and x in all_fields(policy)}
        changes = {x: for_field(policy, x, offered[k]) for k, x in inner.items()}
        is_ours = cls in catalogue.POLICIES.values()
        policies[catalogue.policy_name(policy) if is_ours else name] = policy.replace(**changes)
        used |= {*arguments, *inner, *["periods"] * ("period" in arguments)}
    for idle in [
        k for k in ("n", "g", "H", "periods") if flags.get(k) is not None and k not in used
    ]:
        raise ValueError(f"--{idle} applies to none of these policies: add --policy two-stage.")
    for idle in [k for k in DEFAULT_PARTS if flags.get(k) is not None and k not in used]:
        raise ValueError(f"--{idle} applies to none of these policies: add --policy staged.")
    for idle in fields.keys() - used:
        known = (name for policy in policies.values() for name in all_fields(policy))
        raise unknown_name("field for --set", idle, dict.fromkeys(known))
    return policies


def implied_settings(bandit: Bandit, horizon: int, longest: int | None) -> dict[str, object]:
    """What follows from the bandit itself. `longest` is the largest period worth looking for."""
    implied: dict[str, object] = {} if longest is None else {"max_period": longest}
    if (periods := promised_periods(bandit)) is not None:
        return implied | {"periods": np.asarray(periods).tolist()}
    low, high = bandit._mean_range(horizon) or (0, 1)
    return implied | {"low": low, "high": high if high > low else low + 1}


def usual_periods(result: Result) -> list[int]:
    """Each arm's most common estimate."""
    return [Counter(arm).most_common(1)[0][0] for arm in np.asarray(result.periods).T.tolist()]


def best_fixed_reward(bandit: PeriodicBandit | ReplayBandit, horizon: int) -> float:
    """The expected total of the best single arm."""
    if isinstance(bandit, ReplayBandit):
        return float(np.asarray(bandit.rewards)[:horizon].sum(axis=0, dtype=np.float64).max())
    cycles = [
        np.asarray(row[:p], np.float64) for row, p in zip(bandit.means, bandit.periods, strict=True)
    ]
    return max(horizon // len(c) * c.sum() + c[: horizon % len(c)].sum() for c in cycles)


def reach_warning(policy: TwoStage, bandit: Bandit, horizon: int, period: int | None) -> str | None:
    """What to tell a user whose TwoStage may not see `period`, or a season of unknown length."""
    if policy.periods is not None:
        return None
    problem = Problem(bandit.arms, horizon, bandit.sigma)
    n = policy.opening_pulls(problem)
    g = int(policy.g or parameters.default_g(n))
    longest = policy.max_period or parameters.longest_period(n, g)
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
    most = horizon // bandit.arms
    if period is None:
        text += f"cannot see a period longer than {longest}."
    else:
        enough = theory.horizon_for_period(period, bandit.arms)
        pulls = math.isqrt(enough // bandit.arms)
        text += (
            f"cannot see a period as long as {period}; the longest they can see is {longest}. "
            f"The defaults would need {enough:,} steps"
        )
        text += f", or --n {pulls}." if pulls <= most else "."
    return text + (
        f" What changes that: a larger --n (pulls of each arm in stage one; at most {most:,} "
        f"here), "
        "a smaller --g (the width excluded around a peak), --max-period (the largest period "
        "considered), and a lower --H (the threshold). This project's own policies need none of "
        "these."
    )
