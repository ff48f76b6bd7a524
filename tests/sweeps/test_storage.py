import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.policies.version_one import spelt_like
from pmab_jax.sweeps import executors
from tests.released import own
from tests.sweeps import small

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
KILLED_MID_WRITE = """
import os, sys
from pmab_jax.engine import batches
from pmab_jax.sweeps.storage import folder
from tests.sweeps import small
calls, folder.PATIENCE, batches.cores = [], 0, lambda: 6
def fsync(descriptor):
    calls.append(descriptor)
    if len(calls) == 4:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), 9)
os.fsync = fsync
small.run(out=sys.argv[1])
"""


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.fixture
def a_file_a_point(monkeypatch):
    monkeypatch.setattr("pmab_jax.sweeps.storage.folder.PATIENCE", 0)
    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 6)


@pytest.fixture
def computed(monkeypatch):
    """The sizes of the batches that sweeps have played."""
    sizes, play = [], executors.dispatch
    monkeypatch.setattr(
        executors,
        "dispatch",
        lambda key, batches, *x: sizes.extend(c.size for c in batches) or play(key, batches, *x),
    )
    return sizes


@pytest.mark.slow
def test_resumes_after_a_kill_on_a_machine_that_cuts_work_otherwise(tmp_path, computed):
    assert subprocess.run([sys.executable, "-c", KILLED_MID_WRITE, tmp_path], cwd=ROOT).returncode
    finished = {name: value for name, value in contents(tmp_path).items() if name.endswith(".nc")}
    partial = pm.open_sweep(tmp_path)
    assert partial.finished.sum() == 16 and (partial.regret.isnull() == ~partial.finished).all()
    resumed = small.run(out=tmp_path)
    assert sum(computed) == 32 and finished.items() < contents(tmp_path).items()
    assert not any(name.startswith(".") for name in contents(tmp_path))
    xr.testing.assert_identical(resumed, small.run())
    xr.testing.assert_identical(resumed, pm.open_sweep(tmp_path))


@pytest.mark.parametrize("writes", [0, 3])
def test_resumes_after_a_full_disk(tmp_path, monkeypatch, writes, a_file_a_point):
    room = iter(range(writes))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", fsync)
        small.run(out=tmp_path)
    xr.testing.assert_identical(small.run(out=tmp_path), small.run())


def test_damaged_and_foreign_files_are_computed_again(tmp_path, a_file_a_point, computed):
    expected = small.run(out=tmp_path / "own")
    small.run(out=tmp_path / "other", seed=1)
    files = sorted((tmp_path / "own").glob("*.nc"))
    with xr.open_dataset(files[0]) as file:
        first = file.reward.values.tobytes()
    files[0].write_bytes(files[0].read_bytes().replace(first, bytes(len(first))))
    files[1].write_bytes(files[1].read_bytes()[:3000])
    files[2].write_bytes(b"")
    shutil.copy(next((tmp_path / "other").glob("*.nc")), files[3])
    computed.clear()
    xr.testing.assert_identical(small.run(out=tmp_path / "own"), expected)
    assert sum(computed) == 32


def test_another_sweeps_folder_is_refused_and_untouched(tmp_path):
    small.run(out=tmp_path)
    before = contents(tmp_path)
    for change in ({"seed": 1}, {"delay": 1}, {"grid": {"exploration": [1]}}):
        with pytest.raises(ValueError, match=f"different sweep: see its {next(iter(change))}"):
            small.run(out=tmp_path, **change)
    assert contents(tmp_path) == before
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match="other files"):
        small.run(out=tmp_path)


def test_a_sweep_grows_by_only_what_is_new(tmp_path, computed):
    def run(values, runs, **options):
        return pm.sweep(
            small.BANDIT, pm.PhaseUCB((2, 3)), 200, runs, {"exploration": values}, **options
        )

    run([1, 2], 8, out=tmp_path)
    grown = run([0.5, 2.0, 1], 16, out=tmp_path)
    run([2], 4, out=tmp_path)
    assert sum(computed) == 3 * 16
    xr.testing.assert_identical(grown, run([0.5, 2.0, 1], 16))
    xr.testing.assert_identical(grown, pm.open_sweep(tmp_path))
    run([9], 8, out=tmp_path)
    whole = pm.open_sweep(tmp_path)
    assert whole.finished.sum("run").to_series().to_dict() == {9: 8, 0.5: 16, 2: 16, 1: 16}


