"""The numbers of a simulation that gradients are taken in: their names, places and scales."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from pmab_jax.core.arrays import floats, host_floats
from pmab_jax.core.checks import LEVEL, NON_NEGATIVE, REAL, Domain, unknown_name
from pmab_jax.core.pytree import (
    Pytree,
    all_fields,
    domains,
    is_real,
    parts_of,
    value_of,
    with_leaves_at,
)
from pmab_jax.core.types import Number, Values
from pmab_jax.engine.request import Request
from pmab_jax.gradients.scales import Scale
from pmab_jax.protocols.bandit import Bandit, has_sigma_by_arm, sampled_means, sampled_steps

WHOLE = Domain("a whole number", whole=True)


class Parameter(NamedTuple):
    """One leaf of (bandit, policy). Without a `domain`, its scale has to be found by trial."""

    name: str
    place: int
    field: str  # with "bandit." before it for a bandit's
    domain: Domain | None

    @property
    def is_bandits(self) -> bool:
        return self.field.startswith("bandit.")

    @property
    def is_whole(self) -> bool:
        return self.domain is not None and self.domain.whole

    @property
    def may_move_means(self) -> bool:
        """Smoothly, that is."""
        return self.is_bandits and self.field != "bandit.sigma" and not self.is_whole


def leaves_of(request: Request) -> list[Values]:
    return list(request.flat[0])


def own_shape(request: Request, parameter: Parameter) -> tuple[int, ...]:
    """That of its leaf in one instance."""
    return np.shape(leaves_of(request)[parameter.place])[request.by_run[parameter.place] :]


def with_leaves(request: Request, changed: Mapping[int, Number]) -> Request:
    bandit, policy = with_leaves_at(request.nodes, changed)
    # Keeping an unchanged bandit's identity lets its stage one be shared.
    is_same = all(place >= len(jax.tree.leaves(bandit)) for place in changed)
    return dataclasses.replace(request, bandit=request.bandit if is_same else bandit, policy=policy)


def numeric_leaves(request: Request) -> Iterator[Parameter]:
    """Every leaf that holds real or whole numbers, the policy's first."""
    of_bandit = len(jax.tree.leaves(request.bandit))
    for node, prefix, first in ((request.policy, "", of_bandit), (request.bandit, "bandit.", 0)):
        for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(node), first):
            field = ".".join(x.name for x in path[: 1 + (path[0].name in parts_of(node))])
            if is_real(leaf) or jnp.issubdtype(jnp.result_type(leaf), jnp.signedinteger):
                name = prefix + jax.tree_util.keystr(path).lstrip(".")
                yield Parameter(name, place, prefix + field, _domain(node, field, leaf))


def all_parameters(request: Request) -> list[Parameter]:
    """Without the bandit's fields that have no gradient, such as the lengths of its cycles."""
    fixed = [f"bandit.{k}" for k, x in request.bandit._natural_units(1, 1.0).items() if x is None]
    return [k for k in numeric_leaves(request) if k.field not in fixed]


def usual_parameters(request: Request) -> list[Parameter]:
    """Those that hold real numbers or are declared to. A table of real rewards is data."""
    leaves, is_data = leaves_of(request), request.bandit.noise_kind() == "none"

    def is_usual(parameter: Parameter) -> bool:
        owner = request.bandit if parameter.is_bandits else request.policy
        stated = all_fields(owner)[parameter.field.removeprefix("bandit.")].type
        return is_real(leaves[parameter.place]) or stated in (float, "float")

    usual = filter(is_usual, all_parameters(request))
    return [k for k in usual if not (is_data and k.name == "bandit.rewards")]


def named_parameters(known: Sequence[Parameter], names: str | Sequence[str]) -> list[Parameter]:
    """A field's name stands for all its leaves, or for all its real ones if it has any."""
    chosen: dict[str, Parameter] = {}
    for name in [names] if isinstance(names, str) else names:
        found = [k for k in known if k.name == name or k.name.startswith((f"{name}.", f"{name}["))]
        if not found or name == "bandit":
            raise unknown_name("real parameter", name, [k.field for k in known])
        real = [parameter for parameter in found if parameter.domain is not WHOLE]
        chosen |= {parameter.name: parameter for parameter in real or found}
    return list(chosen.values())


def made_real(request: Request, parameters: Sequence[Parameter]) -> Request:
    """With float32 in place of an integer that stands for a real number, as in `eta=1`."""
    leaves = leaves_of(request)
    loose = [k.place for k in parameters if k.domain is not WHOLE and not is_real(leaves[k.place])]
    return with_leaves(request, {place: host_floats(leaves[place]) for place in loose})


def known_scale(request: Request, parameter: Parameter, level: Values) -> Scale | None:
    """`level` is from `level_unit`. None if the scale has to be found by trial."""
    if parameter.is_bandits:
        units = request.bandit._natural_units(request.plan.horizon, level)
        if (unit := units.get(parameter.field.removeprefix("bandit."))) is not None:
            return Scale(LEVEL, unit)
    if parameter.domain is None:
        return None
    unit, limits = level.min(), request.policy._reward_range()
    if parameter.domain is LEVEL and limits:
        unit = jnp.minimum(unit, limits[1] - limits[0])
    if parameter.field.rpartition(".")[2] == "sigma":  # one of 0 is left in the rewards' units
        return Scale(parameter.domain, 10 * unit)
    return Scale(parameter.domain, unit if parameter.domain is LEVEL else 1.0)


def level_unit(bandit: Bandit, horizon: int) -> Array:
    """For each instance, the change in a mean that matters: sigma, or a hundredth of their spread.

    It does not depend on the means' level, since choices do not.
    """
    return _level_unit(bandit, sampled_means(bandit, sampled_steps(horizon)[::7]))


@jax.jit
def _level_unit(bandit: Bandit, means: Array) -> Array:
    sigma = floats(bandit.sigma).min(axis=-1) if has_sigma_by_arm(bandit) else floats(bandit.sigma)
    unit = jnp.maximum(sigma, 0.01 * jnp.ptp(means, axis=(-2, -1)))
    return jnp.where(unit > 0, unit, 0.01)


def _domain(node: Pytree, field: str, leaf: PyTree) -> Domain | None:
    if field == "sigma" and isinstance(node, Bandit):
        return NON_NEGATIVE
    declared = domains(node).get(field)
    if declared is not None:
        return None if declared[1:] == REAL[1:] and declared is not LEVEL else declared
    stated = all_fields(node)[field].type
    is_inner = (
        value_of(node, field) is not leaf and np.ndim(leaf) == 0 and stated not in (list, tuple)
    )
    is_whole = not is_real(leaf) and (stated in (int, "int") or is_inner)
    return WHOLE if is_whole else None
