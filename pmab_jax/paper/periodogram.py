"""Algorithm 1, line 8: the periodogram, on a fine grid in place of the paper's continuum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import floats, ints, iota, safe_sqrt
from pmab_jax.core.types import Number, Values
from pmab_jax.files.frames import series_in_rows

OVERSAMPLING = 24  # the grid in the proof of the paper's Lemma 1
BYTES_A_SAMPLE = 500  # the FFTs, the heights and their copies
TERMS = 10  # of the polynomials for cos and sin, which are then right to 5e-8


def grid_size(n: int) -> int:
    """The grid's size N. Point i of the periodogram is the frequency i / N."""
    # What scipy.fft.next_fast_len gives, without the third of a second that importing it takes.
    odd_parts = (3**i * 5**j for i in range(n.bit_length()) for j in range(n.bit_length()))
    return OVERSAMPLING * min(odd << ((n - 1) // odd).bit_length() for odd in odd_parts)


def periodogram(y: ArrayLike) -> Float[Array, "*batch grid"]:
    """Compute `|sum_t y_t exp(-2 pi i v t)| / n` on a fine grid of frequencies v.

    It is differentiable, with gradient 0 where it is 0.

    Source: the modulus of equation (3) of Chen, Wang and Wang (2021).

    Args:
        y: [n] or [series, n]. A data frame's columns are series.

    Returns:
        [frequencies] or [series, frequencies], evenly spaced on [0, 1/2].

    Raises:
        ValueError: if y does not hold numbers, or its date index has a gap.
    """
    series = floats(series_in_rows(y, "y", gaps=False))
    transform = jnp.fft.rfft(series / series.shape[-1], grid_size(series.shape[-1]))
    return safe_sqrt(transform.real**2 + transform.imag**2)


class FrequencyGrid(NamedTuple):
    """The grid for n samples, in bins: the points, at most 24, nearest to each FFT frequency.

    The FFT's length is n rounded up. Only that sets shapes, so nearby n can share a program.
    """

    n: Number
    size: Number
    first: Int[Values, " bins"]  # below 0 in the first bin, where heights mirror those above
    last: Int[Values, " bins"]
    offset: Float[Values, " bins"]  # of the first point from the bin's middle, in half bins

    @classmethod
    @functools.lru_cache(maxsize=4)
    def of(cls, n: int) -> "FrequencyGrid":
        # 5 times a power of 2 is a fast length, and never less than the grid's size over 24.
        size, padded = grid_size(n), 10 << ((n - 1) // 10).bit_length()
        edges = (2 * np.arange(padded // 2 + 2, dtype=np.int64) - 1) * size
        first = -(-edges // (2 * padded))
        last = np.minimum(first[1:] - 1, size // 2).astype(np.int32)
        offset = ((2 * padded * first - edges) / size - 1).astype(np.float32)
        return cls(n, size, first[:-1].astype(np.int32), last, offset[:-1])

    @property
    def padded(self) -> int:
        return 2 * len(self.first) - 2


class Periodogram(NamedTuple):
    """Line 8's heights, squared. Only those that are read have their root taken."""

    squares: Float[Array, "*arms bins 24"]
    largest: Float[Array, "*arms bins"]  # of each bin's squares

    @classmethod
    def of(cls, grid: FrequencyGrid, y: Float[Array, " padded"]) -> "Periodogram":
        squares = squared_heights(grid, y)
        return cls(squares, squares.max(axis=-1))

    @property
    def top(self) -> Float[Array, "*arms"]:
        return safe_sqrt(_largest_square(self))

    def at(self, grid: FrequencyGrid, points: Array) -> Array:
        first = ints(grid.first)
        place = (first[None] <= points[:, None]).sum(axis=1) - 1
        return safe_sqrt(self.squares[place, points - first[place]])


@jax.custom_jvp
def _largest_square(periodogram: Periodogram) -> Array:
    return periodogram.largest.max(axis=-1)


@_largest_square.defjvp
def _by_index(primals: tuple[Periodogram], tangents: tuple[Periodogram]) -> tuple[Array, Array]:
    """JAX's own rule looks for an equal entry, and gives NaN if a recomputed one rounds apart."""
    squares, changes = (lax.collapse(x.squares, -2) for x in (*primals, *tangents))
    change = jnp.take_along_axis(changes, squares.argmax(axis=-1, keepdims=True), -1)
    return _largest_square(*primals), change[..., 0]


def squared_heights(grid: FrequencyGrid, y: Float[Array, " padded"]) -> Float[Array, "bins 24"]:
    """Line 8, for samples that are padded with zeros. A bin's spare places are 0.

    An offset of s half bins turns the sample at time u, from -1 to 1, by a further pi s u / 2. With
    polynomials in s u for that angle's cosine and sine, the transform is a polynomial in s, whose
    coefficients are the FFTs of y times the powers of u. The idea is from Anderson and Dahleh
    (1996), "Rapid computation of the discrete Fourier transform".
    """
    time = floats(2 * iota(grid.padded) - (ints(grid.n) - 1))[None] / grid.padded
    weights = floats(_polynomials())[:, None] / floats(grid.n)
    for bit in range((TERMS - 1).bit_length()):
        weights *= jnp.where((iota(TERMS)[:, None] >> bit) & 1, time ** (2**bit), 1)
    transforms = jnp.fft.rfft(weights * y[None])[..., None]

    place = iota(OVERSAMPLING)[None]
    s = grid.offset[:, None] + floats(place) * (2 * grid.padded / floats(grid.size))

    def in_powers_of_s(even: Array, odd: Array) -> Array:
        coefficients = [(odd if power % 2 else even)[power] for power in reversed(range(TERMS))]
        return functools.reduce(lambda total, coefficient: total * s + coefficient, coefficients)

    real = in_powers_of_s(transforms.real, transforms.imag)
    imag = in_powers_of_s(transforms.imag, -transforms.real)
    return jnp.where(place <= (grid.last - grid.first)[:, None], real**2 + imag**2, 0)


@functools.cache
def _polynomials() -> np.ndarray:
    """The coefficients of cos(pi x / 2) in the even places, and of sin(pi x / 2) in the odd."""
    nodes = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)  # Chebyshev's
    angles = np.pi / 2 * nodes
    return np.linalg.solve(np.vander(nodes, increasing=True), np.cos(angles) + np.sin(angles))
