"""What a class promises. No other module looks at a class's hierarchy.

A promise is an attribute or a method, and is about some other methods. It says nothing of a
subclass's or a patch's versions of those, so there it lapses until it is made again.
"""

import functools

from pmab_jax.core.code import is_own

_ANY_OVERRIDE = ()  # but of `index`, which is elementwise whoever writes it
_STEP = ("init", "select", "update")
_STAGES = ("periods_from", "second_stage", "stepped_player", "longest_period")
_ABOUT = {
    # Bandits
    "repeats_every": ("mean", "means_at"),
    "noise_sums_exactly": ("draw",),
    "_has_built_in_noise": ("draw",),
    "_has_built_in_means": ("mean", "means_at"),
    # Policies
    "broadcasts_over_runs": _ANY_OVERRIDE,
    "broadcasts_over_parameters": _ANY_OVERRIDE,
    "accepts_traced_horizon": ("init", "is_valid", "with_defaults"),
    "untried_arms": ("select", "preferences", "probabilities"),
    "preferences": ("select",),
    "_ignores_skips": ("skip",),
    "_observes_by_update": ("observe",),
    "_draws_by_its_chances": ("select",),
    "_plays_in_parts": ("select", "preferences", "update"),
    "_follows_its_stages": _STEP,
    "_reports_its_periods": ("report", "estimated_periods"),
    "_cannot_bear_a_delay": ("cell_of",),
    "_stages": ("schedule", "reported_periods", *_STAGES),
    "_shares_estimates": ("schedule", "reported_periods"),
    "stepped_player": (*_STEP, "estimated_periods"),
    "_has_no_defaults": ("with_defaults",),
    "second_stage": ("schedule",),
    # Estimators
    "_first_stage": ("period", "periods", "longest_period"),
    "periods": ("period",),
}


def declares(node: object, promise: str) -> bool:
    """Whether the nearest class that has either the promise or what it is about makes it."""
    classes = getattr(node, "_single", type(node)).__mro__  # a batch has its instances' promises
    for place, cls in enumerate(classes):
        members, about = vars(cls), _ABOUT[promise] or _methods_of(classes[place + 1 :])
        changed = [members[name] for name in members.keys() & about]
        if promise in members:
            is_patched = cls.__module__.startswith("pmab_jax.") and any(map(is_own, changed))
            return bool(members[promise]) and not is_patched
        if changed:
            break
    return False


@functools.lru_cache(maxsize=256)
def _methods_of(classes: tuple[type, ...]) -> set[str]:
    members = [pair for cls in classes for pair in vars(cls).items()]
    methods = {name for name, x in members if hasattr(x, "__get__") and not name.startswith("__")}
    return methods - {"index"}