def test_curves_can_be_left_out_or_stay_on_disk(tmp_path, monkeypatch, a_file_a_point):
    expected = small.run()
    assert "curve" not in small.run(out=tmp_path, curves=False) and "curve" not in pm.open_sweep(
        tmp_path
    )
    monkeypatch.setattr("pmab_jax.sweeps.dataset.MOST_BYTES", 0)
    for data in (small.run(out=tmp_path), pm.open_sweep(tmp_path)):
        part = {"exploration": [2, 0], "bandit.sigma": 1, "run": slice(1, 7, 2), "checkpoint": -3}
        assert not data.curve.variable._in_memory
        xr.testing.assert_identical(data.curve.isel(part), expected.curve.isel(part))
        xr.testing.assert_identical(data.load(), expected)


def shifted(amount):
    return lambda scores: scores + amount * jnp.arange(2)


def with_the_middle_swapped():
    table = own.weights(600)["w"]
    return {"w": np.concatenate([table[:50], table[50:550, ::-1], table[550:]])}


def class_that_captures(amount):
    class Made(own.Tabled):
        def select(self, state, t, key):
            return super().select(state + amount * jnp.arange(2), t, key)

    return Made


@pytest.mark.parametrize(
    "build",
    [
        lambda same: own.Tabled(own.weights(600) if same else with_the_middle_swapped()),
        lambda same: own.Tabled(own.weights(6), shifted(0 if same else 5)),
        lambda same: own.Tabled(own.weights(6), (lambda x: x) if same else (lambda x: -x)),
        lambda same: class_that_captures(0 if same else 50)(own.weights(6)),
    ],
)
@pytest.mark.quick_cases(1)
def test_policies_are_told_apart_by_content(build, tmp_path, computed):
    def run(policy):
        return pm.sweep(own.BANDIT, policy, 150, 2, {"rate": [0.5]}, out=tmp_path)

    xr.testing.assert_identical(run(build(True)), run(build(True)))
    with pytest.raises(ValueError, match="different sweep"):
        run(build(False))
    assert sum(computed) == 2


