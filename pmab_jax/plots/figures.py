"""Making, labelling and saving figures."""

import io
import warnings
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pmab_jax.core.types import FilePath
from pmab_jax.files.atomic import write_atomically
from pmab_jax.files.text import printable
from pmab_jax.plots.fonts import add_fallback_fonts

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

Labelled = TypeVar("Labelled", "xr.Dataset", "xr.DataArray")

DOTS_AN_INCH = 110


def new_figure(rows: int = 1, columns: int = 1) -> tuple["Figure", np.ndarray]:
    """A figure that needs no screen, and its [rows, columns] axes."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((1 + 5.4 * columns, 0.6 + 4 * rows), DOTS_AN_INCH, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False)


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def save_figure(figure: "Figure", path: FilePath) -> None:
    content = io.BytesIO()
    add_fallback_fonts(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `add_fallback_fonts` has said so
        kind = Path(path).suffix.lstrip(".").lower() or "png"
        figure.savefig(content, format=kind, dpi=DOTS_AN_INCH)
    write_atomically(path, content.getvalue())


def plain_text(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def slices(data: Labelled, keep: Collection[Hashable]) -> dict[str, Labelled]:
    """The parts of an xarray object along every dimension that is not kept, by label."""
    dims = [dim for dim in data.dims if dim not in keep]
    parts = {}
    for index in np.ndindex(*(data.sizes[dim] for dim in dims)):
        part = data.isel(dict(zip(dims, index, strict=True)))
        values = [(dim, part[dim].item()) for dim in dims]
        words = (
            v if dim == "policy" else f"{dim}={v:.4g}" if isinstance(v, float) else f"{dim}={v}"
            for dim, v in values
        )
        parts[", ".join(words)] = part
    return parts


def legend(
    ax: "Axes",
    handles: "Sequence[Artist | Container] | None" = None,
    labels: Sequence[str] | None = None,
) -> None:
    """Below the axes, where it covers no data."""
    from matplotlib.transforms import offset_copy

    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-34, units="points")
    columns = max(1, min(4, 72 // (8 + max(map(len, labels), default=0))))
    ax.legend(
        handles,
        labels,
        ncols=columns,
        fontsize="small",
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
    )
    add_fallback_fonts(ax)
