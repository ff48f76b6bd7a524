"""How results depend on a policy's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.core.checks import interval, unknown_name
from pmab_jax.paper import parameters
from pmab_jax.plots.figures import axes_or_new, legend, plain_text, slices
from pmab_jax.plots.fonts import add_fallback_fonts
from pmab_jax.sweeps.opening_pulls import pulls_of
from pmab_jax.sweeps.summary import tabulate, with_metric

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

MOST_PANELS = 24
SHARES = ("identified", "missed", "spurious")


def heat_map(
    data: "xr.Dataset",
    variable: str | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
    *,
    n: int | None = None,
    x: str | None = None,
    y: str | None = None,
    quantile: float | None = None,
) -> "Axes":
    """Draw a sweep's mean, or a quantile, over two dimensions of its grid.

    Any other dimensions make panels, on one colour scale. Invalid points are grey. Over
    H and g, a star marks the paper's default.

    Args:
        data: a Dataset from `sweep` or `identification_sweep`.
        variable: the variable to show, at its last checkpoint if it has any. None means "regret" or
            "identified", whichever the sweep has.
        ax: the Matplotlib axes to draw on, or a list with one for each panel. None makes a new
            figure, of at most 24 panels.
        n: the n that sets the paper's default. None reads it from the sweep.
        x: the dimension that runs across. None means H, or else the grid's first.
        y: the dimension that runs up. None means g, or else the grid's next.
        quantile: a share from 0 to 1, such as 0.95, for that quantile of the runs. None shows their
            mean.

    Returns:
        The axes; with panels, those of the first.

    Raises:
        ValueError: if the sweep lacks the two dimensions, the panels do not fit, or its n is
            unclear and not given.
    """
    if quantile is not None:
        interval(0, 1, True, False).check("quantile", quantile)
    data, variable = with_metric(with_plain_names(data), variable)
    dims = [str(dim) for dim in data[variable].dims if dim != "run"]
    x, y = ({"estimator.H": "H", "estimator.g": "g"}.get(name or "", name) for name in (x, y))
    for name in {x, y} - {None, *dims}:
        raise unknown_name("dimension", name, dims)
    if len(dims) < 2 or x == y is not None:
        raise ValueError(f"A heat map needs two different dimensions of a grid; this has {dims}.")
    usual = ["H", "g"] if {"H", "g"} <= set(dims) else []
    preferred = usual + sorted(dims, key=lambda dim: data.sizes[dim] == 1)
    spare = [dim for dim in dict.fromkeys(preferred) if dim not in (x, y)]
    x, y = x or spare.pop(0), y or spare.pop(0)
    count, axes = math.prod(data.sizes[dim] for dim in spare), list(np.ravel(np.array(ax, object)))
    if count > MOST_PANELS if ax is None else count != len(axes):
        raise ValueError(
            f"Beside {x} and {y}, the dimensions {spare} make {count:,} panels. Select with "
            f".sel(), or give an ax for each; with none, the most is {MOST_PANELS}."
        )
    panels = slices(data, keep=set(data.dims) - set(spare))
    axes = _new_panels(count) if ax is None else axes
    draw_maps(panels, axes, x, y, variable, quantile, n)
    return axes[0]


def draw_maps(
    panels: "Mapping[str, xr.Dataset]",
    axes: "Sequence[Axes]",
    x: str,
    y: str,
    variable: str,
    quantile: float | None = None,
    n: int | None = None,
) -> None:
    """One for each panel, under its title, with one colour bar for all."""
    from matplotlib.colors import LogNorm, Normalize

    has_star, shares = {x, y} == {"H", "g"}, {} if quantile is None else {"quantile": quantile}
    maps = [tabulate(part, variable, [y, x], shares) for part in panels.values()]
    values = np.ma.masked_invalid([one["quantile" if shares else "mean"] for one in maps])
    low, high = (values.min(), values.max()) if values.count() else (0, 1)
    norm = (LogNorm if variable not in SHARES and 0 < 5 * low < high else Normalize)(low, high)
    colours = "viridis_r" if variable == "regret" else "viridis"
    for ax, (title, part), table in zip(axes, panels.items(), values, strict=True):
        columns, across = _cells(ax, "x", part[x].values, has_star)
        rows, up = _cells(ax, "y", part[y].values, has_star)
        table = table.reshape(part.sizes[y], -1)[np.ix_(rows, columns)]
        mesh = ax.pcolormesh(across, up, table, cmap=colours, norm=norm)
        ax.set(facecolor="0.8", xlabel=plain_text(x), ylabel=plain_text(y))
        if len(panels) > 1:
            ax.set_title(plain_text(title), fontsize="medium")
        if has_star:
            pulls = n or pulls_of(part)
            default = {"H": parameters.default_H(pulls), "g": parameters.default_g(pulls)}
            ax.plot(default[x], default[y], "r*", ms=14, mec="white", label="paper's default")
    what = "share" if variable in SHARES else "mean"
    what = what if quantile is None else f"{100 * quantile:g}% quantile of"
    ax.figure.colorbar(mesh, ax=list(axes), label=plain_text(f"{what} {variable}"))
    if has_star:
        legend(ax)
    add_fallback_fonts(ax.figure)


def _new_panels(count: int) -> "list[Axes]":
    from matplotlib import pyplot

    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (1 + 3.4 * columns, 0.4 + 3 * rows) if count > 1 else None
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, 1 + number) for number in range(count)]


def with_plain_names(data: "xr.Dataset") -> "xr.Dataset":
    """With "H" and "g" for those of a `Staged`'s estimator."""
    return data.rename({f"estimator.{x}": x for x in "Hg" if f"estimator.{x}" in data.coords})


