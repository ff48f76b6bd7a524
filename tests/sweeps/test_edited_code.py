"""A folder holds the rows of one code, and has one writer at a time."""

import functools
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.files.locking import sole_writer
from tests.sweeps import small

FAVOURITE = 0


def helper(t):
    return np.zeros_like(t)


class Global(pm.Policy):
    weights: object = 1.0
    size: int = pm.static(1)

    def init(self, problem):
        return jnp.sum(self.weights)

    def select(self, state, t, key):
        return FAVOURITE + 0 * t

    def update(self, state, t, arm, reward):
        return state


class Calling(Global):
    def select(self, state, t, key):
        return jax.pure_callback(helper, t, t, vmap_method="expand_dims")


@pytest.fixture
def edit(monkeypatch):
    def apply():
        monkeypatch.setitem(globals(), "FAVOURITE", 1)
        monkeypatch.setitem(globals(), "helper", np.ones_like)

    return apply


def run(policy, grid, folder, runs=4, trust=True):
    return pm.sweep(small.BANDIT, policy, 12, runs, grid, out=folder, trust_callbacks=trust)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


OTHER = small.BANDIT.replace(sigma=0.5)
ONE, TWO = {"weights": [1.0]}, {"weights": [2.0]}


@pytest.mark.parametrize(
    ("policy", "first", "second", "runs"),
    [
        (Global(), ONE, ONE, 8),
        (Global(), ONE, TWO, 4),
        (Global(), {"size": [1]}, {"size": [2]}, 4),
        (Global(), {"weights": [np.ones(2000)]}, {"weights": [np.zeros(2000)]}, 4),
        (Calling(), ONE, ONE, 4),
        (Calling(), ONE, ONE, 8),
        (Calling(), ONE, TWO, 4),
        (pm.UCB(), {"policy": [Calling(1.0)]}, {"policy": [Calling(2.5)]}, 4),
        (Calling(), {"bandit": {"one": OTHER}}, {"bandit": {"two": small.BANDIT}}, 4),
    ],
)
@pytest.mark.quick_cases(0, 2)
def test_an_edit_is_refused(policy, first, second, runs, edit, tmp_path):
    run(policy, first, tmp_path)
    before = files(tmp_path)
    edit()
    with pytest.raises(ValueError, match=r"cannot be mixed.*new or empty folder"):
        run(policy, second, tmp_path, runs)
    assert files(tmp_path) == before


@pytest.mark.slow
def test_unedited_code_grows_and_a_new_folder_gets_the_edit(edit, tmp_path):
    for grid in (ONE, TWO):
        run(Calling(), grid, tmp_path / "old")
    assert (pm.open_sweep(tmp_path / "old").pulls.sel(arm=0) == 12).sum() == 8
    edit()
    assert (run(Calling(), ONE, tmp_path / "new").pulls.sel(arm=1) == 12).all()


@pytest.mark.parametrize("runs", [4, 8])
@pytest.mark.quick_cases(1)
def test_code_behind_a_callback_needs_the_users_word(runs, tmp_path):
    run(Calling(), ONE, tmp_path, trust=False)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=r"calls back.*trust_callbacks=True"):
        run(Calling(), ONE, tmp_path, runs, trust=False)
    assert files(tmp_path) == before and run(Calling(), ONE, tmp_path, runs).finished.all()


@pytest.mark.slow
def test_a_folder_does_not_grow_if_nothing_vouches_for_its_code(tmp_path):
    run(Global(), {"weights": [np.ones(2000)]}, tmp_path)
    with pytest.raises(ValueError, match="name a stored point"):
        run(Global(), {"weights": [np.zeros(3000)]}, tmp_path)
    assert run(Global(), {"weights": [np.ones(2000), np.zeros(3000)]}, tmp_path).finished.all()


def patch_a_method(patch):
    update = pm.DiscountedUCB.update
    flipped = functools.wraps(update)(lambda *given: update(*given[:-1], -given[-1]))
    patch.setattr(pm.DiscountedUCB, "update", flipped)


def patch_a_helper(patch):
    """No class shows this, so only the replay can."""
    patch.setattr(f"{pm.DiscountedUCB.__module__}.upper_bound", lambda sums, *_: -sums)
    jax.clear_caches()


@pytest.mark.parametrize("apply", [patch_a_method, patch_a_helper])
@pytest.mark.quick_cases(0)
def test_a_patched_built_in_class_adds_no_rows(apply, monkeypatch, tmp_path):
    run(pm.DiscountedUCB(), {"discount": [0.9]}, tmp_path)
    before = files(tmp_path)
    with monkeypatch.context() as patch:
        apply(patch)
        with pytest.raises(ValueError, match="cannot be mixed"):
            run(pm.DiscountedUCB(), {"discount": [0.8]}, tmp_path)
    assert files(tmp_path) == before
    if apply is patch_a_helper:
        jax.clear_caches()
    assert run(pm.DiscountedUCB(), {"discount": [0.8]}, tmp_path).finished.all()


@pytest.mark.slow
def test_a_second_writer_waits_and_takes_up_what_the_first_stored(tmp_path, caplog):
    small.run({"exploration": [1]}, out=tmp_path / "first")
    folder, results = tmp_path / "shared", []
    second = threading.Thread(
        target=lambda: results.append(small.run({"exploration": [2]}, out=folder))
    )
    with sole_writer(folder):
        second.start()
        while "Waiting for another writer" not in caplog.text and second.is_alive():
            time.sleep(0.01)
        assert not results
        for name, content in files(tmp_path / "first").items():
            (folder / name).write_bytes(content)
    second.join()
    whole = pm.open_sweep(folder)
    xr.testing.assert_equal(whole, small.run({"exploration": [2, 1]}))


HOLDING = """
import sys, time, filelock
with filelock.FileLock(sys.argv[1]):
    print("held", flush=True)
    time.sleep(60)
"""


def test_a_killed_writers_lock_does_not_block_the_next(tmp_path):
    command = [sys.executable, "-c", HOLDING, Path(tmp_path, "pmab.lock")]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        holder.kill()
    assert small.run(out=tmp_path).finished.all()
