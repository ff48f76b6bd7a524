"""A label stands for one value, and a name for one thing."""

import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.plots.study import save_study_figures
from tests.sweeps import small

A, B, C = (small.BANDIT.replace(sigma=sigma) for sigma in (0.1, 0.2, 0.3))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"bandit": [A, B]}, {"bandit": [C]}),
        ({"bandit": [A, B]}, {"bandit": [B, A, C]}),
        ({"bandit": {"mine": A}}, {"bandit": {"mine": B}}),
        ({"exploration": {"bold": 8}}, {"exploration": {"bold": 9}}),
        ([{"bandit": A}], [{"bandit": B}]),
        ({"exploration": {1: 8}}, {"exploration": {1: 9}}),
        ({"exploration": {1: 8}}, {"exploration": [1.0]}),
    ],
)
def test_a_stored_label_cannot_pass_to_another_value(first, second, tmp_path):
    stored = small.run(first, out=tmp_path)
    with pytest.raises(ValueError, match="another one than this call's"):
        small.run(second, out=tmp_path)
    assert pm.open_sweep(tmp_path).equals(stored)


def test_bandits_keep_their_labels_as_a_sweep_grows(tmp_path):
    small.run({"bandit": {"mine": C}}, out=tmp_path)
    small.run({"bandit": [A]}, out=tmp_path)
    small.run({"bandit": [A, B]}, out=tmp_path)
    whole = pm.open_sweep(tmp_path)
    assert whole.bandit.values.tolist() == ["0", "1", "mine"]
    assert (whole.reward.values == small.run({"bandit": [A, B, C]}).reward.values).all()


def test_keys_that_are_numbers_label_as_numbers(tmp_path):
    small.run({"bandit": {10: A, np.int64(20): B}}, out=tmp_path)
    grown = small.run({"bandit": {30: C, 20: B}}, out=tmp_path)
    whole = pm.open_sweep(tmp_path)
    assert whole.bandit.values.tolist() == [30, 20, 10] and whole.bandit.dtype.kind == "i"
    assert whole.regret.sel(bandit=20).equals(grown.regret.sel(bandit=20))
    assert small.run({"bandit": {0.1: A, 0.2: B}}).bandit.values.tolist() == [0.1, 0.2]


def test_a_folder_with_numbers_as_text_takes_them_as_numbers(tmp_path):
    small.run({"bandit": {"10": A, "20": B}}, out=tmp_path)
    with pytest.raises(ValueError, match="another one than this call's"):
        small.run({"bandit": {10: C}}, out=tmp_path)
    small.run({"bandit": {10: A, 20: B, 30: C}}, out=tmp_path)
    assert pm.open_sweep(tmp_path).bandit.values.tolist() == [10, 20, 30]


def test_none_is_its_own_label(tmp_path):
    small.run({"sigma": [None, 1]}, out=tmp_path / "out")
    small.run({"sigma": [0.2]}, out=tmp_path / "out")
    whole = pm.open_sweep(tmp_path / "out")
    assert whole.sigma.values.tolist() == [0.2, None, 1]
    regrets = [whole.regret.sel(sigma=x).values.tolist() for x in (None, 0.2, 1)]
    assert regrets[0] == regrets[1] != regrets[2]  # the bandit's sigma is 0.2
    whole.to_netcdf(tmp_path / "all.nc", engine="h5netcdf")
    assert (xr.load_dataset(tmp_path / "all.nc").regret.values == whole.regret.values).all()
    default, one, absent = small.run([{"sigma": None}, {"sigma": 1}, {}]).sigma.values
    assert default is None and one == 1 and np.isnan(absent)


def test_a_float32_grid_has_the_labels_that_were_typed(tmp_path):
    typed = small.run({"exploration": [0.3, 0.7]})
    for grid in ({"exploration": jnp.array([0.3, 0.7])}, {"exploration": [jnp.float32(0.3), 0.7]}):
        assert small.run(grid).sel(exploration=0.3).equals(typed.sel(exploration=0.3))
    assert small.run([{"exploration": np.float32(0.3)}]).exploration.item() == 0.3

    small.run({"exploration": [float(np.float32(0.3))]}, out=tmp_path)
    rows = set(tmp_path.glob("*.nc"))
    small.run({"exploration": jnp.array([0.3])}, out=tmp_path)
    assert set(tmp_path.glob("*.nc")) == rows and pm.open_sweep(tmp_path).exploration.item() == 0.3


class Fixed(pm.Uniform):
    """Pulls `arm` from step `delay` on."""

    arm: int = 1
    run: int = 0
    delay: int = 0

    def select(self, state, t, key):
        return jnp.where(t < self.delay, 0, self.arm)


def test_a_field_named_like_a_dimension_gets_its_full_name():
    data = pm.sweep(A, Fixed(), 12, 2, {"arm": [0, 1], "run": [7]})
    assert data.regret.dims == ("policy.arm", "policy.run", "run")
    assert data.pulls.sel({"policy.arm": 1, "run": 0}).values.tolist() == [[0, 12]]
    assert pm.sweep(A, Fixed(), 12, 2, [{"run": 7}])["policy.run"].item() == 7


@pytest.mark.slow
def test_delay_means_one_thing_for_all_the_policies():
    assert pm.sweep(A, Fixed(), 12, 2, {"delay": [5]}).pulls[0, 0].values.tolist() == [5, 7]
    both = {"policy": [pm.UCB(), Fixed()], "delay": [9]}
    with pytest.raises(ValueError, match=r"Write policy\.delay"):
        pm.sweep(A, Fixed(), 12, 2, both)
    ucb, fixed = pm.sweep(A, Fixed(), 12, 2, both | {"policy.delay": [3]}).pulls.squeeze().values
    assert (ucb == pm.simulate(jax.random.key(0), A, pm.UCB(), 12, 2, delay=9).pulls).all()
    assert fixed[0].tolist() == [3, 9]
    with pytest.raises(ValueError, match="the same field"):
        pm.sweep(A, Fixed(), 12, 2, {"arm": [0], "policy.arm": [1]})


def test_exports_keep_names_as_text(tmp_path):
    names = ["UCB_1 & 100%", "[a] <b>", "=1+1"]
    table = pm.compare(jax.random.key(0), A, dict.fromkeys(names, pm.PhaseUCB((2, 3))), 200, 8)
    for latex in (table.to_latex(), table[["regret"]].round(1).to_latex()):
        assert r"UCB\_1 \& 100\% &" in latex and r"{[}a] \textless{}b\textgreater{} &" in latex
    table.to_latex(tmp_path / "table.tex")
    assert (
        r"policy & regret & median & 95\% & minus UCB\_1 \&" in (tmp_path / "table.tex").read_text()
    )
    assert names[0] in table.to_latex(escape=False) and table.index.tolist() == names
    table.to_excel(tmp_path / "table.xlsx")
    for sheet in (pd.read_csv(io.StringIO(table.to_csv())), pd.read_excel(tmp_path / "table.xlsx")):
        assert sheet.policy.tolist() == [*names[:2], "'=1+1"]
    for part in (table.regret, (table.regret / 2).to_frame(), table.loc["=1+1"]):
        assert "'=1+1" in part.to_csv() and not re.search("(?m)(^|,)=", part.to_csv())


def test_labels_along_an_axis_are_not_drawn_as_mathematics(tmp_path):
    data = pm.identification_sweep(A, 64, 6, {"bandit": {"$x^{$": A, "b": B}})
    assert [path.name for path in save_study_figures(data, A, tmp_path)] == ["identified.png"]
