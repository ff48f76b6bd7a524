"""What policies for rewards in a known range share."""

from typing import Any

from jax import Array

from pmab_jax.core.checks import is_traced


def check_range(low: Any, high: Any) -> None:
    if not is_traced((low, high)) and not high > low:
        raise ValueError(f"high must be above low; got low={low!r} and high={high!r}.")


def to_unit(reward: Array, low: Any, high: Any) -> Array:
    return (reward - low) / (high - low)
