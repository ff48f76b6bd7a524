"""The built-in policies by their names on the command line and in stored files."""

import dataclasses
from collections.abc import Mapping

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.identity import UnidentifiableError, content, digest
from pmab_jax.core.importing import build, import_class
from pmab_jax.core.pytree import Node, Pytree, field_names, parts_of
from pmab_jax.core.types import Json
from pmab_jax.paper.peak_search import PeakSearch
from pmab_jax.paper.sequential_elimination import SequentialElimination
from pmab_jax.paper.tournament import Tournament
from pmab_jax.periods.phase_evidence import PhaseEvidence
from pmab_jax.policies.baselines.beta_thompson import BetaThompson
from pmab_jax.policies.baselines.discounted_ucb import DiscountedUCB
from pmab_jax.policies.baselines.epsilon_greedy import EpsilonGreedy
from pmab_jax.policies.baselines.exp3s import Exp3S
from pmab_jax.policies.baselines.explore_then_commit import ExploreThenCommit
from pmab_jax.policies.baselines.kl_ucb import KLUCB
from pmab_jax.policies.baselines.monitored_ucb import MonitoredUCB
from pmab_jax.policies.baselines.moss import MOSS
from pmab_jax.policies.baselines.periodic_exp4 import PeriodicExp4
from pmab_jax.policies.baselines.phase_softmax import PhaseSoftmax
from pmab_jax.policies.baselines.ramanujan_ucb import RamanujanUCB
from pmab_jax.policies.baselines.sliding_window_ucb import SlidingWindowUCB
from pmab_jax.policies.baselines.thompson import PhaseThompson, Thompson
from pmab_jax.policies.baselines.ucb import UCB, LcmUCB, PhaseUCB
from pmab_jax.policies.baselines.uniform import Uniform
from pmab_jax.policies.seasonal.harmonic_thompson import HarmonicThompson
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson
from pmab_jax.policies.staged import Staged
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols import PeriodEstimator
from pmab_jax.protocols.policy import Policy

LONGEST_LABEL = 200
POLICIES: dict[str, type[Policy]] = {
    "two-stage": TwoStage,
    "staged": Staged,
    "seasonal-thompson": SeasonalThompson,
    "harmonic-thompson": HarmonicThompson,
    "sequential-elimination": SequentialElimination,
    "phase-ucb": PhaseUCB,
    "phase-thompson": PhaseThompson,
    "phase-softmax": PhaseSoftmax,
    "lcm-ucb": LcmUCB,
    "ucb": UCB,
    "thompson": Thompson,
    "beta-thompson": BetaThompson,
    "moss": MOSS,
    "kl-ucb": KLUCB,
    "epsilon-greedy": EpsilonGreedy,
    "explore-then-commit": ExploreThenCommit,
    "sliding-window-ucb": SlidingWindowUCB,
    "discounted-ucb": DiscountedUCB,
    "exp3s": Exp3S,
    "periodic-exp4": PeriodicExp4,
    "ramanujan-ucb": RamanujanUCB,
    "monitored-ucb": MonitoredUCB,
    "uniform": Uniform,
}
ESTIMATORS: dict[str, type[PeriodEstimator]] = {
    "peak-search": PeakSearch,
    "phase-evidence": PhaseEvidence,
}
PLAYERS: dict[str, type[Policy]] = {"tournament": Tournament} | {
    name: cls for name, cls in POLICIES.items() if name.startswith(("phase-", "beta-"))
}
PARTS: dict[str, tuple[type[Pytree], Mapping[str, type[Pytree]]]] = {
    "estimator": (PeriodEstimator, ESTIMATORS),
    "player": (Policy, PLAYERS),
}
_NAMES: dict[type, str] = {
    cls: name for name, cls in (*POLICIES.items(), *ESTIMATORS.items(), *PLAYERS.items())
}


def policy_class(name: object) -> type[Policy]:
    """The class called `name`, whatever its case and hyphens, or a user's own as "module:Class"."""
    return _class_called(name, "policy", Policy, POLICIES)


def _class_called(
    name: object, kind: str, base: type[Node], known: Mapping[str, type[Node]]
) -> type[Node]:
    if ":" in str(name):
        return import_class(str(name), base)
    wanted = str(name).lower().replace("-", "").replace("_", "")
    for spelling, cls in known.items():
        if wanted == spelling.replace("-", ""):
            return cls
    raise unknown_name(kind, name, known)


def build_policy(name: object, arguments: Mapping[str, object]) -> Policy:
    """The parts of a `Staged` are given as `build_part` takes them."""
    cls = policy_class(name)
    if issubclass(cls, Staged):
        parts = {k: build_part(k, arguments[k]) for k in PARTS if k in arguments}
        arguments = {**arguments, **parts}
    return build(cls, str(name), arguments)


def build_part(role: str, given: object) -> Pytree:
    """An "estimator" or a "player", from its name or from a mapping of "name" and its fields."""
    if isinstance(given, Pytree):
        return given
    arguments = dict(given) if isinstance(given, Mapping) else {"name": given}
    if (name := arguments.pop("name", None)) is None:
        raise ValueError(f"The {role} needs a name: one of {', '.join(PARTS[role][1])}.")
    return build(_class_called(name, role, *PARTS[role]), str(name), arguments)


def names_only_built_ins(name: str, arguments: Mapping[str, Json]) -> bool:
    """Whether a stored policy can be built again. What a file names is never imported."""
    parts = {k: arguments.get(k) for k in PARTS if name == "staged"}
    return name in POLICIES and all(
        isinstance(x, dict) and x.get("name") in PARTS[k][1] for k, x in parts.items()
    )


def is_built_in(node: Pytree) -> bool:
    return type(node) in _NAMES and all(map(is_built_in, parts_of(node).values()))


def policy_name(node: Pytree) -> str:
    """The catalogue's name for a policy or an estimator, or the class's own for a user's."""
    return _NAMES.get(type(node), type(node).__qualname__)


def given_arguments(node: Pytree) -> dict[str, Json]:
    """The fields' contents. A built-in class's defaults are left out, so that it can gain fields.

    A user's are not, since their defaults may be edited.
    """
    parts = parts_of(node)
    given = {
        name: named_arguments(parts[name]) if name in parts else content(getattr(node, name))
        for name in field_names(node)
    }
    if type(node) not in _NAMES:
        return given
    fields = (f for f in dataclasses.fields(node) if f.default is not dataclasses.MISSING)
    defaults = {field.name: content(field.default) for field in fields}
    return {name: value for name, value in given.items() if (name, value) not in defaults.items()}


def named_arguments(node: Pytree) -> dict[str, Json]:
    fields = {"name." if k == "name" else k: v for k, v in given_arguments(node).items()}
    return {"name": policy_name(node), **fields}


def policy_label(policy: Pytree) -> str:
    arguments = [
        f"{field.name}={label(value)}"
        for field in dataclasses.fields(policy)
        if label(value := getattr(policy, field.name)) != label(field.default)
    ]
    return f"{policy_name(policy)}({', '.join(arguments)})" if arguments else policy_name(policy)


def label(value: object) -> str:
    """Short text for a value. Where it must leave something out, a digest tells values apart."""
    if isinstance(value, Policy | PeriodEstimator):
        return policy_label(value)
    name = getattr(value, "__qualname__", type(value).__name__)
    if callable(value) and "<" not in name and hasattr(value, "__qualname__"):
        return name
    try:
        described = content(value)
    except UnidentifiableError:
        return name
    is_short = len(str(described)) <= LONGEST_LABEL and not callable(value)
    return str(described) if is_short else f"{name} {digest(described)[:8]}"