def test_what_cannot_be_identified_is_refused_only_for_storing(tmp_path):
    lock = threading.Lock()
    policy = own.Tabled(own.weights(6), lambda scores: scores if lock else None)
    assert pm.sweep(own.BANDIT, policy, 150, 2, [{}]).valid.all()
    with pytest.raises(ValueError, match="cannot be identified"):
        pm.sweep(own.BANDIT, policy, 150, 2, [{}], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_rows_that_another_release_computed_otherwise_are_not_mixed_in(tmp_path, monkeypatch):
    def other_release(*given):
        for batch, (outcomes, which) in play(*given):
            yield batch, (outcomes._replace(curve=outcomes.curve * 1.1), which)

    play = executors.dispatch
    with monkeypatch.context() as patch:
        patch.setattr(executors, "versions", lambda: "pmab-jax 0.0")
        small.run({"exploration": [1]}, out=tmp_path / "alike")
        patch.setattr(executors, "dispatch", other_release)
        small.run({"exploration": [1]}, out=tmp_path / "unlike")
    assert "0.0" in small.run({"exploration": [1, 2]}, out=tmp_path / "alike").versions
    before = contents(tmp_path / "unlike")
    with pytest.raises(ValueError, match=r"from pmab-jax 0\.0, are not what this call computes"):
        small.run({"exploration": [1, 2]}, out=tmp_path / "unlike")
    assert (
        contents(tmp_path / "unlike") == before
        and pm.open_sweep(tmp_path / "unlike").finished.all()
    )


def copy_of(name, tmp_path):
    return Path(shutil.copytree(STORED / name, tmp_path / name))


@pytest.mark.parametrize("name", ["sweep-v1", "sweep-v2"])
def test_a_stored_folder_opens_whole(name, tmp_path, computed):
    folder, grid = copy_of(name, tmp_path), {"exploration": [2, -1]}
    before, stored, opened = contents(folder), small.run(grid, out=folder), pm.open_sweep(folder)
    assert contents(folder) == before and not sum(computed)
    xr.testing.assert_equal(stored, opened)
    xr.testing.assert_allclose(stored.drop_vars("pulls"), small.run(grid).drop_vars("pulls"))
    assert stored.pulls[0].isnull().all() == (name == "sweep-v1")


def with_shared_rows(heights=(0.5, 0.6, 9), runs=4, **options):
    grid = {"H": list(heights), "bandit.sigma": [0.1, 0.3]}
    return pm.sweep(own.BANDIT, pm.TwoStage(max_period=4), 20_000, runs, grid, seed=5, **options)


@pytest.mark.parametrize("curve_bytes", [0, 2**28])
@pytest.mark.parametrize("name", ["sweep-v3", "sweep-v4"])
def test_versions_3_and_4_hold_equal_rows_once(name, curve_bytes, tmp_path, computed, monkeypatch):
    monkeypatch.setattr("pmab_jax.sweeps.dataset.MOST_BYTES", curve_bytes)
    folder = copy_of(name, tmp_path)
    before, stored = contents(folder), with_shared_rows(out=folder)
    assert contents(folder) == before and not sum(computed)
    xr.testing.assert_equal(stored, pm.open_sweep(folder))
    xr.testing.assert_allclose(stored, with_shared_rows())
    grown = with_shared_rows((9, 0.55, 0.5, 0.45), 6, out=folder)
    xr.testing.assert_allclose(grown, with_shared_rows((9, 0.55, 0.5, 0.45), 6))
    added = [xr.load_dataset(x).sizes for x in folder.glob("*.nc") if x.name not in before]
    assert sum(x["row"] for x in added) < sum(x["run"] for x in added) == 32


def test_a_version_2_folder_grows_and_keeps_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr("pmab_jax.sweeps.dataset.MOST_BYTES", 0)
    folder, grid = copy_of("sweep-v2", tmp_path), {"exploration": [1, 2]}
    old = {name: value for name, value in contents(folder).items() if name.endswith(".nc")}
    xr.testing.assert_allclose(small.run(grid, out=folder), small.run(grid))
    assert old.items() < contents(folder).items()
    assert json.loads((folder / "sweep.json").read_text())["version"] == 4


def test_an_unfinished_version_1_folder_resumes_and_grows(tmp_path, computed):
    folder = copy_of("unfinished-sweep-v1", tmp_path)
    old = {name: value for name, value in contents(folder).items() if name.endswith(".nc")}
    assert pm.open_sweep(folder).finished.sum() == 12
    grown = with_shared_rows([0.5, 1, 9], out=folder)
    assert sum(computed) == 12 and old.items() < contents(folder).items()
    assert json.loads((folder / "sweep.json").read_text())["version"] == 4
    xr.testing.assert_allclose(grown.curve, with_shared_rows([0.5, 1, 9]).curve)
    xr.testing.assert_identical(grown, pm.open_sweep(folder))


@pytest.mark.slow
def test_version_1_could_not_tell_long_arrays_apart_so_its_rows_are_checked(tmp_path):
    def run(weights):
        return pm.sweep(own.BANDIT, own.Tabled(weights), 150, 3, {"rate": [0, 0.5]}, out=folder)

    folder = copy_of("own-sweep-v1", tmp_path)
    assert (run(own.weights(600)).regret == pm.open_sweep(folder).regret).all()
    with pytest.raises(ValueError, match="different sweep"):
        run(with_the_middle_swapped())


def test_version_1_is_recognised_however_numpy_printed_a_long_array():
    old, new, other = (
        {"w": [f"array([1., ..., 2.],{shape} dtype=float32)"]}
        for shape in ("", "\n shape=(2000,),", " shape=(3000,),")
    )
    assert spelt_like(old, new) == old and spelt_like(new, old) == new
    assert spelt_like(new, other) == other


def test_saving_keeps_a_link_and_a_files_privacy(tmp_path):
    target, link = tmp_path / "kept" / "agent", tmp_path / "link"
    target.parent.mkdir()
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    pm.Agent(pm.Uniform(), 3, 10).save(link)
    assert link.is_symlink() and pm.Agent.load(target).arms == 3
    assert os.stat(target).st_mode & 0o777 == 0o600 and len(list(target.parent.iterdir())) == 1
