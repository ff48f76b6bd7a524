import math

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from pmab_jax.core import arrays
from pmab_jax.core.streams import NOISE, Stream, run_stream, to_normal

words = st.integers(0, 2**32 - 1)


@given(st.integers(0, 2_000_000_000), st.integers(1, 32_768))
def test_remainder_is_exact(start, period):
    steps = start + np.arange(2048, dtype=np.int32)
    assert (jax.jit(arrays.remainder)(steps, period) == steps % period).all()


@given(st.lists(st.integers(1, 32_768) | st.integers(1, 20), min_size=4, max_size=4))
def test_joint_period_is_the_lcm_or_never(periods):
    expected = min(math.lcm(*periods), arrays.NEVER)
    assert jax.jit(arrays.joint_period)(jnp.array(periods)) == expected


def test_sums_along_the_first_axis():
    for length in (1, 5, 8):
        values = np.arange(3.0 * length).reshape(length, 3)
        assert (arrays.ordered_sum(jnp.array(values)) == values.sum(0)).all()
        assert (arrays.running_sum(jnp.array(values)) == values.cumsum(0)).all()


def test_compensated_sum_survives_compilation():
    total = jax.lax.fori_loop(0, 10**7, lambda _, s: s.add(jnp.float32(0.1)), arrays.Sum.zeros())
    assert abs(total.value / 1e6 - 1) < 1e-6


@given(words, words, words, words)
def test_threefry_is_jax_own(high, low, counter, tag):
    key, count = np.array([high, low], np.uint32), np.array([counter, tag], np.uint32)
    assert list(Stream(*key).words(*count)) == list(threefry_2x32(key, count))


def test_draws_are_normal_and_independent_between_runs_and_steps():
    stream = run_stream(jax.random.key(0), jnp.arange(300)[:, None], NOISE)
    draws = np.asarray(to_normal(stream.uniform(jnp.arange(1000)[None])))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs((draws[1:] * draws[:-1]).mean()) < 0.008
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < 0.008
