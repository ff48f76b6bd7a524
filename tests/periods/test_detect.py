import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from pmab_jax import detect_period, read_table
from pmab_jax.periods import detect
from pmab_jax.periods.whitening import Whitened

STATED = {"AirPassengers": 12, "nottem": 12, "UKgas": 4, "Nile": 1, "WWWusage": 1}
STATED |= {"nyc_taxi": 336, "us_births_2000_2014": 7}


@pytest.mark.parametrize("name", STATED)
@pytest.mark.slow
@pytest.mark.computes_much
def test_real_series(real_data, name):
    found = detect_period(read_table(real_data / f"{name}.csv").rewards[:, 0])
    assert (found.period, found.shorter) == (STATED[name], 48 if name == "nyc_taxi" else 1)
    assert found.length == pytest.approx(STATED[name], rel=0.01)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9, 1])
@pytest.mark.slow
@pytest.mark.computes_much
def test_few_false_seasons(memory):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(200, 120)))
    assert (detect_period(series).period > 1).mean() <= 0.05


@pytest.mark.parametrize(("rate", "steps"), [(0.01, 730), (0.003, 730), (0.03, 120), (0.1, 120)])
@pytest.mark.slow
@pytest.mark.computes_much
def test_few_false_seasons_among_rare_events(rate, steps):
    events = np.random.default_rng(0).poisson(rate, (100, steps))
    assert (detect_period(events).period > 1).mean() <= 0.05


@pytest.mark.slow
@pytest.mark.computes_much
def test_rare_events_that_keep_time_have_a_season():
    t, random = np.arange(730), np.random.default_rng(0)
    rates = [5 * (t % 100 == 4), 0.14 * (t % 7 == 3), 0.6 * (t % 30 == 4) + 0.003]
    found = detect_period(random.poisson(rates))
    assert found.period.tolist() == [100, 7, 30] and not np.isnan(found.evidence).any()


@pytest.mark.slow
@pytest.mark.computes_much
def test_finds_seasons_under_trend_growth_memory_outliers_and_gaps():
    random, periods = np.random.default_rng(1), np.resize([2, 3, 5, 7, 9, 12, 17, 24], 48)
    season = np.array([np.resize(random.permutation(np.linspace(-1, 1, p)), 250) for p in periods])
    noise = lfilter([1], [1, -0.7], random.normal(0, 0.3, season.shape))
    y = np.exp(np.linspace(0, 3, 250) + 0.3 * (season + noise))
    y[random.random(y.shape) < 0.01] *= 30
    y[random.random(y.shape) < 0.05] = np.nan
    assert (detect_period(y).period == periods).mean() >= 0.95


@pytest.mark.slow
def test_nested_seasons():
    random, t = np.random.default_rng(2), np.arange(250)
    daily = np.sin(2 * np.pi * t / 6) + random.normal(0, 0.2, 250)
    found = [detect_period(y) for y in (daily, daily + 0.5 * (t % 42 >= 30))]
    assert [(x.period, x.shorter) for x in found] == [(6, 1), (42, 6)]


@pytest.mark.parametrize(
    ("length", "harmonics", "memory"),
    [
        (11.36, [1], 0),
        (52.18, [1, 0.4], 0.6),
        (365.25, [1], 0.7),
        (12, [0.5, 1], 0),
        (17.5, [0.4, 0.3, 1], 0.3),
        (2.37, [1], 0),
        (100, [0.3] * 45, 0),
    ],
)
@pytest.mark.slow
@pytest.mark.computes_much
def test_the_real_length(length, harmonics, memory):
    t, random = np.arange(4000), np.random.default_rng(4)
    y = lfilter([1], [1, -memory], random.normal(0, 0.2, len(t))) + t / 2000
    for j, size in enumerate(harmonics, 1):
        y += size * np.cos(2 * np.pi * j * t / length + j)
    y[random.random(len(t)) < 0.03] = np.nan
    assert detect_period(y, 400).length == pytest.approx(length, rel=0.002)


@pytest.mark.slow
def test_tides_name_their_strongest_wave():
    t, waves = np.arange(4000), {12.4206: 1, 12: 0.4, 23.9345: 0.3, 25.8193: 0.2}
    y = sum(size * np.cos(2 * np.pi * t / length) for length, size in waves.items())
    found = detect_period(y + np.random.default_rng(5).normal(0, 0.1, len(t)), 400)
    assert found.length == pytest.approx(12.4206, rel=1e-3)
    period, _, _ = found
    assert period == found.period and pickle.loads(pickle.dumps(found)).length == found.length


