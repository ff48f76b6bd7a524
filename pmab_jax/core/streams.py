"""Random numbers addressed by (run, step), so that no engine depends on the order of draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmab_jax.core.arrays import floats, iota, leading

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(NamedTuple):
    """The two words of a Threefry key, each of any one shape."""

    high: Array
    low: Array

    def words(self, counter: Array, tag: Array | int = 0) -> tuple[Array, Array]:
        """Threefry-2x32 of (counter, tag), equal to JAX's bit for bit.

        JAX keeps the rounds in a loop on CPUs, which stops them from fusing with their users.
        """
        keys = (self.high, self.low, self.high ^ self.low ^ jnp.uint32(0x1BD11BDA))
        x = jnp.asarray(counter).astype(jnp.uint32) + keys[0]
        y = jnp.asarray(tag).astype(jnp.uint32) + keys[1]
        x, y = jnp.broadcast_arrays(x, y)
        for block in range(5):
            for shift in _ROTATIONS[block % 2]:
                x = x + y
                y = ((y << shift) | (y >> (32 - shift))) ^ x
            x = x + keys[(block + 1) % 3]
            y = y + keys[(block + 2) % 3] + (block + 1)
        return x, y

    def uniform(self, counter: Array, tag: Array | int = 0) -> Array:
        """Draws from (0, 1), symmetric about a half, on a grid of 2^23 points."""
        return (floats((self.words(counter, tag)[0] >> 9).astype(jnp.int32)) + 0.5) * 2.0**-23

    def key(self, counter: Array) -> Array:
        """An ordinary JAX key for each counter."""
        words = jnp.stack(self.words(counter), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


def to_normal(uniform: Array) -> Array:
    return 2**0.5 * lax.erf_inv(2 * uniform - 1)


def uniforms(key: Array, count: int, tag: int = 0) -> Array:
    """Draws of shape [count, *key.shape] from the keys that `Stream.key` makes."""
    data = jax.random.key_data(key)[None]
    stream = Stream(data[..., 0], data[..., 1])
    return stream.uniform(leading(iota(count), stream.high), tag)


def as_key(key: Any) -> Array:
    """A single typed key, from a typed or a legacy one."""
    if hasattr(key, "dtype") and key.dtype == jnp.uint32 and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    if not (hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    if key.shape:
        raise ValueError(f"key must be one key, not {key.shape} keys: use runs= or jax.vmap.")
    return key


def run_streams(key: Array, run: Array | int) -> tuple[Stream, Stream]:
    """One run's streams: the bandit's noise, and the policy's own randomness."""
    words = jax.random.bits(jax.random.fold_in(key, run), (4,), jnp.uint32)
    return Stream(words[0], words[1]), Stream(words[2], words[3])
