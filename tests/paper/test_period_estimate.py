import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmab_jax import estimate_period, periodogram, threshold
from pmab_jax.paper.periodogram import FrequencyGrid, squared_heights
from tests.references import paper

T = np.arange(1, 51)
EXAMPLE = 3 + 3 * np.sin(np.pi * T / 2) + 3 * np.cos(np.pi * T)


def test_worked_example():
    draws = EXAMPLE + np.random.default_rng(0).normal(0, 0.2, (1000, 50))
    found = estimate_period(draws, 0.2, max_period=4)
    assert (found.period == 4).all() and not found.capped.any()
    assert (np.asarray(found.frequencies)[:, :2] == [0.5, 0.25]).all()
    assert np.isnan(found.frequencies[:, 2:]).all()
    assert estimate_period(EXAMPLE, 0.2).threshold == pytest.approx(0.852, abs=5e-4)


def test_worked_example_is_capped_by_the_papers_own_bound():
    found = estimate_period(EXAMPLE, 0.2)
    assert found.period == 2 and found.capped


@pytest.mark.parametrize("n", [1, 7, 199, 200, 243])
def test_periodogram_is_the_literal_sum(n):
    y = np.random.default_rng(n).normal(1, 1, (2, n))
    assert np.allclose(periodogram(y), [paper.periodogram(row) for row in y], atol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 10, 11, 161, 447, 640, 641, 70_001])
@pytest.mark.quick_cases(0, 4, 6)
def test_heights_from_the_padded_ffts_are_those_of_the_fine_grid(n):
    grid, t = FrequencyGrid.of(n), np.arange(n)
    # The polynomials are at their worst for a spike at either end.
    series = [np.random.default_rng(n).normal(1, 1, n), np.cos(t), n * (t == 0), n * (t == n - 1)]
    padded = np.pad(series, ((0, 0), (0, grid.padded - n))).astype(np.float32)
    squares = np.asarray(jax.jit(jax.vmap(squared_heights, (None, 0)))(grid, padded))
    points = grid.first[:, None] + np.arange(24)
    is_used = points <= grid.last[:, None]
    assert points[is_used].tolist() == list(range(grid.first[0], grid.size // 2 + 1))
    expected = np.abs(np.fft.rfft(series, grid.size))[:, np.abs(points[is_used])] / n
    assert np.abs(np.sqrt(squares[:, is_used]) - expected).max() < 2e-6
    assert not squares[:, ~is_used].any()


@pytest.mark.parametrize(("n", "max_period"), [(60, None), (77, 12), (120, 3)])
@given(st.integers(0, 10**6), st.integers(1, 13), st.integers(2, 14), st.floats(0.01, 2))
@pytest.mark.quick_cases(1)
def test_agrees_with_the_literal_search_which_always_ends(n, max_period, seed, period, g, H):
    random = np.random.default_rng(seed)
    y = np.resize(random.uniform(-1, 1, period), n) + random.normal(0, 0.3, n)
    expected, floor, matched, capped = paper.algorithm_one(y, 0.3, g, H, max_period)
    found = estimate_period(y, 0.3, g=g, H=H, max_period=max_period)
    assert (found.period, found.capped) == (expected, capped)
    assert found.threshold == pytest.approx(floor, rel=1e-4)
    assert found.frequencies[: len(matched)].tolist() == pytest.approx(matched)
    assert np.isnan(found.frequencies[len(matched) :]).all()


def test_a_peak_far_from_every_candidate_is_removed():
    found = estimate_period(np.cos(0.4 * np.pi * np.arange(400)), 0.01, max_period=2)
    assert found.peaks[0] == pytest.approx(0.2) and np.isnan(found.peaks[1:]).all()


@pytest.mark.parametrize("n", [4472, 70_001])
@pytest.mark.quick_cases(0)
def test_frequencies_come_in_lowest_terms_on_long_series(n):
    periods = np.array([2, 3, 5, 7, 11, 24])
    y = np.cos(2 * np.pi * np.arange(n) / periods[:, None])
    assert (estimate_period(y, 0.1).period == periods).all()


def test_many_parameter_values_compile_once(compilations):
    y = np.resize([0.1, 0.9, 0.2], 131)
    settings = [(0.1, 12, 2.0), (0.2, 9, 1), (5, 9.0, np.float32(3))]
    plain = [int(estimate_period(y, s, g=g, H=H).period) for s, g, H in settings]
    assert plain == [3, 3, 1] and sum("_estimate" in name for name in compilations) == 1
    batched = jax.vmap(lambda s, g, H: estimate_period(y, s, g=g, H=H).period)
    assert batched(*jnp.array(settings).T).tolist() == plain


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, np.nan], {}, "NaN"),
        ([], {}, "number of samples"),
        (np.ones(1000), {"g": 2}, r"pi \* U2 = .* >= 1.*use g >= 3"),
        (np.ones(9), {"g": 2.5}, "whole number"),
        (np.ones(9), {"H": 0}, "H must be"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_period(y, 0.1, **options)


@pytest.mark.parametrize("n", [30, 256])
def test_gradients_are_finite_at_zero(n):
    def floor(y, sigma, g, H):
        return threshold(periodogram(y).max(), n, sigma, g=g, H=H)

    gradients = jax.jit(jax.grad(floor, (0, 1, 2, 3)))(jnp.zeros(n), 0.1, 6.5, 2.0)
    assert all(np.isfinite(x).all() for x in gradients)
    assert np.isclose(gradients[3], floor(jnp.zeros(n), 0.1, 6.5, 1.0), rtol=1e-5)
