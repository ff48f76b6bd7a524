"""Variance-based sensitivity of regret or identification to the policy's parameters."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.bandits import Bandit, PeriodicBandit
from pmab_jax.core.checks import unknown_name, whole_number
from pmab_jax.core.pytree import domains
from pmab_jax.policies.base import Policy
from pmab_jax.sweeps.grid import check_sweep_keys, describe, expand, request_at
from pmab_jax.sweeps.sweep import sweep

if TYPE_CHECKING:
    import xarray as xr

OUTPUTS = ("regret", "log_regret", "identified")


def sobol_indices(
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    ranges: Mapping[str, Any],
    *,
    samples: int = 128,
    output: str = "regret",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """First-order and total Sobol indices, with 95% bootstrap intervals.

    It sweeps `samples * (parameters + 2)` points. The intervals cover the choice of points; every
    point has the same `runs` draws of noise.

    Args:
        ranges: for each name that `sweep` knows, a tuple (low, high) or a list of levels. A range
            is uniform, or uniform in the logarithm when high is 100 times low or more. For n, each
            level of which compiles anew, a range stands for four levels.
        samples: a power of 2.
        output: "regret", "log_regret", or "identified" (all periods right), averaged over runs.

    Returns:
        `first_order` and `total_order` along "parameter", each with `_low` and `_high`.
    """
    import xarray as xr
    from scipy import stats

    samples = whole_number("samples", samples, low=8)
    if samples & (samples - 1):
        raise ValueError(f"samples must be a power of 2, such as 128; got {samples}.")
    if output not in OUTPUTS:
        raise unknown_name("output", output, OUTPUTS)
    if not isinstance(ranges, Mapping) or len(ranges) < 2:
        raise ValueError('ranges needs two or more parameters, as in {"H": (1, 3), "g": (8, 24)}.')
    names, random = list(ranges), np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    a, b = np.split(stats.qmc.Sobol(2 * len(names), rng=random).random(samples), 2, axis=1)
    mixed = [np.where(np.arange(len(names)) == i, b, a) for i in range(len(names))]
    design = np.concatenate([a, b, *mixed])
    columns = [_values(n, ranges[n], unit, policy) for n, unit in zip(names, design.T, strict=True)]
    points = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    check_sweep_keys(policy, expand(points))
    if output == "identified" and not isinstance(bandit, PeriodicBandit):
        raise ValueError("Only a PeriodicBandit has true periods to identify.")
    for point in points:
        _check_point(bandit, policy, horizon, runs, point)

    options: dict[str, Any] = {"seed": seed, "out": out, "executor": executor, "progress": progress}
    data = sweep(bandit, policy, horizon, runs, points, **options)
    results = _output(data, bandit, output).reshape(len(names) + 2, samples)
    if np.ptp(results) == 0:
        raise ValueError(f"The {output} is the same at every point: widen the ranges.")

    def indices(rows: np.ndarray) -> np.ndarray:
        drawn = results[:, None, rows]
        evaluations = {"f_A": drawn[0], "f_B": drawn[1], "f_AB": drawn[2:]}
        with np.errstate(divide="ignore", invalid="ignore"):
            found = stats.sobol_indices(func=evaluations, n=samples)
        return np.stack([found.first_order, found.total_order])

    everything = np.arange(samples)
    interval = stats.bootstrap(
        (everything,), indices, n_resamples=999, method="percentile", vectorized=False, rng=random
    ).confidence_interval
    variables = {
        order + suffix: ("parameter", values[i])
        for i, order in enumerate(("first_order", "total_order"))
        for suffix, values in (
            ("", indices(everything)),
            ("_low", interval.low),
            ("_high", interval.high),
        )
    }
    attributes = {
        **data.attrs,
        "output": output,
        "ranges": str(describe(ranges)),
        "samples": samples,
    }
    return xr.Dataset(variables, {"parameter": names}, attributes)


def _values(name: str, extent: Any, unit: np.ndarray, policy: Policy) -> list[Any]:
    if isinstance(extent, list) and extent:
        return [extent[i] for i in (unit * len(extent)).astype(int)]
    is_pair = isinstance(extent, tuple) and len(extent) == 2
    if not is_pair or np.array(extent).dtype.kind not in "iuf" or not extent[0] < extent[1]:
        raise ValueError(f"The range of {name} must be (low, high) or a list; got {extent!r}.")
    low, high = extent
    if name in ("n", "horizon", "max_period", "window"):
        return _values(name, np.linspace(low, high, 4).round().astype(int).tolist(), unit, policy)
    if name in domains(policy) and domains(policy)[name].whole:
        return np.floor(low + unit * (high - low + 1)).astype(int).tolist()
    is_wide = low > 0 and high >= 100 * low
    return (low * (high / low) ** unit if is_wide else low + unit * (high - low)).tolist()


def _check_point(bandit: Bandit, policy: Policy, horizon: int, runs: int, point: Any) -> None:
    try:
        request_at(bandit, policy, horizon, runs, "auto", point)
    except ValueError as error:
        raise ValueError(f"The ranges reach the invalid point {point}. {error}") from None


def _output(data: "xr.Dataset", bandit: Any, output: str) -> np.ndarray:
    if output != "identified":
        regret = data.regret.values.mean(axis=1, dtype=np.float64)
        return np.log(regret + 1e-9) if output == "log_regret" else regret
    truth = np.resize(np.asarray(bandit.minimal_periods()), data.periods.shape[1:])
    return (data.periods.values == truth[None]).all(axis=2).mean(axis=1)
