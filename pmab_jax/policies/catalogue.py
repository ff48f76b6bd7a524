"""The built-in policies by their names on the command line and in stored files."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmab_jax.core.checks import unknown_name
from pmab_jax.policies.base import Policy
from pmab_jax.policies.baselines.discounted_ucb import DiscountedUCB
from pmab_jax.policies.baselines.epsilon_greedy import EpsilonGreedy
from pmab_jax.policies.baselines.exp3s import Exp3S
from pmab_jax.policies.baselines.explore_then_commit import ExploreThenCommit
from pmab_jax.policies.baselines.kl_ucb import KLUCB
from pmab_jax.policies.baselines.moss import MOSS
from pmab_jax.policies.baselines.phase_softmax import PhaseSoftmax
from pmab_jax.policies.baselines.sliding_window_ucb import SlidingWindowUCB
from pmab_jax.policies.baselines.thompson import PhaseThompson, Thompson
from pmab_jax.policies.baselines.ucb import UCB, LcmUCB, PhaseUCB
from pmab_jax.policies.baselines.uniform import Uniform
from pmab_jax.policies.paper.sequential_elimination import SequentialElimination
from pmab_jax.policies.paper.two_stage import TwoStage
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson

POLICIES: dict[str, type[Policy]] = {
    "two-stage": TwoStage,
    "seasonal-thompson": SeasonalThompson,
    "sequential-elimination": SequentialElimination,
    "phase-ucb": PhaseUCB,
    "phase-thompson": PhaseThompson,
    "phase-softmax": PhaseSoftmax,
    "lcm-ucb": LcmUCB,
    "ucb": UCB,
    "thompson": Thompson,
    "moss": MOSS,
    "kl-ucb": KLUCB,
    "epsilon-greedy": EpsilonGreedy,
    "explore-then-commit": ExploreThenCommit,
    "sliding-window-ucb": SlidingWindowUCB,
    "discounted-ucb": DiscountedUCB,
    "exp3s": Exp3S,
    "uniform": Uniform,
}


def policy_class(name: Any) -> type[Policy]:
    """The class called `name`; case and hyphens do not matter."""
    wanted = str(name).lower().replace("-", "").replace("_", "")
    for known, cls in POLICIES.items():
        if wanted == known.replace("-", ""):
            return cls
    raise unknown_name("policy", name, POLICIES)


def field_names(policy: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(policy)]


def build_policy(name: Any, arguments: Mapping[str, Any]) -> Policy:
    cls = policy_class(name)
    for argument in arguments:
        if argument not in field_names(cls):
            raise unknown_name(f"parameter of {name}", argument, field_names(cls))
    for field in dataclasses.fields(cls):
        if field.default is dataclasses.MISSING and field.name not in arguments:
            raise ValueError(f"The policy {name} must be told its {field.name}.")
    return cls(**arguments)


def policy_name(policy: Policy) -> str:
    """The catalogue's name, or the class's own for a user's policy."""
    names = (name for name, cls in POLICIES.items() if cls is type(policy))
    return next(names, type(policy).__qualname__)


def given_arguments(policy: Policy) -> dict[str, Any]:
    """The fields that differ from their defaults, as plain Python values.

    Leaving defaults out keeps stored descriptions valid when a policy gains a field.
    """
    plain = {name: plain_value(getattr(policy, name)) for name in field_names(policy)}
    defaults = {field.name: plain_value(field.default) for field in dataclasses.fields(policy)}
    return {name: value for name, value in plain.items() if value != defaults[name]}


def policy_label(policy: Policy) -> str:
    arguments = ", ".join(f"{name}={value}" for name, value in given_arguments(policy).items())
    return f"{policy_name(policy)}({arguments})" if arguments else policy_name(policy)


def plain_value(value: Any) -> Any:
    if isinstance(value, Policy):
        return policy_label(value)
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return plain_value(np.asarray(value).tolist()) if hasattr(value, "dtype") else value
