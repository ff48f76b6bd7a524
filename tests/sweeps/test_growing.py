"""A folder knows a point again however its numbers were rounded and its keys ordered."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.sweeps.specification import Specification
from pmab_jax.sweeps.study import run_study
from tests.released import own
from tests.sweeps import small
from tests.sweeps.test_storage import contents, copy_of, with_shared_rows

NEARLY = 0.1 + 0.2


def row_files(folder):
    return {name: value for name, value in contents(folder).items() if name.endswith(".nc")}


@pytest.mark.parametrize(
    ("typed", "computed"),
    [
        ([0.1, 0.2, 0.3, 0.4], np.arange(0.1, 0.45, 0.1)),
        ([-0.3, -0.2, -0.1, 0, 0.1], np.arange(-0.3, 0.15, 0.1)),
        ([0.7, 0.8, 0.9, 1], np.arange(0.7, 1.05, 0.1)),
        ([0.3, 0.7], jnp.array([0.3, 0.7]).tolist()),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_numbers_that_differ_by_rounding_are_one_point(typed, computed, order, tmp_path):
    def run(values):
        grid = {"prior_mean": values}
        return pm.sweep(small.BANDIT, pm.Thompson(), 20, 2, grid, out=tmp_path)

    first, second = [typed, computed][::order]
    stored, files = run(first), row_files(tmp_path)
    again = run(second)
    assert again.prior_mean.values.tolist() == list(second) != list(first)
    assert row_files(tmp_path) == files and (again.reward.values == stored.reward.values).all()
    run(computed)
    assert pm.open_sweep(tmp_path).prior_mean.values.tolist() == typed


@pytest.mark.parametrize(
    ("grid", "points"),
    [
        (lambda x: [{"exploration": x}], 1),
        (lambda x: {"policy": [pm.PhaseUCB((2, 3), exploration=x)]}, 1),
        (lambda x: {"exploration": [x], "bandit.sigma": [0.3]}, 1),
        (lambda x: {"exploration": [x + 1e-9 * (x == 0.3)]}, 2),
        (lambda x: {"exploration": [1e-20 * (x == 0.3), 1]}, 3),
        (lambda x: {"exploration": [2.0 ** (-60 - (x == 0.3)), 1]}, 3),
    ],
)
def test_rounding_is_seen_anywhere_and_nothing_else_is_merged(grid, points, tmp_path):
    for number in (NEARLY, 0.3):
        small.run(grid(number), out=tmp_path)
    assert pm.open_sweep(tmp_path).valid.size == points


def test_a_folder_that_holds_both_spellings_keeps_both(tmp_path):
    small.run({"exploration": [0.3, NEARLY]}, out=tmp_path)
    small.run({"exploration": [NEARLY, 1]}, out=tmp_path)
    whole = pm.open_sweep(tmp_path)
    assert whole.exploration.values.tolist() == [NEARLY, 1, 0.3] and whole.finished.all()


def test_keys_may_come_in_another_order(tmp_path):
    stored, files = small.run(out=tmp_path), row_files(tmp_path)
    turned = dict(reversed(small.GRID.items()))
    xr.testing.assert_equal(small.run(turned, out=tmp_path), stored.transpose(*turned, ...))
    assert row_files(tmp_path) == files
    grown = small.run(turned | {"exploration": [4, 0.5, 1, 2]}, out=tmp_path)
    xr.testing.assert_equal(grown, small.run(turned | {"exploration": [4, 0.5, 1, 2]}))
    xr.testing.assert_equal(grown, pm.open_sweep(tmp_path))


@pytest.mark.slow
def test_a_study_of_stage_one_takes_its_keys_in_another_order(tmp_path):
    for grid in ({"H": [1, 2], "g": [4]}, {"g": [4], "H": [1, 2]}):
        arguments = {"bandit": small.BANDIT, "n": 64, "runs": 6, "grid": grid}
        run_study(Specification("identification", arguments, []), tmp_path)
    assert pm.open_sweep(tmp_path).valid.dims == ("g", "H")


@pytest.mark.parametrize("name", ["sweep-v3", "unfinished-sweep-v1"])
@pytest.mark.quick_cases(0)
def test_a_released_folder_grows_by_other_spellings(name, tmp_path):
    folder = copy_of(name, tmp_path)
    stored, files = pm.open_sweep(folder), row_files(folder)
    heights = [*stored.H.values.tolist(), 2]
    expected = with_shared_rows(heights)
    grid = {"bandit.sigma": [0.1, NEARLY], "H": heights}
    pm.sweep(own.BANDIT, pm.TwoStage(max_period=4), 20_000, 4, grid, seed=5, out=folder)
    whole = pm.open_sweep(folder).transpose("H", ...)
    assert files.items() < row_files(folder).items()
    assert whole["bandit.sigma"].values.tolist() == [0.1, 0.3]
    xr.testing.assert_allclose(whole.regret, expected.regret)
