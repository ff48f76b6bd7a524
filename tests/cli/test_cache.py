import os
import subprocess
import sys

import pytest

from pmab_jax.cli import cache

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="sets the cache folder as Linux does"
)


@pytest.mark.slow
def test_the_cache_is_kept_can_be_refused_and_survives_damage(tmp_path):
    def run(home, *flags):
        settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
            "XDG_CACHE_HOME": str(home)
        }
        command = [
            sys.executable,
            "-m",
            "pmab_jax",
            "run",
            "--policy",
            "uniform",
            "--horizon",
            "9",
            "--json",
            *flags,
        ]
        done = subprocess.run(command, env=settings, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return done.stdout

    expected, folder = run(tmp_path, "--no-cache"), tmp_path / "pmab-jax"
    assert not folder.exists() and run(tmp_path) == expected
    entries = [path for path in folder.rglob("*") if path.is_file()]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    assert entries and run(tmp_path) == expected
    assert not any(entry.exists() and entry.stat().st_size == 40 for entry in entries)
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == expected


def test_it_keeps_the_newest_entries_within_its_bound(tmp_path):
    for age in range(5):
        (tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{age}-cache", (1e9 - age, 1e9 - age))
    cache._trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]
