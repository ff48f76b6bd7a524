"""Means, intervals and quantiles over a sweep's runs, taken a piece at a time."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.intervals import mean_and_margin
from pmab_jax.core.types import FilePath
from pmab_jax.sweeps.storage.opening import read_sweep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
Columns = dict[str, np.ndarray]
MOST_VALUES = 2**22  # in one piece, unless a single point has more


def summarize(
    data: "xr.Dataset | FilePath",
    metric: str | None = None,
    *,
    by: str | None = None,
    over: str | None = None,
) -> "pd.DataFrame":
    """Tabulate each point's mean, 95% interval and quantiles over its finished runs.

    Over a batch, the intervals count the spread between instances. A stored sweep is read four
    million values at a time, so it need not fit in memory.

    Args:
        data: a Dataset from `sweep` or `identification_sweep`, a part of one, or a sweep's folder.
        metric: any variable along "run". One with checkpoints is taken at the last. None means
            "regret" or "identified", whichever the sweep has.
        by: a coordinate along "run", such as "true_sigma", to give each of its values a row.
        over: a dimension to average over, such as "bandit", whose entries are a random sample. They
            share their noise, so the interval counts both their spread and that of the runs.

    Returns:
        A data frame with a row for each point, indexed by its labels. It has the mean under the
        metric's name, the half-width `ci95` of its interval, the quantiles `q05`, `q25`, `median`,
        `q75` and `q95`, the `worst` regret or else the `max`, and the number of `runs`. One run
        gives no interval. Its `to_latex` sets it for print, as that of `compare` does.

    Raises:
        ValueError: if a name is not the sweep's, or the folder holds no sweep.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> sigma = [[0.1], [0.3]] * 4
        >>> family = pm.families.sinusoids(jax.random.key(0), (2, 3), sigma, instances=8)
        >>> data = pm.sweep(family, pm.UCB(), 1000, 16, {"exploration": [1, 2]})
        >>> pm.summarize(data, by="true_sigma").index.tolist()
        [(1, 0.1), (1, 0.3), (2, 0.1), (2, 0.3)]
    """
    import pandas as pd

    from pmab_jax.sweeps.summary_table import Summary

    data = read_sweep(Path(data), 0) if isinstance(data, str | os.PathLike) else data
    data, metric = with_metric(data, metric)
    dims = [str(dim) for dim in data[metric].dims if dim != "run"]
    if over is not None and over not in dims:
        raise unknown_name("dimension to average over", over, dims)
    choices = [str(k) for k, x in data.coords.items() if "run" in x.dims and over not in x.dims]
    if by is not None and by not in choices:
        raise unknown_name('coordinate along "run"', by, choices)

    dims = [dim for dim in dims if dim != over]
    shares = QUANTILES | {"worst" if metric in ("regret", "curve") else "max": 1.0}
    columns = tabulate(data, metric, dims, shares, by, over)
    positions = np.unravel_index(columns.pop("point"), [data.sizes[dim] for dim in dims] or [1])
    levels = [
        pd.Index(data[name].values[position], name=name)
        for dim, position in zip(dims, positions, strict=False)
        for name in _labels_along(data, dim)
    ]
    levels += [pd.Index(columns.pop("label"), name=by)] if by else []
    table = Summary(columns).rename(columns={"mean": metric})
    table.attrs["metric"] = metric
    return table.set_index(levels) if levels else table


def with_metric(data: "xr.Dataset", name: str | None) -> tuple["xr.Dataset", str]:
    """The sweep at its last checkpoint, and the checked name of a variable along "run"."""
    if not hasattr(data, "data_vars") or "run" not in data.dims or 0 in data.sizes.values():
        raise ValueError('Give a Dataset from sweep, with its dimension "run" and no empty one.')
    name = name or ("identified" if "identified" in data and "regret" not in data else "regret")
    if name not in (known := [str(k) for k, x in data.items() if "run" in x.dims]):
        raise unknown_name("variable", name, known)
    return data.isel(checkpoint=-1, missing_dims="ignore", drop=True), name


def tabulate(
    data: "xr.Dataset",
    metric: str,
    dims: list[str],
    shares: Mapping[str, float],
    by: str | None = None,
    over: str | None = None,
) -> Columns:
    """`statistics` of the finished runs, for each `point` along `dims` and each `label` of `by`."""
    axes, runs, first, groups = [over, "run"] if over else ["run"], data.run.values, 0, []
    of_label = ["run", *(x for x in data[by].dims if x not in data[metric].dims)] if by else ["run"]
    for piece in _pieces(data, dims, data[metric].size):
        counts, labels = _by_point(piece, "instances", dims), _by_point(piece, by, dims, *of_label)
        shape = len(counts), -1, len(runs)
        samples, done = (
            _by_point(piece, x, dims, *axes).reshape(shape) for x in (metric, "finished")
        )
        # Points whose runs fall into the same groups are taken together.
        alike, done = defaultdict(list), (done == 1).all(axis=1)
        for point, count in enumerate(np.nan_to_num(counts, nan=1).tolist()):
            alike[count, done[point].tobytes(), by and labels[point].tobytes()].append(point)
        for (count, *_), points in alike.items():
            own = samples[points]
            for label, chosen in _runs_by_label(labels[points[0]]):
                chosen = chosen[done[points[0], chosen]]
                some = own[..., chosen] if chosen.size else np.nan * own[..., :1]
                group = statistics(some, runs[chosen] % count, shares)
                group |= {
                    "runs": (~np.isnan(some)).sum(axis=(1, 2)),
                    "point": np.add(first, points),
                }
                groups.append(group | {"label": np.full(len(points), label)} if by else group)
        first += len(counts)
    order = np.argsort(np.concatenate([group["point"] for group in groups]), kind="stable")
    return {name: np.concatenate([group[name] for group in groups])[order] for name in groups[0]}


def statistics(samples: np.ndarray, instances: np.ndarray, shares: Mapping[str, float]) -> Columns:
    """For each row of [rows, entries, runs] samples: the mean, its margin and named quantiles.

    Runs of one instance resemble each other, so each instance counts once. Entries share the noise
    of a run, which their spread therefore does not show: the margins of the two are combined.
    """
    units = samples = np.asarray(samples, np.float64)
    order = np.argsort(instances, kind="stable")
    _, starts, counts = np.unique(instances[order], return_index=True, return_counts=True)
    if 1 < len(starts) < len(instances):
        units = np.add.reduceat(samples[..., order], starts, axis=2) / counts
    mean, margin = mean_and_margin(units.mean(axis=1).T)
    if units.shape[1] > 1:
        margin = np.hypot(margin, mean_and_margin(units.mean(axis=2).T)[1])
    quantiles = np.quantile(samples.reshape(len(samples), -1), list(shares.values()), axis=1)
    return {"mean": mean, "ci95": margin, **dict(zip(shares, quantiles, strict=True))}


def _pieces(data: "xr.Dataset", dims: list[str], size: int) -> Iterator["xr.Dataset"]:
    """Of `size` values in all. It is cut along `dims`, in row-major order."""
    if size <= MOST_VALUES or not dims:
        yield data
        return
    dim, each = dims[0], size // data.sizes[dims[0]]
    for start in range(0, data.sizes[dim], step := max(1, MOST_VALUES // each)):
        yield from _pieces(data.isel({dim: slice(start, start + step)}), dims[1:], each * step)


def _by_point(
    piece: "xr.Dataset", name: str | None, dims: list[str], *axes: Hashable
) -> np.ndarray:
    """[points, *axes] values, or ones if there is no such variable.

    A variable that a user derived may lack dimensions that `finished` and `instances` have.
    """
    import xarray as xr

    found, kept = piece.variables.get(name, xr.Variable((), True)), (*dims, *axes)
    found = found.max(others) if (others := set(found.dims) - set(kept)) else found
    spread = found.set_dims({dim: piece.sizes[dim] for dim in kept})
    return spread.values.reshape(-1, *spread.shape[len(dims) :])


def _runs_by_label(labels: np.ndarray) -> Iterator[tuple[object, np.ndarray]]:
    """In rising order. A label of several numbers, as the periods are, becomes text."""
    found, which = np.unique(labels, return_inverse=True, axis=0 if labels.ndim > 1 else None)
    order, ends = np.argsort(which.ravel(), kind="stable"), np.bincount(which.ravel()).cumsum()
    texts = found if found.ndim == 1 else [", ".join(map(str, row[row > 0])) for row in found]
    return zip(texts, np.split(order, ends[:-1]), strict=True)


def _labels_along(data: "xr.Dataset", dim: str) -> list[Hashable]:
    """Listed points go by their settings, if they have any."""
    settings = [name for name, x in data.coords.items() if x.dims == (dim,) and name != dim]
    return settings if dim == "point" and settings else [dim]
