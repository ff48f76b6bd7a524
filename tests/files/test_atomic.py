import subprocess
import sys

import pytest

from pmab_jax.files.atomic import write_atomically

STALLED = """
import os, sys
from pmab_jax.files.atomic import write_atomically
os.fsync = lambda _: (print("written", flush=True), input())
write_atomically(sys.argv[1], b"never")
"""


@pytest.mark.slow
def test_a_save_clears_what_a_killed_one_left_but_spares_a_live_one(tmp_path):
    path, pipe = tmp_path / "agent.npz", subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", STALLED, path], stdin=pipe, stdout=pipe) as other:
        assert other.stdout.readline().strip() == b"written"
        write_atomically(path, b"first")
        assert len(list(tmp_path.iterdir())) == 2
        other.kill()
    write_atomically(path, b"second")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"second"
