"""Random numbers addressed by (run, step), so that no engine depends on the order of draws."""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import floats, iota, leading
from pmab_jax.core.checks import is_traced, whole_number
from pmab_jax.core.types import Key, Values

# Tags far from 0, so that no stream is a key that `jax.random.split` or `fold_in` would make.
NOISE, CHOICE, INSTANCE, DIRECTION, TWIN, REQUEST = range(0x5EA50000, 0x5EA50006)
TIES = 7  # a tag of `uniforms` that no built-in policy draws with

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_Operations = tuple[Callable[..., Values], ...]
_IN_NUMPY: _Operations = (np.add, np.bitwise_or, np.bitwise_xor, np.left_shift, np.right_shift)
_IN_LAX: _Operations = (
    lax.add,
    lax.bitwise_or,
    lax.bitwise_xor,
    lax.shift_left,
    lax.shift_right_logical,
)


class Stream(NamedTuple):
    """The two words of a Threefry key, each of any one shape."""

    high: Array
    low: Array

    def words(self, counter: Array, tag: Array | int = 0) -> tuple[Array, Array]:
        """Two random words for each (counter, tag)."""
        inputs = (jnp.asarray(value).astype(jnp.uint32) for value in (*self, counter, tag))
        return _traced_threefry(*jnp.broadcast_arrays(*inputs))

    def uniform(self, counter: Array, tag: Array | int = 0) -> Array:
        """Draws from (0, 1), symmetric about a half, on a grid of 2^23 points."""
        return to_uniform(self.words(counter, tag)[0])

    def key(self, counter: Array) -> Array:
        """An ordinary JAX key for each counter."""
        words = jnp.stack(self.words(counter), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


def to_uniform(word: Array) -> Array:
    return (floats((word >> 9).astype(jnp.int32)) + 0.5) * 2.0**-23


def _threefry(high: Values, low: Values, x: Values, y: Values) -> tuple[Values, Values]:
    """Threefry-2x32, equal to JAX's bit for bit.

    JAX keeps the rounds in a loop on CPUs, which stops them from fusing with their users.
    """
    add, either, differ, left, right = _IN_NUMPY if isinstance(x, np.ndarray) else _IN_LAX
    keys = (high, low, high ^ low ^ np.uint32(0x1BD11BDA))
    x, y = add(x, high), add(y, low)
    for block in range(5):
        for shift in _ROTATIONS[block % 2]:
            x = add(x, y)
            y = differ(either(left(y, np.uint32(shift)), right(y, np.uint32(32 - shift))), x)
        x = add(x, keys[(block + 1) % 3])
        y = add(add(y, keys[(block + 2) % 3]), np.uint32(block + 1))
    return x, y


_traced_threefry = jax.jit(_threefry)


def uniforms(key: Key, count: int, tag: int = 0) -> Array:
    """Draws of shape [count, *key.shape] from the keys that `Stream.key` makes."""
    data = jax.random.key_data(key)
    stream = Stream(data[..., 0][None], data[..., 1][None])
    return stream.uniform(leading(iota(count), stream.high), tag)


def as_key(key: Values) -> Key:
    """A single Threefry key, from a typed or a raw key of any kind, whatever JAX's default is."""
    if not is_key(key) and not (getattr(key, "dtype", None) == jnp.uint32 and key.ndim):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    words = jax.random.key_data(key) if is_key(key) else jnp.asarray(key)
    if words.shape not in ((2,), (4,)):
        raise ValueError(
            f"key must be one key, not {words.shape[:-1]} keys: use runs= or jax.vmap."
        )
    if len(words) == 4:
        # An rbg key holds its seed twice. Keeping one copy gives a seed one meaning under both.
        first, second = words[:2], words[2:]
        mixed = jnp.stack(Stream(first[0], first[1]).words(second[0], second[1]))
        words = jnp.where((first == second).all(), first, mixed)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def seed_key(seed: int) -> Key:
    """What `jax.random.key(seed)` is under JAX's default settings."""
    words = np.array([0, whole_number("seed", seed, 0, 2**32 - 1)], np.uint32)
    return as_key(jax.device_put(words))  # `jnp.asarray` would compile a program


class PointKeys(NamedTuple):
    """In place of one key, those of M simulations. Number i is then run i // M of key i % M."""

    words: Array


def run_stream(key: Values | PointKeys, runs: Values, purpose: int | Values) -> Stream:
    """For each of `runs`, the stream that serves one purpose: NOISE, CHOICE and so on.

    The key may also be its two words. If all are in NumPy, so is the stream, and nothing compiles.
    """
    if isinstance(key, np.ndarray) and isinstance(runs, np.ndarray) and not is_traced(purpose):
        words = np.broadcast_arrays(*key, runs.astype(np.uint32), np.asarray(purpose, np.uint32))
        return Stream(*cast(tuple[Array, Array], _threefry(*words)))
    if isinstance(key, PointKeys):
        runs, points = jnp.divmod(jnp.asarray(runs), len(key.words))
        data = jnp.moveaxis(key.words[points], -1, 0)
    else:
        data = jax.random.key_data(key) if is_key(key) else jnp.asarray(key)
    return Stream(*Stream(data[0], data[1]).words(jnp.asarray(runs), jnp.asarray(purpose)))


def is_key(value: object) -> TypeGuard[Key]:
    dtype = getattr(value, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):
        return False
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def raw_numbers(leaf: ArrayLike) -> np.ndarray:
    """A NumPy copy of a leaf, which may be a key."""
    return np.array(jax.random.key_data(leaf) if is_key(leaf) else leaf)
