"""Reading stage one's n off a sweep's Dataset. The paper's default g and H follow from it."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.paper.parameters import default_n
from pmab_jax.sweeps.grid import Grid

if TYPE_CHECKING:
    import xarray as xr


def pulls_of(data: "xr.Dataset") -> int:
    """The n of a sweep, or of the part of it that was selected."""
    stated = json.loads(data.attrs["specification"])
    grid = Grid.of(stated.get("grid", {}), json.loads(data.attrs.get("labels", "{}")))

    def selected(name: str) -> list[Any]:
        kept = np.ravel(data[name]).tolist() if name in data.coords else []
        # With no attribute of labels, as in an older results.nc, numbers label themselves.
        found = [x for text, x in grid.labelled(name) if (text if grid.labels else x) in kept]
        return found or grid.values_of(name)

    policies = selected("policy") or [stated.get("policy", {})]
    n, *others = set(selected("n") or selected("policy.n") or [x.get("n") for x in policies])
    if others:
        raise ValueError("It is unclear which of this sweep's values of n is meant: pass n=.")
    if n := n or stated.get("n"):
        return int(n)
    # The axis of arms is as long as the sweep's widest bandit, and is padded with periods of 0.
    periods = data.get("estimated_periods", data.periods)
    return default_n(int(data.epochs.max()), int((periods > 0).sum("arm").max()) or 1)
