"""The paper's n, g and H are those of the points that are shown."""

import math

import pytest

import pmab_jax as pm
from pmab_jax.plots.study import save_study_figures
from pmab_jax.sweeps.specification import Specification
from pmab_jax.sweeps.study import papers_default
from tests.sweeps.small import BANDIT as TWO

FIVE = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.2, 0.55], [0.1], [0.2], [0.3]], 0.2)
AXES, HORIZON = {"H": [1, 2], "g": [6, 8]}, 20_000  # n is 100 for two arms, and 63 for five


def default(n):
    return pytest.approx([math.sqrt(1 + math.log(n)), math.ceil(math.sqrt(n))])


def star(data, **options):
    ax = pm.plots.new_figure()[1][0, 0]
    return pm.plots.heat_map(data, ax=ax, **options).lines[0].get_xydata()[0].tolist()


@pytest.mark.parametrize(
    ("name", "values", "pulls"),
    [
        ("bandit", [TWO, FIVE], [100, 63]),
        ("policy", [pm.TwoStage(n=144), pm.TwoStage()], [144, 100]),
        ("policy", {"long": pm.TwoStage(n=144), "usual": pm.TwoStage()}, [144, 100]),
        ("n", [144, None], [144, 100]),
        ("policy.n", [144, None], [144, 100]),
    ],
)
@pytest.mark.quick_cases(0)
def test_the_star_is_at_the_default_of_the_selection(name, values, pulls, tmp_path):
    base = pm.TwoStage(n=None if name == "bandit" else 81)
    swept = pm.sweep(TWO, base, HORIZON, 2, {name: values, **AXES}, out=tmp_path)
    for data in (swept, pm.open_sweep(tmp_path)):
        assert [star(data.isel({name: i})) for i in (0, 1)] == list(map(default, pulls))


@pytest.mark.slow
def test_the_star_of_stage_one_follows_n_or_asks_for_it():
    data = pm.identification_sweep(TWO, 64, 2, {"n": [100, None], **AXES})
    assert [star(data.sel(n=n)) for n in (100, None)] == [default(100), default(64)]
    with pytest.raises(ValueError, match="pass n="):
        star(data.sel(n=100, drop=True))
    assert star(data.sel(n=100, drop=True), n=100) == default(100)


def test_a_heat_map_leaves_a_value_of_none_to_the_star():
    assert star(pm.sweep(TWO, pm.TwoStage(), HORIZON, 2, AXES | {"H": [2, None, 1]})) == default(
        100
    )


@pytest.mark.parametrize(
    ("grid", "n"),
    [({"n": [144]}, 100), ({"policy.n": [144]}, 100), ({"bandit": [FIVE], "n": [9]}, 63)],
)
@pytest.mark.quick_cases(0)
def test_a_study_labels_the_default_with_what_was_played(grid, n):
    arguments = {"bandit": TWO, "policy": pm.TwoStage(n=81), "horizon": HORIZON, "runs": 2}
    row = papers_default(Specification("regret", arguments | {"grid": AXES | grid}, []), 0).iloc[0]
    assert [row.H, row.g] == default(n) and row[list(grid)[-1]] == n


@pytest.mark.slow
def test_no_bounds_are_drawn_for_a_bandit_that_was_not_played(tmp_path):
    grid = {"horizon": [50, 100], "bandit.means": [[[0.1], [0.2], [0.9]]]}
    data = pm.sweep(TWO, pm.UCB(), 100, 2, grid)
    assert [path.name for path in save_study_figures(data, TWO, tmp_path)] == ["regret_curves.png"]
