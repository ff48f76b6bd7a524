"""Several named policies on one bandit and the same noise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.progress import Progress
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key
from pmab_jax.engine.dispatch import collect, play_batch
from pmab_jax.engine.metrics import MetricsLike
from pmab_jax.engine.request import prepare_policy
from pmab_jax.engine.result import Result
from pmab_jax.engine.simulate import as_result
from pmab_jax.protocols.bandit import standardised_bandit
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.results import check_metric_names
from pmab_jax.sweeps.summary import QUANTILES, statistics

if TYPE_CHECKING:
    import pandas as pd


def compare(
    key: Key,
    bandit: Bandit,
    policies: Mapping[str, Policy],
    horizon: int,
    runs: int,
    *,
    engine: str = "auto",
    delay: int = 0,
    metrics: MetricsLike | None = None,
) -> "pd.DataFrame":
    """Play several policies on the same noise, and tabulate their regrets.

    A policy that leaps shares only stage one's noise with the others, so pass `engine="step"` for
    the tightest pairs. Over a batch of instances, the intervals count the spread between them.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policies: a dictionary of policies by name.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        engine: "step", "leap" or "auto", as for `simulate`. Default "auto".
        delay: the steps by which rewards come late, as for `simulate`. Default 0.
        metrics: functions by name, as for `simulate`, or None. Each gets a column of its mean sum
            over a run, and one of its interval. An array gets a pair for each entry.

    Returns:
        A data frame with a row for each policy. It has the mean `regret`, the half-width `ci95` of
        its 95% interval, its quantiles from `q05` to `worst`, and the mean `reward`. For each
        policy NAME, `minus NAME` and `minus NAME ci95` are the row's regret less NAME's, paired run
        by run. Its `to_latex` sets the main columns for print, each mean with its interval.
        That, `to_csv` and `to_excel` keep names from being read as markup or formulas.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> policies = {"blind": pm.UCB(), "seasonal": pm.PhaseUCB((2, 3))}
        >>> pm.compare(key, bandit, policies, 1000, runs=8).regret.idxmin()
        'seasonal'
    """
    check_metric_names(metrics)
    options = {"engine": engine, "delay": delay, "metrics": metrics}
    return comparison_table(play_policies(key, bandit, policies, horizon, runs, None, **options))


def play_policies(
    key: Key,
    bandit: Bandit,
    policies: Mapping[str, Policy],
    horizon: int,
    runs: int,
    progress: Progress | None,
    **options: Any,
) -> dict[str, Result]:
    """All are checked, with `prepare_policy`'s options, before any is played."""
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError('policies must name each one, as in {"UCB": UCB(), "greedy": UCB(0)}.')
    horizon = whole_number("horizon", horizon, high=MAX_HORIZON)
    bandit = standardised_bandit(bandit, horizon)
    requests = [prepare_policy(bandit, x, horizon, runs, **options) for x in policies.values()]
    runs = requests[0].runs
    outcome = collect(as_key(key), requests, range(runs), play_batch, progress)
    return {
        name: as_result(request, jax.tree.map(lambda x, i=i: x[i * runs : (i + 1) * runs], outcome))
        for i, (name, request) in enumerate(zip(policies, requests, strict=True))
    }


def comparison_table(results: Mapping[str, Result]) -> "pd.DataFrame":
    import pandas as pd

    from pmab_jax.sweeps.summary_table import Summary

    regrets = np.array([result.regret for result in results.values()], np.float64)[:, None]
    first = next(iter(results.values()))
    instances = np.arange(regrets.shape[2]) % (first.instances or 1)
    columns = statistics(regrets, instances, QUANTILES | {"worst": 1.0})
    columns = {"regret": columns.pop("mean"), **columns}
    columns["reward"] = np.array([x.reward for x in results.values()], np.float64).mean(axis=1)
    samples = {}
    for name in first.metrics or {}:
        sums = np.array([cast(dict, x.metrics)[name][:, -1] for x in results.values()])[:, None]
        for entry in np.ndindex(sums.shape[3:]):
            samples[f"{name}{[*entry] or ''}"] = sums[..., *entry]
    samples |= {f"minus {name}": regrets - own for name, own in zip(results, regrets, strict=True)}
    for name, own in samples.items():
        columns[name], columns[f"{name} ci95"] = statistics(own, instances, {}).values()
    return Summary(columns, pd.Index(list(results), name="policy"))
