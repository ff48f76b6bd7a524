import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import xarray as xr

from pmab_jax.sweeps import work
from tests.sweeps import small

ROOT = Path(__file__).parents[2]
KILLED_MID_WRITE = """
import os, sys
from tests.sweeps import small
calls = []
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


def test_resumes_after_a_kill(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED_MID_WRITE, tmp_path], cwd=ROOT).returncode
    finished = {name: value for name, value in contents(tmp_path).items() if name.endswith(".nc")}
    assert len(finished) == 2
    xr.testing.assert_identical(small.run(out=tmp_path), small.run())
    assert finished.items() < contents(tmp_path).items() and len(contents(tmp_path)) == 7


@pytest.mark.parametrize("writes", [0, 3])
def test_resumes_after_a_full_disk(tmp_path, monkeypatch, writes):
    room = iter(range(writes))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", fsync)
        small.run(out=tmp_path)
    xr.testing.assert_identical(small.run(out=tmp_path), small.run())


def test_damaged_chunks_are_computed_again(tmp_path):
    expected = small.run(out=tmp_path)
    chunks = sorted(tmp_path.glob("*.nc"))
    with xr.open_dataset(chunks[0]) as chunk:
        first = chunk.reward.values.tobytes()
    chunks[1].write_bytes(chunks[1].read_bytes()[:3000])
    chunks[2].write_bytes(b"")
    shutil.copy(chunks[0], chunks[3])
    chunks[0].write_bytes(chunks[0].read_bytes().replace(first, bytes(len(first))))
    xr.testing.assert_identical(small.run(out=tmp_path), expected)


def test_another_sweeps_folder_is_refused_and_untouched(tmp_path):
    small.run(out=tmp_path)
    before = contents(tmp_path)
    for change in ({"seed": 1}, {"grid": dict(reversed(small.GRID.items()))}):
        with pytest.raises(ValueError, match=f"different sweep: see its {next(iter(change))}"):
            small.run(out=tmp_path, **change)
    assert contents(tmp_path) == before
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match="other files"):
        small.run(out=tmp_path)


def test_a_version_1_folder_opens_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "sweep-v1", tmp_path / "sweep")
    before, grid = contents(folder), {"exploration": [2, -1]}
    stored = small.run(grid, out=folder)
    assert contents(folder) == before
    xr.testing.assert_allclose(stored.curve, small.run(grid).curve)


# Dask leaves some of its own sockets for the garbage collector to close.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result(tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    grid = {"exploration": [0.01 * i for i in range(4 * work.FEWEST_CHUNKS)]}
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, killed_at = cluster.workers[0].pid, []

        def kill_midway():
            deadline = time.monotonic() + 120
            while not any(tmp_path.glob("*.nc")) and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, signal.SIGKILL)
            killed_at.append(len(list(tmp_path.glob("*.nc"))))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        result = small.run(grid, executor=client, out=tmp_path)
        killer.join()
    assert 0 < killed_at[0] < work.FEWEST_CHUNKS
    xr.testing.assert_identical(result, small.run(grid))
