"""Every function, class and method that the reference describes."""

import functools
import inspect

import pmab_jax as pm

MODULES = {
    "": pm,
    **{f"{x}.": getattr(pm, x) for x in ("families", "plots", "protocols", "theory")},
}
EXPORTS = {
    prefix + name: getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
    and not (prefix and name in pm.__all__ and getattr(pm, name) is getattr(module, name))
}


def returned_classes():
    """What the exported functions return, by the names that the reference lists."""
    from pmab_jax.core.intervals import Estimate
    from pmab_jax.engine.metrics import PlayedStep
    from pmab_jax.files.tables import Table
    from pmab_jax.gradients.adversary import WorstCase
    from pmab_jax.gradients.objective import RegretGradient
    from pmab_jax.gradients.tuning import Tuning
    from pmab_jax.live.agent import Beliefs
    from pmab_jax.logs.advice import Advice
    from pmab_jax.logs.log import Log
    from pmab_jax.paper.assumptions import Assumptions
    from pmab_jax.paper.bounds import StageOneConstants
    from pmab_jax.periods.detect import PeriodDetection
    from pmab_jax.periods.period_estimate import PeriodEstimate
    from pmab_jax.rollout import Pulls
    from pmab_jax.sweeps.exact_curve import RegretOverH

    return (
        *(Advice, Assumptions, Beliefs, Estimate, Log, PeriodDetection, PeriodEstimate),
        PlayedStep,
        *(Pulls, RegretGradient, RegretOverH, StageOneConstants, Table, Tuning, WorstCase),
    )


def methods(cls):
    """Those of the class and its bases. An override is described where it is first defined."""
    for base in (x for x in cls.__mro__ if x.__module__.startswith("pmab_jax")):
        later = cls.__mro__[cls.__mro__.index(base) + 1 :]
        for name, member in vars(base).items():
            if name.startswith(("_", "tree_")) or any(name in vars(x) for x in later):
                continue
            if isinstance(member, functools.cached_property):
                yield member.func
            elif isinstance(member, property):
                yield member.fget
            elif inspect.isfunction(member := getattr(member, "__func__", member)):
                yield member


def everything():
    found = [*EXPORTS.values(), *returned_classes()]
    found += [method for x in found if inspect.isclass(x) for method in methods(x)]
    return list(dict.fromkeys(found))


def parameters(thing):
    if getattr(thing, "_is_protocol", False):
        return []
    return [
        x for x in inspect.signature(thing).parameters.values() if x.name not in ("self", "cls")
    ]
