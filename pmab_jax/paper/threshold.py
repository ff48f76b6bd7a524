"""Algorithm 1, line 10: the height that a peak of the periodogram must pass."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from pmab_jax.core.arrays import floats, host_floats
from pmab_jax.core.checks import NON_NEGATIVE, Constraint, array_module, enforce, is_traced, known
from pmab_jax.core.types import Number
from pmab_jax.core.validity import nan_unless
from pmab_jax.paper.parameters import NEIGHBOURHOOD, default_g, default_H


def threshold(
    top: Number, n: int, sigma: Number, *, g: Number | None = None, H: Number | None = None
) -> Array:
    """Compute the height tau that a peak of the periodogram must pass.

    It is `e + (e + top) pi U1 / (1 - pi U2)`. Here `e = 2 sigma H sqrt(ln(n) / n) / (1 - pi / 24)`
    bounds the noise, and U1 and U2 bound the leakage between frequencies.

    It is differentiable in `top`, sigma, H and g. Between whole values of g, U1 and U2 are
    interpolated.

    Source: line 10 of Algorithm 1 of Chen, Wang and Wang (2021).

    Args:
        top: the periodogram's largest value.
        n: the number of samples of each arm.
        sigma: the noise's standard deviation.
        g: frequencies within g / n of a peak count as that peak. A whole number from 2 up; None
            means the paper's ceil(sqrt(n)).
        H: the height of the noise bound in the threshold. None means the paper's sqrt(1 + ln n).

    Returns:
        tau. An invalid traced value, such as a g with pi U2 >= 1, gives NaN.

    Raises:
        ValueError: if a plain value is out of range.
    """
    NON_NEGATIVE.check("H", H)
    return Threshold.of(n, g, H).at(top, sigma)


class Threshold(NamedTuple):
    """All that line 10 needs to know of n, g and H."""

    g: Number
    H: Number
    smallest_g: Number
    unit_noise: Number  # the bound on the noise when sigma and H are 1
    gain: Number

    @classmethod
    def of(cls, n: int, g: Number | None, H: Number | None) -> "Threshold":
        g = default_g(n) if g is None else g
        H = default_H(n) if H is None else H
        return cls(g, H, smallest_g(n), noise_bound(n, 1, 1), leakage_gain(*_leakage_between(n, g)))

    def at(self, top: Number, sigma: Number) -> Array:
        NON_NEGATIVE.check("sigma", sigma)
        noise = sigma * self.H * self.unit_noise
        tau = floats(noise + floats(self.gain) * (noise + top))
        valid = NON_NEGATIVE.contains(floats(sigma)) & NON_NEGATIVE.contains(floats(self.H))
        return nan_unless(valid & (self.g >= self.smallest_g), tau, (top, sigma, self.g, self.H))


def noise_bound(n: int, sigma: Number, H: Number) -> Number:
    """The paper's epsilon-bar, a bound on the periodogram of the noise."""
    return sigma * H * (2 / (1 - math.pi / 24) * math.sqrt(math.log(n) / n))


def leakage_gain(u1: Number, u2: Number) -> Number:
    """The factor by which the threshold grows with the periodogram's maximum."""
    return math.pi * u1 / (1 - math.pi * u2)


def side_lobe(j: np.ndarray) -> np.ndarray:
    """A_j, the top of |sin(pi v)| / (pi v) on [j, j + 1].

    The top is at a root x = pi v of tan x = x, where it equals 1 / sqrt(1 + x^2). The root comes
    from its series in 1 / q, where q = (j + 1/2) pi.
    """
    q = (j + 0.5) * math.pi
    u = 1 / (q * q)
    x = q * (1 - u * (1 + u * (2 / 3 + u * (13 / 15 + u * 146 / 105))))
    return (1 + x * x) ** -0.5


@functools.lru_cache(maxsize=256)
def leakage(n: int, g: int) -> tuple[float, float]:
    """U1 and U2, which bound what one frequency leaks into the periodogram elsewhere (Lemma 2)."""
    u1, u2 = _leakages(n, np.array([min(g, n)]))[0].tolist()
    return u1, u2


def _leakages(n: int, widths: np.ndarray) -> np.ndarray:
    """[widths, 2]: U1 and U2 for each whole g, in float64."""
    counts = n // (4 * widths) + 1
    owner = np.repeat(np.arange(len(widths)), counts)
    j, g = np.arange(len(owner)) - (counts.cumsum() - counts)[owner], widths[owner]
    u1 = np.where(4 * g * j <= n - 2 * g - 1, side_lobe((2 * j + 1) * g), 0)
    u2 = np.where(4 * g * (j + 1) <= n - 1, side_lobe(2 * (j + 1) * g - 1), 0)
    return np.stack([np.bincount(owner, terms) for terms in (u1, u2)], axis=1)


@functools.lru_cache(maxsize=8)
def _leakage_table(n: int) -> np.ndarray:
    """Row i is for g = i + 1. From the last row on, both sums are empty."""
    return _leakages(n, np.arange(1, n // 2 + 3)).astype(np.float32)


def _leakage_between(n: int, g: Number) -> tuple[Number, Number]:
    """U1 and U2 for any g, by a straight line between those of the whole numbers beside it."""
    if is_traced(g) or np.ndim(g):
        xp, widths = array_module(g), host_floats(g)
        below, table = xp.floor(widths), xp.asarray(_leakage_table(n))
        row = xp.clip(xp.nan_to_num(below) - 1, 0, len(table) - 2).astype(np.int32)
        low, high = (xp.moveaxis(table[row + step], -1, 0) for step in (0, 1))
        u1, u2 = (a + (widths - below) * (b - a) for a, b in zip(low, high, strict=True))
        return u1, u2
    whole = math.floor(float(g))
    check_g(n, whole)
    pairs = zip(leakage(n, whole), leakage(n, whole + 1), strict=True)
    first, second = (a + (float(g) - whole) * (b - a) for a, b in pairs)
    return first, second


@functools.cache
def smallest_g(n: int) -> int:
    """The least g for which pi * U2 < 1, as the threshold needs."""
    return next(g for g in range(2, 64) if math.pi * leakage(n, g)[1] < 1)


def g_constraint(n: int, g: Number | None) -> Constraint:
    return (
        g is None or known(g) >= smallest_g(n),
        lambda: (
            f"With n = {n:,} and g = {(whole := int(np.min(g)))}, pi * U2 = "  # type: ignore[arg-type]
            f"{math.pi * leakage(n, whole)[1]:.3f} >= 1, so the threshold is undefined: use g >= "
            f"{smallest_g(n)} (the default is {default_g(n)})."
        ),
    )


def check_g(n: int, g: Number | None) -> None:
    NEIGHBOURHOOD.check("g", g)
    enforce([g_constraint(n, g)])
