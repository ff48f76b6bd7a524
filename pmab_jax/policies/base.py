"""The protocol that every policy follows."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import floats, host_floats, ints, running_sum
from pmab_jax.core.pytree import Pytree, domains, static, with_fields
from pmab_jax.core.streams import uniforms


class Problem(Pytree):
    """What a policy is told before it plays: K, T and the bandit's sigma."""

    arms: int = static()
    horizon: int = static()
    sigma: Array = dataclasses.field()

    def noise(self, assumed: Any) -> Array:
        """A policy's own sigma, or the bandit's when that is None."""
        return floats(self.sigma if assumed is None else assumed)


class Policy(Pytree):
    """A policy for one instance: a subclass defines pure `init`, `select` and `update`.

    Subclasses are frozen dataclasses and pytrees. Steps count from 0.
    """

    # A class that sets this itself (it is not inherited) promises that `select` and `update` also
    # accept a last axis of runs on the state, key, arm and reward. CPUs vectorise that layout.
    broadcasts_over_runs: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check_parameters()

    def init(self, problem: Problem) -> Any:
        """The state before the first step: any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem).")

    def select(self, state: Any, t: Array, key: Array) -> Array:
        """The arm to pull at step t."""
        raise NotImplementedError(f"{type(self).__name__} must define select(state, t, key).")

    def update(self, state: Any, t: Array, arm: Array, reward: Array) -> Any:
        """The state after `arm` paid `reward` at step t."""
        raise NotImplementedError(
            f"{type(self).__name__} must define update(state, t, arm, reward)."
        )

    def estimated_periods(self, state: Any) -> Array | None:
        """[K] periods that the policy believes in; None when it ignores seasons."""
        return None

    def skip(self, state: Any, t: int, steps: int) -> Any:
        """The state after `steps` steps from t with no pull. Raise a ValueError to refuse."""
        return state

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if the policy is known to be unable to play this problem."""
        self._check_parameters()
        for name in domains(self):
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{name} must be one number; use jax.vmap or sweep for several.")

    def is_valid(self, problem: Problem) -> Array:
        """`check` for traced values, which cannot raise: an invalid policy's results are NaN."""
        valid = jnp.asarray(True)
        for name, domain in domains(self).items():
            if getattr(self, name) is not None:
                valid &= domain.contains(floats(getattr(self, name)))
        return valid

    def with_defaults(self, problem: Problem) -> "Policy":
        """An equivalent policy whose parameters that were None have their values."""
        if "sigma" in domains(self) and vars(self)["sigma"] is None:
            return with_fields(self, sigma=problem.sigma)
        return self

    def _check_parameters(self) -> None:
        for name, domain in domains(self).items():
            value = getattr(self, name)
            if value is None and self.__dataclass_fields__[name].default is not None:
                raise ValueError(f"{name} must be {domain.description}; got None.")
            domain.check(name, value)

    def _set(self, name: str, value: Any) -> None:
        """Normalise a field of this frozen class, in `__post_init__` only."""
        object.__setattr__(self, name, value)


class SampledPolicy(Policy):
    """A policy that draws its arm from known probabilities, so score gradients apply to it."""

    def probabilities(self, state: Any, t: Array) -> Array:
        """[K] chances of each arm."""
        raise NotImplementedError(f"{type(self).__name__} must define probabilities(state, t).")

    def select(self, state: Any, t: Array, key: Array) -> Array:
        cumulative = running_sum(self.probabilities(state, t))
        return ints((cumulative < uniforms(key, 1) * cumulative[-1:]).sum(axis=0))


def standardised(policy: Policy) -> Policy:
    """The policy with float32 parameters, so that 2, 2.0 and an array share one compilation."""
    if not isinstance(policy, Policy):
        is_class = isinstance(policy, type)
        hint = f"write {policy.__name__}(...)" if is_class else "subclass pmab_jax.Policy"
        raise ValueError(f"policy must be a Policy instance, not {policy!r}: {hint}.")
    given = {name: getattr(policy, name) for name in domains(policy)}
    return with_fields(policy, **{k: host_floats(v) for k, v in given.items() if v is not None})


def check_period_count(periods: tuple[int, ...] | None, problem: Problem) -> None:
    if periods is not None and len(periods) != problem.arms:
        raise ValueError(
            f"periods lists {len(periods)} arms but the bandit has {problem.arms}: give one each."
        )
