"""Grids of simulations, their storage, and sensitivity analysis."""
