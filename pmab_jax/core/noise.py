"""The built-in kinds of noise.

Each is a quantile function of one uniform draw a step. So two simulations under one key meet
matching luck, even when they pull different arms or have different kinds of noise.
"""

import functools
import math
import re

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import Constraint, unknown_name
from pmab_jax.core.normal import to_normal
from pmab_jax.core.types import Values

NOISES = ("gaussian", "bernoulli", "uniform", "poisson", "student", "none")
# Kinds whose spread follows from the mean, not from sigma, and the means that they allow.
MEAN_LIMITS = {"bernoulli": (0.0, 1.0), "poisson": (0.0, math.inf)}
WITHOUT_SCORE = ("uniform", "none")  # their rewards' support moves with the mean
STUDENT_DEGREES = 4.0
LARGEST_NORMAL = 5.34  # beyond any that a 23-bit uniform draw gives
EXACT_POISSON = 16.0  # the mean up to which the distribution function is summed term by term
POISSON_TERMS = 41  # the largest count that such a mean can draw


def check_noise(kind: str) -> None:
    if _degrees(kind) is None and kind not in NOISES:
        raise unknown_name("noise", kind, NOISES)


def limits_constraint(kind: str, means: Array | np.ndarray) -> Constraint:
    limits = "lie in [0, 1]" if kind == "bernoulli" else "be 0 or more"
    return (
        allows(kind, means),
        lambda: (
            f"{kind.title()} means must {limits}, and these run from {means.min():.4g} to "
            f"{means.max():.4g}: rescale them or change noise=."
        ),
    )


def allows(kind: str, means: Array | np.ndarray) -> Array | np.ndarray:
    """Which means this kind of noise can have. One that rounding took past a limit counts."""
    low, high = MEAN_LIMITS.get(kind, (-math.inf, math.inf))
    return (means > low - 1e-6) & (means < high + 1e-6)


def reward(kind: str, mean: Array, uniform: Array, sigma: Array) -> Array:
    return after_choice(kind, mean, before_choice(kind, uniform, sigma))


def before_choice(kind: str, uniform: Array, sigma: Array) -> Array:
    """The part of a reward that does not depend on the mean."""
    if kind in MEAN_LIMITS:
        return uniform
    if kind == "none":
        return jnp.zeros_like(uniform)
    if kind == "uniform":
        return sigma * (12**0.5 * (uniform - 0.5))
    normal, degrees = to_normal(uniform), _degrees(kind)
    return sigma * (normal if degrees is None else _student(normal, degrees))


def after_choice(kind: str, mean: Array, noise: Array) -> Array:
    """The reward, given what `before_choice` made."""
    if kind == "bernoulli":
        return floats(noise < mean)
    return _poisson(mean, noise) if kind == "poisson" else mean + noise


def has_score(kind: str, means: Values, sigma: Values) -> Values | np.bool_:
    """Whether these numbers leave the noise a density that is smooth in the mean."""
    if kind in MEAN_LIMITS:
        return ((means > 1e-6) & (means < MEAN_LIMITS[kind][1] - 1e-6)).all()
    return (sigma > 0).all()


def log_density(kind: str, reward: Array, mean: Array, sigma: Array) -> Array:
    """Where `has_score` holds, up to a term that does not depend on the mean."""
    if kind not in MEAN_LIMITS:
        square, degrees = ((reward - mean) / sigma) ** 2, _degrees(kind)
        return (
            -(square if degrees is None else (degrees + 1) * jnp.log1p(square / (degrees - 2))) / 2
        )
    hit = reward * jnp.log(jnp.maximum(mean, 1e-12))
    return (
        hit - mean
        if kind == "poisson"
        else hit + (1 - reward) * jnp.log(jnp.maximum(1 - mean, 1e-12))
    )


def step_unit(kind: str, means: Array, level: Array) -> Array:
    """The change in each mean that matters: `level`, or the spread of noise that follows it."""
    if kind not in MEAN_LIMITS:
        return level + jnp.zeros_like(means)
    margin = jnp.maximum(jnp.minimum(means, MEAN_LIMITS[kind][1] - means), 1e-3)
    return jnp.minimum(jnp.sqrt(margin), 4 * margin)


def _degrees(kind: str) -> float | None:
    found = re.fullmatch(r"student(?:-(\d+(?:\.\d+)?))?", str(kind))
    degrees = None if found is None else float(found[1] or STUDENT_DEGREES)
    if degrees is not None and degrees <= 2:
        raise ValueError(
            f"{kind} noise has no standard deviation to scale by sigma: use more than 2 degrees of "
            'freedom, as in "student-2.5".'
        )
    return degrees


def _student(normal: Array, degrees: float) -> Array:
    """Student's t at the normal draw's quantile, scaled to a variance of 1."""
    x, stretch = normal * normal * (2 / LARGEST_NORMAL**2) - 1, jnp.zeros_like(normal)
    for coefficient in reversed(_stretch_polynomial(degrees)):
        stretch = stretch * x + coefficient
    return math.sqrt(1 - 2 / degrees) * normal * jnp.exp(stretch)


@functools.cache
def _stretch_polynomial(degrees: float) -> list[float]:
    """ln(t / z) is smooth in z^2, so a polynomial gives it to float32's precision."""
    from scipy import special

    def log_ratio(x: np.ndarray) -> np.ndarray:
        z = LARGEST_NORMAL * np.sqrt((x + 1) / 2)
        return np.log(-special.stdtrit(degrees, special.ndtr(-z)) / z)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(log_ratio, 12)).tolist()  # type: ignore[type-var, arg-type]


def _poisson(mean: Array, uniform: Array) -> Array:
    """The Poisson quantile.

    Large means use the expansion about the normal of Giles (2016, ACM TOMS algorithm 955), which
    is off by one count in at most 3 draws of 10,000.
    """
    small = jnp.clip(mean, 0, EXACT_POISSON)
    # The chance of less than k is e^-mean times the first k terms of the series of e^mean.
    target, term, total, count = uniform * jnp.exp(small), 1 + 0 * small, 1 + 0 * small, 0 * small
    for k in range(1, POISSON_TERMS + 1):
        count += floats(total < target)
        term *= small * (1 / k)
        total += term
    large, z = jnp.maximum(mean, EXACT_POISSON), to_normal(uniform)
    root, square = jnp.sqrt(large), z * z
    lead = root * z + (2 + square) / 6 - z * (2 + square) / (72 * root)
    lead += (-16 + square * (7 + 3 * square)) / (810 * large)
    whole = jnp.floor(large)
    return jnp.where(mean > EXACT_POISSON, whole + jnp.floor(large - whole + lead), count)
