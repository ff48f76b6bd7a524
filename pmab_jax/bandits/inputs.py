"""Checking a bandit, and putting its numbers in the form that the engine computes with."""

import jax
import numpy as np

from pmab_jax.bandits.base import Bandit, promised_periods
from pmab_jax.core.arrays import as_input, host_floats
from pmab_jax.core.checks import COUNT
from pmab_jax.core.pytree import check_leaves, domains, field_names, with_fields


def check_is_bandit(bandit: object) -> None:
    if not isinstance(bandit, Bandit):
        hint = (
            f"write {bandit.__name__}(...)"
            if isinstance(bandit, type)
            else "use PeriodicBandit.from_means, ReplayBandit.from_array or a subclass of Bandit"
        )
        raise ValueError(f"bandit must be a Bandit; got {type(bandit).__name__}: {hint}.")


def standardised_bandit(bandit: Bandit, horizon: int) -> Bandit:
    """The bandit with 32-bit numbers, once it is known to be playable for `horizon` steps."""
    check_is_bandit(bandit)
    for name in set(field_names(bandit)) & (set(dir(Bandit)) - {"arms"}):
        raise ValueError(f"The field {name} hides Bandit.{name}: give it another name.")
    check_leaves(bandit)
    reals = {name: getattr(bandit, name) for name in ("sigma", *domains(bandit))}
    reals = {name: host_floats(value) for name, value in reals.items() if value is not None}
    try:
        bandit.check(horizon)
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    ready = jax.tree.map(as_input, with_fields(bandit, **reals))
    vars(ready)["arms"] = bandit.arms  # as cached_property would, after tracing `mean` again
    periods = promised_periods(bandit)
    COUNT.check("What repeats_every gives", periods)
    if np.ndim(periods) and np.shape(periods)[-1] != bandit.arms:
        raise ValueError("repeats_every must give one period, or one for each arm.")
    return ready
