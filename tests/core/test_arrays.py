import math

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import special, stats

from pmab_jax.backends.hints import ordered_sum
from pmab_jax.core import arrays
from pmab_jax.core.intervals import student_factor
from pmab_jax.core.normal import to_normal
from pmab_jax.core.streams import NOISE, Stream, run_stream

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
        assert (ordered_sum(jnp.array(values)) == values.sum(0)).all()
        assert (arrays.running_sum(jnp.array(values)) == values.cumsum(0)).all()


def test_compensated_sum_survives_compilation():
    total = jax.lax.fori_loop(0, 10**7, lambda _, s: s.add(jnp.float32(0.1)), arrays.Sum.zeros())
    assert abs(total.value / 1e6 - 1) < 1e-6


@given(words, words, words, words)
def test_threefry_is_jax_own(high, low, counter, tag):
    key, count = np.array([high, low], np.uint32), np.array([counter, tag], np.uint32)
    assert list(Stream(*key).words(*count)) == list(threefry_2x32(key, count))
    on_host = run_stream(np.array(key), np.array(count[:1]), np.array(count[1:]))
    assert np.array_equal(np.concatenate(on_host), threefry_2x32(key, count))


def test_every_uniform_draw_gets_its_normal_quantile():
    uniform = (np.arange(2**22) + 0.5) * 2.0**-23
    lower, upper = (np.asarray(to_normal(np.float32(x))) for x in (uniform, 1 - uniform))
    np.testing.assert_allclose(lower, special.ndtri(uniform), rtol=4e-7)
    assert (upper == -lower).all() and (np.diff(lower) >= 0).all()


def test_the_normal_quantile_has_its_slope():
    uniform = np.float32([1e-6, 0.02, 0.3, 0.5, 0.9])
    slopes = jax.jit(jax.vmap(jax.grad(to_normal)))(uniform)
    np.testing.assert_allclose(slopes, 1 / stats.norm.pdf(special.ndtri(uniform)), rtol=1e-4)


def test_draws_are_normal_and_independent_between_runs_and_steps():
    stream = run_stream(jax.random.key(0), jnp.arange(300)[:, None], NOISE)
    draws = np.asarray(to_normal(stream.uniform(jnp.arange(1000)[None])))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs((draws[1:] * draws[:-1]).mean()) < 0.008
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < 0.008


@given(st.lists(st.integers(0, 4), min_size=6, max_size=6))
def test_take_and_pick_index_as_numpy_does(places):
    table, index = np.arange(30.0, dtype=np.float32).reshape(5, 3, 2), np.int32(places)
    for some in (index[0], index, index.reshape(2, 3)):
        np.testing.assert_array_equal(jax.jit(arrays.take)(table, some), table[some])
    pick = jax.jit(arrays.pick)
    np.testing.assert_array_equal(pick(table, index[:2]), table[index[:2], :, [0, 1]].T)
    np.testing.assert_array_equal(pick(table[..., :1], index), table[index, :, 0].T)


@given(st.lists(st.tuples(*[st.sampled_from([-(2**31), -1, 0, 2**31 - 1])] * 4), min_size=1))
def test_distinct_rows_are_numpys(rows):
    table = np.int32(rows)
    places, which = arrays.distinct_rows([table[:, :3], np.float32(table[:, 3] > 0)])
    table[:, 3] = table[:, 3] > 0
    np.testing.assert_array_equal(table[places], np.unique(table, axis=0))
    np.testing.assert_array_equal(table[places][which], table)


@given(st.integers(1, 40) | st.integers(1, 2**31))
def test_students_factor_is_scipys(degrees):
    assert math.isclose(student_factor(degrees), stats.t.ppf(0.975, degrees), rel_tol=1e-7)
