"""Reductions over a few rows, one row at a time, which is cheapest for a single run."""

import functools

import jax.numpy as jnp
from jax import Array

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core.arrays import FEW_ROWS


def chained_sum(values: Array) -> Array:
    return ordered_sum(values) if len(values) > FEW_ROWS else functools.reduce(jnp.add, values)


def chained_max(values: Array) -> Array:
    return values.max(axis=0) if len(values) > FEW_ROWS else functools.reduce(jnp.maximum, values)
