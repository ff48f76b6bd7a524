"""Tuning a policy's parameters with optax: a search for a few numbers, and training for many."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import host_floats
from pmab_jax.core.checks import whole_number
from pmab_jax.core.intervals import Estimate, independent
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.pytree import domains, value_of
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import FilePath, Key, Optimizer
from pmab_jax.engine.dispatch import regrets_of
from pmab_jax.engine.request import Request
from pmab_jax.gradients.coordinates import Coordinates
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.parameters import (
    Parameter,
    all_parameters,
    leaves_of,
    made_real,
    named_parameters,
    with_leaves,
)
from pmab_jax.gradients.search import Trials, search
from pmab_jax.gradients.training import train
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem

MOST_SEARCHED = 8  # numbers
FRESH_BATCHES = 16


class Tuning(NamedTuple):
    """The outcome of `tune`. The regrets are measured on fresh seeds.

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
    optimizer: Optimizer | None = None,
    steps: int = 20,
    runs: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    trust_callbacks: bool = False,
) -> Tuning:
    """Choose a policy's fields so as to minimise its expected regret.

    Up to 8 numbers are searched for, and more are trained by gradient descent.

    Args:
        key: a key from `jax.random.key`.
        bandit: an instance, a batch, or a function from a key to a batch. A function is called for
            fresh instances at each step, and must work under `jit`.
        policy: the policy to start from.
        horizon: T, the number of steps, up to 2 x 10^9.
        parameters: the names of the fields. A field may hold any pytree, such as a network's
            weights. Default ("H",).
        optimizer: any optax optimizer, or None for Adam. A search gives it the logarithm of the
            regret, in the parameters' natural scales. Training gives it the regret over the first
            regret.
        steps: the number of the optimizer's steps. Default 20.
        runs: in one batch of simulations; 8 by default for a policy that leaps, otherwise 64. With
            a batch of instances, a search takes them in turn, and training takes them all.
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
    steps = whole_number("steps", steps, low=0)
    search_key, fresh_key = jax.random.split(as_key(key))
    family = Family(search_key, bandit, policy, horizon)
    runs = (
        (8 if family.first.plan.loop == "schedule" else 64)
        if runs is None
        else whole_number("runs", runs)
    )
    start, chosen = _start(
        dataclasses.replace(family.first, runs=family.whole_batches(runs)), policy, parameters
    )
    leaves = leaves_of(start)
    with progress_bar("tuning", steps + 3, progress) as advance:
        if checkpoint is None and sum(np.size(leaves[k.place]) for k in chosen) <= MOST_SEARCHED:
            space = Coordinates.of(search_key, start, chosen)
            points = search(Trials(search_key, space, family, runs), optimizer, steps, advance)
            visited = [{k.place: x for k, x in space.values(point).items()} for point in points]
        else:
            if whole := [
                parameter.name
                for parameter in chosen
                if parameter.domain and parameter.domain.whole
            ]:
                raise ValueError(f"{whole[0]} is whole, so it cannot be trained: tune it apart.")
            saving = checkpoint, trust_callbacks
            trained = train(search_key, family, start, chosen, optimizer, steps, *saving, advance)
            visited = [dict(enumerate(leaves)), dict(trained)]
            advance(2)
        tuned = with_leaves(
            dataclasses.replace(start, policy=_settled(policy, start)), visited[-1]
        ).policy
        before, after = _judge(fresh_key, family, [start.policy, standardised(tuned)], runs)
        advance(1)
    path = {
        parameter.name: np.array([values[parameter.place] for values in visited])
        for parameter in chosen
    }
    return Tuning(tuned, path, *map(Estimate.of, (before, after, before - after)))


def _start(
    request: Request, policy: Policy, parameters: Sequence[str]
) -> tuple[Request, list[Parameter]]:
    """The request with defaults filled in for the fields to be tuned, and their parameters."""
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise ValueError("parameters is empty: name at least one to tune.")
    sigma = host_floats(np.mean(request.bandit.told_sigma()))
    settled = policy.with_defaults(Problem(request.plan.arms, request.plan.horizon, sigma))
    for name in set(names) & domains(policy).keys():
        if value_of(settled, name) is None:
            raise ValueError(f"{name} is None, so there is nothing to start from: set it.")

    def chosen_in(request: Request) -> list[Parameter]:
        return named_parameters(
            [parameter for parameter in all_parameters(request) if not parameter.is_bandits], names
        )

    fields = {
        parameter.field for parameter in chosen_in(request.with_policy(standardised(settled)))
    }
    filled = policy.replace(**{name: value_of(settled, name) for name in fields})
    start = request.with_policy(standardised(filled))
    return made_real(start, chosen_in(start)), chosen_in(start)


def _settled(policy: Policy, start: Request) -> Policy:
    """The start, with the user's own values wherever they gave one."""
    given = {name: value_of(policy, name) for name in domains(policy)}
    return start.policy.replace(**{name: x for name, x in given.items() if x is not None})


def _judge(key: Key, family: Family, policies: list[Policy], runs: int) -> list[np.ndarray]:
    """Each policy's regrets on noise that tuning never met, as independent samples."""
    count = family.whole_batches(FRESH_BATCHES * runs)
    each = family.whole_batches(runs) if family.is_fresh else count
    parts = []
    for first in range(0, count, each):
        base = family.request(2**31 - 1 - first)
        requests = [base.with_policy(policy) for policy in policies]
        regrets = regrets_of(key, requests, range(first, first + each)).T
        is_lone = family.is_fresh and (base.bandit.instances or 1) == 1
        parts.append(
            regrets.mean(axis=0)[None] if is_lone else independent(regrets, base.bandit.instances)
        )
    return list(np.concatenate(parts).T)
