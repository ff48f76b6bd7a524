"""The parameters of Algorithm 1: defaults, the leakage constants, and what is valid."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from pmab_jax.core.checks import Domain, is_traced
from pmab_jax.core.types import Data

NEIGHBOURHOOD = Domain(
    "a whole number, 2 or more (below that pi * U2 >= 1)", low=2, closed=True, whole=True
)
MAX_SAMPLES = 10_000_000  # the grid of 24 n frequencies is indexed in int32


def default_n(horizon: int, arms: int) -> int:
    return max(1, math.isqrt(horizon // arms))


def default_g(n: int) -> int:
    return max(2, math.isqrt(n - 1) + 1)


def default_H(n: int) -> float:
    return math.sqrt(1 + math.log(n))


def longest_period(n: int, g: Data) -> Data:
    """The largest whole number below n / 2g, and at least 1."""
    bound = (n - 1) // (2 * g)
    return jnp.maximum(bound, 1) if isinstance(bound, jax.Array) else max(bound, 1)


def side_lobe(j: Data) -> Data:
    """A_j, the top of |sin(pi v)| / (pi v) on [j, j + 1].

    The top is at a root x = pi v of tan x = x, where it equals 1 / sqrt(1 + x^2).
    """
    q = (j + 0.5) * math.pi
    u = 1 / (q * q)
    x = q * (1 - u * (1 + u * (2 / 3 + u * (13 / 15 + u * 146 / 105))))
    return (1 + x * x) ** -0.5


def leakage(n: int, g: Data) -> tuple[Data, Data]:
    """U1 and U2 for a whole g: in float64 when g is known, in float32 when it is traced."""
    xp: Data = jnp if is_traced(g) else np
    j = xp.arange(n // 8 + 1 if is_traced(g) else int(n // (4 * g)) + 1, dtype=xp.float32)
    j = j if is_traced(g) else j.astype(np.float64)
    g = g if is_traced(g) else float(g)
    u1 = xp.where(4 * g * j <= n - 2 * g - 1, side_lobe((2 * j + 1) * g), 0).sum()
    u2 = xp.where(4 * g * (j + 1) <= n - 1, side_lobe(2 * (j + 1) * g - 1), 0).sum()
    return u1, u2


@functools.cache
def smallest_g(n: int) -> int:
    """The least g for which pi * U2 < 1, as the threshold needs."""
    return next(g for g in range(2, 64) if math.pi * leakage(n, g)[1] < 1)


def check_g(n: int, g: Data) -> None:
    NEIGHBOURHOOD.check("g", g)
    if g is not None and not is_traced(g) and g < smallest_g(n):
        raise ValueError(
            f"With n = {n:,} and g = {int(g)}, pi * U2 = {math.pi * leakage(n, g)[1]:.3f} >= 1, so "
            f"the threshold is undefined: use g >= {smallest_g(n)} (the default is {default_g(n)})."
        )


def period_capacity(n: int, g: Data, max_period: int | None) -> int:
    """A bound on the estimate that is the same for every g, so that all share one compilation."""
    if max_period is not None:
        return max_period
    return int(min(longest_period(n, default_g(n) if g is None else smallest_g(n)), 32_768))


def noise_bound(n: int, sigma: Data, H: Data) -> Data:
    """The paper's bound on the periodogram of the noise."""
    return sigma * H * (2 / (1 - math.pi / 24) * math.sqrt(math.log(n) / n))
