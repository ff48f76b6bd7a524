"""Which rewards float32 can simulate to within 1%. A near tie among larger gaps does no harm."""

from collections.abc import Iterator

import numpy as np

from pmab_jax.core.checks import Constraint, array_module
from pmab_jax.core.types import Number, Values

SMALLEST, LARGEST = 1e-15, 1e18  # of the rewards' scale, whose square must fit too
TOLERANCE = 0.01
_ROUNDING = 2.0**-24  # relative, and at most
_DRAW_ERRORS = {"bernoulli": 2.0**-24, "poisson": 2.0**-22}  # in a mean, from 23-bit draws
_SUBTRACT = "subtract a constant from all the means, which changes no regret"


def precision_constraints(
    top: Values, gap: Values, sigma: Values, noise: str, steps: Number
) -> Iterator[Constraint]:
    """For each instance's largest absolute mean, largest gap between arms, and largest sigma.

    A policy tells means apart down to that gap, or to what the noise allows in so many steps.
    """
    xp, draw_error = array_module(top, gap, sigma), _DRAW_ERRORS.get(noise, 0.0)
    spread = xp.sqrt(top) if draw_error else sigma * float(noise != "none")
    scale, needed = xp.maximum(gap, spread), xp.maximum(gap, spread / steps**0.5)
    yield (
        (gap == 0) | ((scale >= SMALLEST) & (xp.maximum(top, spread) <= LARGEST)),
        lambda: (
            f"Gaps or noise must be above {SMALLEST:g} and rewards below {LARGEST:g}, or their "
            "squares leave float32: multiply the means and sigma by a constant."
        ),
    )
    yield (
        (top == 0) | (draw_error <= TOLERANCE * xp.where(gap > 0, xp.minimum(top, needed), top)),
        lambda: (
            f"{noise.title()} draws are right to {draw_error:.0e}, which is over 1% of these "
            "means or of their gaps: let one step stand for many pulls, with larger Poisson means."
        ),
    )
    yield (
        (gap == 0) | (_ROUNDING * top <= TOLERANCE * needed),
        lambda: (
            f"Means near {np.max(top):.4g} are rounded by over 1% of the largest gap between "
            f"arms in float32: {_SUBTRACT}."
        ),
    )


def check_rounding(exact: np.ndarray) -> None:
    """Refuse [..., K, steps] means whose gaps would not survive their conversion to float32."""
    with np.errstate(all="ignore"):
        gaps = exact.max(axis=-2, keepdims=True) - exact
        rounded = exact.astype(np.float32).astype(np.float64)
        errors = np.abs(rounded.max(axis=-2, keepdims=True) - rounded - gaps)
    if (errors.max(axis=(-2, -1)) > TOLERANCE * gaps.max(axis=(-2, -1))).any():
        raise ValueError(
            f"Means near {np.abs(exact).max():.4g} that differ by at most {gaps.max():.3g} lose "
            f"over 1% of that in float32: {_SUBTRACT}."
        )
