"""A small sweep that several tests, and their subprocesses, repeat."""

import pmab_jax as pm

BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.2, 0.55]], 0.2)
GRID = {"exploration": [0.5, 1, 2], "bandit.sigma": [0.1, 0.3]}


def run(grid=GRID, **options):
    return pm.sweep(BANDIT, pm.PhaseUCB((2, 3)), 200, 8, grid, **options)