def _cells(
    ax: "Axes", axis: str, labels: np.ndarray, has_star: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the cells, and where they meet. Labels that are not all numbers get ticks.

    A value of None is the paper's default, which is left to the star if there is one.
    """
    numbers = [i for i, label in enumerate(labels.tolist()) if isinstance(label, int | float)]
    if len(numbers) == len(labels) or (has_star and numbers):
        centres, order = np.unique(labels[numbers].astype(float), return_index=True)
        return np.take(numbers, order), _edges(ax, axis, centres)
    texts = [plain_text(label) for label in labels]
    is_crowded = axis == "x" and sum(map(len, texts)) > 30
    slant = {"rotation": 30, "ha": "right"} if is_crowded else {}
    getattr(ax, f"{axis}axis").set_ticks(range(len(texts)), texts, **slant)
    return np.arange(len(texts)), np.arange(len(texts) + 1) - 0.5


def _edges(ax: "Axes", axis: str, centres: np.ndarray) -> np.ndarray:
    """Where the cells meet. The axis becomes logarithmic if the values are spaced so."""
    from matplotlib import ticker

    def unevenness(values: np.ndarray) -> float:
        return float(np.diff(values).std() / np.diff(values).mean())

    if len(centres) == 1:
        return centres + np.array([-0.1, 0.1]) * (abs(centres) if centres.any() else 1)
    is_log = centres.min() > 0 and unevenness(np.log(centres)) < unevenness(centres) - 0.02
    positions = np.log(centres) if is_log else centres
    ends = 2 * positions[[0, -1]] - positions[[1, -2]]
    padded = np.concatenate([ends[:1], positions, ends[1:]])
    if is_log:
        ax.set(**{f"{axis}scale": "log"})
        ticks = getattr(ax, f"{axis}axis")
        ticks.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if np.ptp(positions) < 7 else (1,))
        )
        ticks.set_major_formatter(ticker.FormatStrFormatter("%g"))
        ticks.set_minor_formatter(ticker.NullFormatter())
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if is_log else middles


def sobol_bars(data: "xr.Dataset", ax: "Axes | None" = None) -> "Axes":
    """Draw Sobol indices with their intervals.

    Args:
        data: a Dataset from `sobol_indices`.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    positions = np.arange(data.sizes["parameter"])
    for shift, order in ((-0.2, "first_order"), (0.2, "total_order")):
        ax.bar(positions + shift, data[order], 0.4, label=order.replace("_", " "))
        ax.vlines(positions + shift, data[f"{order}_low"], data[f"{order}_high"], color="black")
    ax.set_xticks(positions, [plain_text(name) for name in data.parameter.values])
    ax.set_ylabel(f"share of the variance of {data.attrs['output'].replace('_', ' ')}")
    legend(ax)
    return ax
