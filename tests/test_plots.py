import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax import plots
from pmab_jax.plots.choices import usual_arms


@pytest.fixture
def ax():
    return plots.new_figure()[1][0, 0]


def test_curves_show_means_and_keep_names_as_text(ax):
    curve = np.array([[1.0, 2], [3, 6]])
    result = pm.Result(curve[:, 1], curve[:, 1], np.array([5, 10]), curve, None, None, "step")
    assert plots.regret_curves({"_$x^{": result}, ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[5, 2], [10, 4]]
    assert ax.get_legend().texts[0].get_text() == r"_\$x^{"
    ax.figure.draw_without_rendering()


def test_heat_map_marks_the_default(ax):
    variables = {
        "identified": (("g", "H", "run"), np.eye(2)[..., None]),
        "valid": (("g", "H"), np.eye(2) < 2),
    }
    data = xr.Dataset(variables, {"g": [8, 12], "H": [1, 3]}, {"specification": '{"n": 100}'})
    assert plots.heat_map(data, ax=ax).lines[0].get_xydata()[0] == pytest.approx(
        [2.3675, 10], rel=1e-4
    )


def test_regret_against_horizon_draws_both_bounds(ax):
    data = xr.Dataset(
        {"regret": (("horizon", "run"), [[1.0, 3], [5, 7]])}, {"horizon": [1000, 10_000]}
    )
    plots.regret_against_horizon(data, (2, 3), 0.1, ax)
    assert ax.lines[-1].get_ydata()[0] == pm.theory.regret_lower_bound(1000, (2, 3))
    assert ax.lines[-2].get_ydata()[1] == pm.theory.regret_upper_bound(10_000, (2, 3), 0.1)


def test_periodogram_shades_what_was_excluded(ax):
    plots.periodogram(np.resize([1.0, 0, 0, 0], 100), 0.01, ax)
    centres = sorted(patch.get_x() + patch.get_width() / 2 for patch in ax.patches)
    assert centres == pytest.approx([0, 0.25, 0.5]) and ax.get_title() == "period 4"


def test_a_logarithmic_grid_gets_a_log_axis_and_no_legend_covers_data(ax):
    variables = {
        "identified": (("g", "H", "run"), np.ones((3, 4, 1))),
        "valid": (("g", "H"), np.ones((3, 4), bool)),
    }
    data = xr.Dataset(
        variables, {"g": [8, 12, 16], "H": [0.1, 0.3, 0.9, 2.7]}, {"specification": '{"n": 100}'}
    )
    plots.heat_map(data, ax=ax).figure.draw_without_rendering()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_linear_regret_stays_straight_beside_a_far_smaller_one(ax):
    epochs = np.arange(1, 101)
    curves = {"linear": epochs[None] * 1.0, "small": np.ones((1, 100))}
    plots.regret_curves(
        {k: pm.Result(x[:, -1], 0, epochs, x, None, None, "step") for k, x in curves.items()}, ax
    )
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_the_usual_arm_at_each_phase_of_a_cycle_that_is_not_whole():
    rewards = np.array([[1, 0], [0, 1], [0, 1], [1, 0], [0, 1]])  # phases 0, 1, 2, 0, 1
    plans = usual_arms(rewards, {"mine": np.array([[1, 0, 0, 1, 0], [1, 0, 0, 0, 1]])}, 2.5)
    assert [x.tolist() for x in plans.values()] == [[0, 1, 1], [1, 0, 0]]


def test_a_name_in_another_script_gets_a_font_that_has_it(ax):
    """Matplotlib warns of a missing glyph, which fails a test. It ships a font with this one."""
    curve = np.array([[1.0, 2], [3, 6]])
    result = pm.Result(curve[:, 1], curve[:, 1], np.array([5, 10]), curve, None, None, "step")
    plots.regret_curves({"\u306e": result}, ax).figure.canvas.draw()
    assert len(ax.get_legend().texts[0].get_fontfamily()) == 2


def test_panels_of_any_two_axes_share_one_colour_scale():
    regret = np.random.default_rng(0).uniform(1, 2, (2, 3, 2, 50)) * [[[[1]], [[1]], [[30]]]]
    regret[1, 0, 0] = np.nan
    labels = {"policy": ["$x^{$", "b"], "rate": [3, 1, 2], "noise": [0.1, 0.2]}
    data = xr.Dataset({"regret": ((*labels, "run"), regret)}, labels)
    figure, axes = plots.new_figure(1, 2)
    assert plots.heat_map(data, ax=axes, x="rate", y="policy", quantile=0.9) is axes[0, 0]
    expected = np.quantile(regret, 0.9, axis=-1)[:, [1, 2, 0]]
    for panel, ax in enumerate(axes[0]):
        [mesh] = ax.collections
        np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected[..., panel])
        assert mesh.get_clim() == pytest.approx((np.nanmin(expected), np.nanmax(expected)))
        assert ax.get_title() == f"noise={labels['noise'][panel]}" and not ax.lines
    assert [x.get_ylabel() for x in figure.axes] == ["policy", "policy", "90% quantile of regret"]
    assert axes[0, 0].get_yticklabels()[0].get_text() == r"\$x^{\$"
    for options, message in (
        ({"ax": axes[0, 0]}, "make 2 panels"),
        ({"x": "rat"}, "Did you mean 'rate'"),
        ({"x": "rate", "y": "rate"}, "two different"),
        ({"quantile": 95}, "quantile must be"),
    ):
        with pytest.raises(ValueError, match=message):
            plots.heat_map(data, **options)
