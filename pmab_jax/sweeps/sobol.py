"""Variance-based sensitivity of regret or identification to the policy's parameters."""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.bandits import Bandit
from pmab_jax.core.checks import unknown_name, whole_number
from pmab_jax.core.pytree import all_fields
from pmab_jax.core.types import FilePath
from pmab_jax.protocols.policy import Policy
from pmab_jax.sweeps.description import describe_each
from pmab_jax.sweeps.executors import Executor
from pmab_jax.sweeps.grid import Point, check_point_count, expand
from pmab_jax.sweeps.points import Planner
from pmab_jax.sweeps.sobol_estimator import indices_and_intervals
from pmab_jax.sweeps.sweep import sweep

if TYPE_CHECKING:
    import xarray as xr

OUTPUTS = ("regret", "log_regret", "identified")
BLOCKS = 32  # of the base sample, each with runs of its own
SIZES = ("n", "horizon", "delay", "max_period", "window")  # whose every value compiles anew
SIZE_LEVELS = 8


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
    out: FilePath | None = None,
    executor: "Executor | None" = None,
    progress: bool | None = None,
    trust_callbacks: bool = False,
) -> "xr.Dataset":
    """Split the variance of the expected regret among parameters, as Sobol indices.

    It sweeps `samples * (parameters + 2)` points. The 95% intervals cover the choice of points, the
    noise of the runs, and the choice of a batch's instances. With few runs they can be wide.

    Args:
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of runs at each point; for a batch of instances, a multiple of its size. It
            is rounded up to an even number for each instance, since noise shows only in repeats.
        ranges: for each name that `sweep` knows, a tuple (low, high), a list of levels or a SciPy
            distribution. A range is uniform, or uniform in the logarithm when high is 100 times low
            or more. n, horizon, delay, max_period and window, whose values each compile anew, take
            at most eight whole numbers from a range or a distribution.
        samples: the size of the base sample, a power of 2. There may be at most 10^6 points.
            Default 128.
        output: "regret", "log_regret", or "identified" (all periods right). The logarithm is that
            of the expected regret. Default "regret".
        seed: the whole number that all runs' keys come from. Default 0.
        out: a folder in which to store finished runs, as for `sweep`. None stores nothing.
        executor: a Dask `Client` or a `concurrent.futures.Executor`. None uses this process.
        progress: whether to show a bar. None shows one in a terminal or a notebook.
        trust_callbacks: as for `sweep`. Default False.

    Returns:
        A Dataset with `first_order` and `total_order` along "parameter". Each has a `_low` and a
        `_high` for its interval. All are from 0 to 1, but an index is NaN if noise hides all the
        variance.

    Raises:
        ValueError: if an argument is out of range, the work would not fit in memory, the output
            does not vary, or a regret of 0 has no logarithm.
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
    check_point_count(samples * (len(ranges) + 2), f"use fewer than {samples:,} samples")
    names, random = list(ranges), np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    blocks, base = min(samples, BLOCKS), stats.qmc.Sobol(2 * len(names), rng=random).random(samples)
    # Rows go to the blocks in turn. Each block gets a stretch of the sequence, which is balanced.
    a, b = np.split(base[np.arange(samples).reshape(blocks, -1).T.ravel()], 2, axis=1)
    mixed = [np.where(np.arange(len(names)) == i, b, a) for i in range(len(names))]
    design = np.concatenate([a, b, *mixed])
    columns = [_values(n, ranges[n], unit, policy) for n, unit in zip(names, design.T, strict=True)]
    points = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    runs, grid = whole_number("runs", runs), expand(points)._replace(blocks=blocks)
    planner = Planner(bandit, policy, horizon, runs, "auto")
    planner.check_names(grid)
    bandits = [_checked_bandit(planner, point) for point in points]
    truths = [
        planner.true_periods(x, 'output="identified"') for x in bandits if output == "identified"
    ]
    instances = math.lcm(*(x.instances or 1 for x in bandits))
    runs += -runs % (2 * instances)

    run = functools.partial(sweep, bandit, policy, horizon, blocks * runs, grid, curves=False)
    data = run(
        seed=seed, out=out, executor=executor, progress=progress, trust_callbacks=trust_callbacks
    )
    values = _identified(data, truths) if truths else data.regret.values
    shape = (len(names) + 2, -1, blocks, 2, runs // (2 * instances), instances)
    halves = values.reshape(shape).mean(axis=4, dtype=np.float64)
    if (halves == halves[:1]).all():
        raise ValueError(f"No parameter changed the {output}: use wider ranges or more runs.")
    found = indices_and_intervals(halves, output == "log_regret")
    variables = {
        order + suffix: ("parameter", values[i])
        for i, order in enumerate(("first_order", "total_order"))
        for suffix, values in zip(("", "_low", "_high"), found, strict=True)
    }
    inputs = describe_each({name: _described(x) for name, x in ranges.items()}, strict=False)
    asked = {"output": output, "ranges": str(inputs), "samples": samples}
    return xr.Dataset(variables, {"parameter": names}, data.attrs | asked)


def _values(name: str, extent: object, unit: np.ndarray, policy: Policy) -> list[object]:
    if isinstance(extent, list) and extent:
        return [extent[i] for i in (unit * len(extent)).astype(int)]
    field = name.removeprefix("policy.")
    if field in all_fields(policy):  # a user's policy may have a real number of such a name
        declared = all_fields(policy)[field].metadata
        is_size = field.split(".")[-1] in SIZES and "static" in declared
        is_whole = is_size or ("domain" in declared and declared["domain"].whole)
    else:
        is_size = is_whole = field in SIZES
    middles = (np.floor(unit * SIZE_LEVELS) + 0.5) / SIZE_LEVELS  # of equally likely parts
    if hasattr(extent, "ppf") or hasattr(extent, "icdf"):
        values = _quantiles(name, extent, middles if is_size else unit)
        is_whole = is_whole or (values == values.round()).all()
        return (values.round().astype(int) if is_whole else values).tolist()
    pair = extent if isinstance(extent, tuple) else ()
    if len(pair) != 2 or np.array(pair).dtype.kind not in "iuf" or not pair[0] < pair[1]:
        raise ValueError(
            f"The range of {name} must be (low, high), a list or a distribution; got {extent!r}."
        )
    low, high = pair
    if is_whole:
        unit = middles if is_size and high - low >= SIZE_LEVELS else unit
        return np.floor(low + unit * (high - low + 1)).astype(int).tolist()
    is_wide = low > 0 and high >= 100 * low
    return (low * (high / low) ** unit if is_wide else low + unit * (high - low)).tolist()


def _quantiles(name: str, distribution: Any, shares: np.ndarray) -> np.ndarray:  # noqa: ANN401
    inverse = getattr(distribution, "ppf", None) or distribution.icdf
    with contextlib.suppress(TypeError, ValueError):
        values = np.asarray(inverse(shares.clip(2**-31)), float)  # a share of 0 is off the support
        if values.shape == shares.shape and np.isfinite(values).all():
            return values
    raise ValueError(
        f"The distribution of {name} must be of one number, with valid parameters, as in "
        "scipy.stats.lognorm(0.5)."
    )


def _described(extent: Any) -> object:  # noqa: ANN401
    if hasattr(extent, "dist"):
        return {"distribution": extent.dist.name, "arguments": extent.args, **extent.kwds}
    return str(extent) if hasattr(extent, "icdf") else extent


def _checked_bandit(planner: Planner, point: Point) -> Bandit:
    try:
        return planner.request_at(point).bandit
    except ValueError as error:
        raise ValueError(f"The ranges reach the invalid point {point}. {error}") from None


def _identified(data: "xr.Dataset", truths: list[np.ndarray]) -> np.ndarray:
    estimates = data.get("estimated_periods", data.periods).values
    pairs = ((x[:, : truth.shape[1]], truth) for x, truth in zip(estimates, truths, strict=True))
    return np.array([(x == np.resize(truth, x.shape)).all(axis=1) for x, truth in pairs])
