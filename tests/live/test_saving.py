"""Jobs that share an agent's file lose none of each other's rewards."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pmab_jax as pm

# Each job loads the file and learns. It saves on the word, and reports when it is about to write.
JOB = """
import os, sys
import pmab_jax as pm
agent, fsync = pm.Agent.load(sys.argv[1]), os.fsync
agent.observe(0, int(sys.argv[2]), 1.0)
os.fsync = lambda file: (print("writing", flush=True), input(), fsync(file))
print("ready", flush=True), input()
agent.save(sys.argv[1])
"""


@pytest.fixture
def path(tmp_path):
    pm.Agent(pm.UCB(), 2, 99, 1.0).save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


def means(path):
    return pm.Agent.load(path).beliefs().mean.tolist()


def test_the_second_save_is_refused_and_the_remedy_keeps_both_rewards(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    Path("link").symlink_to(path)
    first, second = pm.Agent.load(path), pm.Agent.load("link")
    first.observe(0, 0, 1.0)
    second.observe(0, 1, 2.0)
    first.save(path)
    second.save("spare.npz")
    for spelling in (path, "agent.npz", "link"):
        with pytest.raises(ValueError, match=r"has changed since.*Load it again"):
            second.save(spelling)
    again = pm.Agent.load(path)
    again.observe(0, 1, 2.0)
    again.save(path)
    assert means(path) == [1, 2] and means("spare.npz")[1] == 2
    assert sorted(os.listdir()) == ["agent.npz", "link", "spare.npz"]


def test_an_agent_saves_over_its_own_saves_only(tmp_path):
    agent, path = pm.Agent(pm.UCB(), 2, 99, 1.0), tmp_path / "agent.npz"
    agent.save(path)
    twin = copy.copy(agent)
    for arm in (0, 1):
        agent.observe(0, arm, 3.0)
        agent.save(path)
    with pytest.raises(ValueError, match="has changed"):
        twin.save(path)
    assert means(path) == [3, 3]
    path.unlink()
    twin.observe(0, [0, 1], 5.0)
    twin.save(path)
    assert means(path) == [5, 5]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/locks").exists(), reason="it reads Linux's list of locks")
def test_a_save_that_starts_while_another_process_writes_is_refused(path):
    def start(arm):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-c", JOB, path, str(arm)]
        return subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes)

    def is_waiting(job):
        lines = Path("/proc/locks").read_text().splitlines()
        return any({"->", str(job.pid)} <= set(line.split()) for line in lines)

    with start(0) as first, start(1) as second:
        assert first.stdout.readline() == second.stdout.readline() == "ready\n"
        print(file=first.stdin, flush=True)
        assert first.stdout.readline() == "writing\n"
        print("\n", file=second.stdin, flush=True)
        while second.poll() is None and not is_waiting(second):
            pass
        first.communicate("\n")
        assert "has changed since" in second.communicate()[1] and first.returncode == 0
    assert means(path)[0] == 1
