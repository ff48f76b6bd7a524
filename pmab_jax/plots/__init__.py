"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from pmab_jax.plots.figures import legend as legend
from pmab_jax.plots.figures import new_figure as new_figure
from pmab_jax.plots.figures import plain_text as plain_text
from pmab_jax.plots.figures import save_figure as save_figure
from pmab_jax.plots.figures import slices as slices
from pmab_jax.plots.periods import folded_cycle, period_evidence, periodogram
from pmab_jax.plots.regret import regret_against_horizon, regret_curves
from pmab_jax.plots.sensitivity import heat_map, sobol_bars

__all__ = [
    "folded_cycle",
    "heat_map",
    "period_evidence",
    "periodogram",
    "regret_against_horizon",
    "regret_curves",
    "sobol_bars",
]
