import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmab_jax as pm
from pmab_jax.periods.phase_evidence import Candidates
from tests.references import evidence

odds_of = jax.jit(Candidates.log_odds)
periods_of = jax.jit(lambda samples: pm.PhaseEvidence().periods(samples, np.nan, None))
FLAT = {
    "normal": lambda random, shape: random.normal(size=shape),
    "heavy tails": lambda random, shape: random.standard_t(2.5, shape),
    "coins": lambda random, shape: random.random(shape) < 0.5,
    "rare clicks": lambda random, shape: random.random(shape) < 0.02,
    "counts": lambda random, shape: random.poisson(0.3, shape),
    "skewed": lambda random, shape: random.lognormal(size=shape),
}


@given(
    st.integers(0, 10**6),
    st.integers(41, 60),
    st.integers(1, 12),
    st.floats(0, 2),
    st.floats(-100, 100),
)
def test_the_odds_are_the_literal_ones_at_any_level(seed, n, period, height, level):
    random = np.random.default_rng(seed)
    y = np.resize(height * random.normal(size=period), 60) + random.standard_t(5, 60)
    found = odds_of(Candidates.of(pm.PhaseEvidence(), n, None), np.float32(y + level)[None])[:, 0]
    literal = [evidence.log_odds(y[:n], p) for p in range(2, n // 4 + 1)]
    assert np.allclose(found[: len(literal)], literal, 2e-3, 5e-3)
    assert len(found) == 14 and (found[len(literal) :] < -1e30).all()


@pytest.mark.computes_much
def test_finds_a_period_of_24_from_ten_cycles_whatever_its_shape_and_scale():
    random, t = np.random.default_rng(1), np.arange(240)[None]
    shift = t + random.uniform(0, 24, (500, 1))
    shapes = [np.cos(2 * np.pi * shift / 24), 2.0 * (shift % 24 < 8), 6.0 * (shift % 24 < 1)]
    for season in (*shapes, random.normal(size=(500, 24))[:, t[0] % 24]):
        y = season + random.normal(size=season.shape)
        found = periods_of(np.float32(y))
        assert (found == 24).mean() > 0.95
        assert (periods_of(np.float32(1e-9 * (y + 100))) == found).mean() > 0.99


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("n", [16, 240, 2000])
@pytest.mark.computes_much
def test_names_a_season_in_at_most_two_percent_of_flat_arms(n):
    for name, draw in FLAT.items():
        y = np.float32(draw(np.random.default_rng(2), (4, 500, n)))
        assert np.mean([periods_of(rows) > 1 for rows in y]) <= 0.02, name


def test_exact_cycles_get_their_least_period_and_constants_none():
    cycles = [[10.1], [0.0], [1, 2], [0, 0, 1], [1, 2, 1, 3], np.arange(12), np.cos(np.arange(13))]
    found = periods_of(np.float32([np.resize(cycle, 53) for cycle in cycles]))
    assert found.tolist() == [len(cycle) for cycle in cycles]
    assert pm.PhaseEvidence().period(np.float32([1, 2, 1]), 0.1, 9) == 1
    with pytest.raises(ValueError, match="at most 4,294"):
        pm.PhaseEvidence().period(np.zeros(10**6, np.float32), 0.1, 5000)
