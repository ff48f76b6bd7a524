"""Tuning a policy's parameters with optax: a search for a few numbers, and training for many."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import whole_number
from pmab_jax.core.intervals import Estimate
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.pytree import domains, value_of, with_fields
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import FilePath, Key, Optimizer
from pmab_jax.engine.request import Request
from pmab_jax.gradients.coordinates import Coordinates
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.loss import ObjectiveLike
from pmab_jax.gradients.parameters import (
    Parameter,
    leaves_of,
    made_real,
    named_parameters,
    numeric_leaves,
    with_leaves,
)
from pmab_jax.gradients.search import search
from pmab_jax.gradients.training import train
from pmab_jax.protocols.policy import Policy, standardised

MOST_SEARCHED = 8  # numbers
FRESH_BATCHES = 16


class Tuning(NamedTuple):
    """The outcome of `tune`. The regrets, or the objective's means, are measured on fresh seeds.

    Attributes:
        policy: the tuned policy.
        path: by name, each value that the search passed through; after training, only the first and
            last.
        before: the starting policy's regret, an `Estimate`.
        after: the tuned policy's.
        gain: their difference, paired by noise.
    """

    policy: Policy
    # Each parameter's start, best scout, steps and end; after training, only its start and end.
    path: dict[str, np.ndarray]
    before: Estimate
    after: Estimate
    gain: Estimate  # before less after, paired by noise


def tune(
    key: Key,
    bandit: Bandit | Callable[[Key], Bandit],
    policy: Policy,
    horizon: int,
    parameters: Sequence[str] = ("H",),
    *,
    objective: ObjectiveLike = None,
    optimizer: Optimizer | None = None,
    steps: int = 20,
    runs: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    trust_callbacks: bool = False,
) -> Tuning:
    """Choose a policy's fields so as to minimise its expected regret, or another objective.

    Up to 8 numbers are searched for, and more are trained by gradient descent.

    Args:
        key: a key from `jax.random.key`.
        bandit: an instance, a batch, or a function from a key to a batch. A function is called for
            fresh instances at each step, and must work under `jit`.
        policy: the policy to start from.
        horizon: T, the number of steps, up to 2 x 10^9.
        parameters: the names of the fields. A field may hold any pytree, such as a network's
            weights. Default ("H",).
        objective: a function from one run's `Result` to a number, whose mean is minimised in place
            of the regret's, as for `expected_regret`. None means the regret.
        optimizer: an optax optimizer with no line search, or None for Adam. Its loss is the regret
            over the first regret. A search gives it the parameters in their natural scales.
        steps: the number of the optimizer's steps. Default 20.
        runs: in one batch of simulations; 8 by default for a policy that leaps, otherwise 64. Of
            a larger batch of instances, a search takes some at a time, and training takes them all.
        progress: whether to show a bar. None shows one in a terminal or a notebook.
        checkpoint: a file to save to every few seconds, from which the same call resumes. With it,
            even a few numbers are trained. The file of another call is refused.
        trust_callbacks: your word that code behind a `pure_callback` is as it was when the
            checkpoint was saved. Without it, such a checkpoint is not resumed. Default False.

    Returns:
        A `Tuning`, with the tuned `policy` and its `gain` on fresh seeds.

    Raises:
        ValueError: if a field cannot be tuned, the optimizer is not supported, or the checkpoint is
            another call's.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> start = pm.PhaseUCB((2, 3), exploration=50.0)
        >>> found = pm.tune(key, bandit, start, 1000, ("exploration",), steps=3, runs=8)
        >>> bool(found.after.value < found.before.value)
        True
    """
    steps, key = whole_number("steps", steps, low=0), jax.random.split(as_key(key))[0]
    family = Family(key, bandit, policy, horizon, runs, objective)
    start, chosen = _start(family.request(0), policy, parameters)
    given = {k.place: leaves_of(start)[k.place] for k in chosen}
    is_search = checkpoint is None and sum(map(np.size, given.values())) <= MOST_SEARCHED
    space = Coordinates.of(key, start, chosen, are_weights=not is_search)
    with progress_bar("tuning", steps + 2, progress) as advance:
        if is_search:
            points = search(family, space, optimizer, steps, advance)
        else:
            points = train(family, space, optimizer, steps, checkpoint, trust_callbacks, advance)
        policies = start.policy, space.policy(points[-1])
        before, after = family.measure(policies, FRESH_BATCHES, in_part=False).T
        advance(1)
    visited = [given, *map(space.leaves, points[1:])]
    path = {
        k.name: np.array([x[k.place] for x in visited], np.int32 if k.is_whole else None)
        for k in chosen
    }
    last = {k.place: x[-1] if (x := path[k.name]).ndim > 1 else x[-1].item() for k in chosen}
    # Where a field was not tuned, the user's own value stays.
    own = {name: x for name in domains(policy) if (x := value_of(policy, name)) is not None}
    tuned = with_leaves(start.with_policy(start.policy.replace(**own)), last).policy
    return Tuning(tuned, path, *map(Estimate.of, (before, after, before - after)))


def _start(
    request: Request, policy: Policy, parameters: Sequence[str]
) -> tuple[Request, list[Parameter]]:
    """The request with defaults filled in for the fields to be tuned, and their parameters."""
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise ValueError("parameters is empty: name at least one to tune.")
    sigma = host_floats(np.mean(request.bandit.told_sigma()))
    settled = policy.with_defaults(with_fields(request.plan.sizes_only, sigma=sigma))
    for name in set(names) & domains(policy).keys():
        if value_of(settled, name) is None:
            raise ValueError(f"{name} is None, so there is nothing to start from: set it.")

    def chosen_in(request: Request) -> list[Parameter]:
        return named_parameters([k for k in numeric_leaves(request) if not k.is_bandits], names)

    fields = {k.field for k in chosen_in(request.with_policy(standardised(settled)))}
    filled = policy.replace(**{name: value_of(settled, name) for name in fields})
    start = request.with_policy(standardised(filled))
    return made_real(start, chosen_in(start)), chosen_in(start)