@pytest.mark.slow
def test_even_among_more_faint_waves_than_there_are_lines():
    waves = {12.4206: 1, 12: 0.5, 12.66: 0.2, 23.9345: 0.3, 25.8193: 0.17}
    waves |= {6.21: 0.03, 6.1: 0.02, 4.14: 0.02, 4.09: 0.03, 4.04: 0.02, 4.12: 0.01}
    y = sum(size * np.cos(2 * np.pi * np.arange(4000) / x) for x, size in waves.items())
    found = detect_period(y + np.random.default_rng(5).normal(0, 0.01, len(y)), 400)
    assert found.length == pytest.approx(12.4206, rel=1e-3)


@pytest.mark.slow
@pytest.mark.computes_much
def test_so_do_real_ones(real_data):
    table = read_table(real_data / "tables" / "australia_tides.csv").rewards[:4000]
    lengths = [detect_period(table[:, arm]).length for arm in (0, 1)]
    assert lengths == pytest.approx([12.4206] * 2, rel=0.002)


def test_too_much_work_is_refused_at_once():
    with pytest.raises(ValueError, match="max_period can be at most 10,000"):
        detect_period(np.zeros(60_000), 30_000)


@pytest.mark.slow
def test_exact_and_degenerate_series():
    t = np.arange(120.0)
    cases = [
        (t % 5, 5),
        (1e9 + t % 2, 2),
        (1e-20 * (t % 3), 3),
        (t % 10 == 0, 10),
        (t, 1),
        (0 * t, 1),
    ]
    for y, period in [*cases, ([1.0], 1), ([1.0, 2.0, 1.0], 1)]:
        found = detect_period(y)
        assert found.period == period == found.length
    assert jax.jit(detect_period)(t % 5).period == 5


def test_evidence_is_the_literal_marginal_likelihood():
    n, period = 48, 8
    y = np.random.default_rng(3).normal(size=n) + np.cos(np.arange(n) * np.pi / 4)
    y -= y.mean()
    lags, harmonics = np.subtract.outer(np.arange(n), np.arange(n)), np.arange(1, period)

    def log_density(shape):
        return multivariate_t(np.zeros(n), shape, df=1e-9).logpdf(y)

    densities = []
    for strength, decay in itertools.product(detect.STRENGTHS, detect.DECAYS):
        power = np.minimum(harmonics, period - harmonics) ** -decay
        season = np.cos(2 * np.pi * lags[..., None] * harmonics / period) @ (power / power.sum())
        densities.append(log_density(np.eye(n) + strength * season))
    series = Whitened(*(jax.numpy.asarray(x) for x in (y[:, None], np.ones(n), np.zeros(1))))
    fast = detect._log_evidence(series, jax.numpy.int32(period), 24)
    assert fast == pytest.approx(
        logsumexp(densities, b=1 / len(densities)) - log_density(np.eye(n)), abs=1e-3
    )


@pytest.mark.parametrize("y", [[], [np.nan] * 5, [1, np.inf], [["a"]], np.ones((2, 2, 2))])
def test_bad_input(y):
    with pytest.raises(ValueError, match=r"y must|series holds"):
        detect_period(y)


@pytest.mark.parametrize("noise", [0, 0.3, 1])
@pytest.mark.slow
def test_two_close_periods_are_both_reported(noise):
    t, random = np.arange(500), np.random.default_rng(3)
    y = np.sin(2 * np.pi * t / 24) + 0.7 * np.sin(2 * np.pi * t / 29 + 1)
    found = detect_period(y + noise * random.normal(size=len(t)))
    assert found.period == 24 and np.array_equal(found.lengths, [24, 29, np.nan, np.nan], True)


@pytest.mark.slow
def test_a_sharp_day_is_one_length_and_noise_has_none():
    t, noise = np.arange(500), np.random.default_rng(3).normal(size=500)
    found = detect_period(np.stack([np.exp(3 * np.sin(2 * np.pi * t / 24)) + noise, noise]))
    assert found.lengths[0, 0] == 24 and np.isfinite(found.lengths).sum() == 1


@pytest.mark.slow
def test_a_cycle_of_uneven_height_whose_length_is_not_whole():
    random, years = np.random.default_rng(5), np.arange(114)
    wander = lfilter([1], [1, -1.0, 0.35], random.normal(0, 0.45, (200, 114)))
    found = detect_period(np.exp(6 + 1.4 * np.sin(2 * np.pi * years / 9.63) + wander))
    assert (abs(found.length - 9.63) < 0.2).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hide", [np.ma.masked_array, lambda y, gaps: np.where(gaps, np.nan, y)])
def test_missing_values_raise_no_warning(hide):
    t = np.arange(120)
    y = np.stack([5 + np.sin(np.pi * t / 6) + 0.1 * np.cos(t * t), 0 * t])
    gaps = np.stack([(t % 12 == 3) | (t < 30), t > 0])
    assert detect_period(hide(y, gaps)).period.tolist() == [12, 1]
