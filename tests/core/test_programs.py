"""Compiled programs in memory and on disk. `jax.clear_caches` stands in for a new process."""

import functools
import io
import os
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.backends import devices, program_cache, programs
from pmab_jax.core import progress

KEY, BANDIT = jax.random.key(0), pm.PeriodicBandit.from_means([[0.9], [0.2]], 0.1)
TABLE = np.zeros(5000, np.int32)


class Listed(pm.Policy):
    def init(self, problem):
        return ()

    def select(self, state, t, key):
        return jax.numpy.asarray(TABLE)[2500 + t]

    def update(self, state, t, arm, reward):
        return state


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PMAB_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def anew():
    """Runs a job with empty memory, and gives its answer and what was traced or compiled."""
    events = set()

    def note(event, duration, fun_name="", **_):
        if "_step" in fun_name or "tripled" in fun_name:
            events.update(kind for kind in ("trace", "backend") if kind in event)

    def run(job):
        jax.clear_caches()
        events.clear()
        return job(), set(events)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield run
    jax.monitoring.unregister_event_duration_listener(note)


@programs.program(static=0)
def tripled(x):
    return 3 * x


def mean():
    return float(tripled(np.float32(1)))


def regret(policy):
    return lambda: float(pm.simulate(KEY, BANDIT, policy, 20).regret[0])


BOTH = {"trace", "backend"}


def test_a_patch_reaches_no_later_process_whatever_it_is_called(anew, monkeypatch):
    update = pm.DiscountedUCB.update

    @functools.wraps(update)
    def patched(self, state, t, arm, reward):
        return update(self, state, t, arm, -reward)

    with monkeypatch.context() as patch:
        patch.setattr(pm.DiscountedUCB, "update", patched)
        assert anew(regret(pm.DiscountedUCB())) == (pytest.approx(19 * 0.7), BOTH)
    assert anew(regret(pm.DiscountedUCB())) == (pytest.approx(0.7), BOTH)
    assert anew(regret(pm.DiscountedUCB())) == (pytest.approx(0.7), {"trace"})


def test_what_a_stored_program_returns_can_be_differentiated(anew, folder):
    def doubled(x):
        return 2 * x

    double = programs.Program(doubled, 0)
    fresh, stored = (anew(lambda: double(np.float32([1, 2])))[0] for _ in range(2))
    assert any(folder.iterdir()) and jax.typeof(stored) == jax.typeof(fresh)
    assert jax.grad(lambda x: x.sum())(stored).tolist() == [1, 1]


@pytest.mark.slow
def test_a_second_process_compiles_no_part_of_a_score_function(compilations):
    def gradient():
        jax.clear_caches()
        found = pm.regret_gradient(KEY, BANDIT, pm.EpsilonGreedy(), 9, 2, ["epsilon"])
        return float(found.gradient["epsilon"].value), sum("ward" in x for x in compilations)

    first = gradient()
    assert first[1] == 2 and gradient() == first


def test_a_users_code_is_traced_and_an_edit_is_seen(anew, monkeypatch):
    assert anew(regret(Listed())) == (0, BOTH) and anew(regret(Listed())) == (0, {"trace"})
    monkeypatch.setitem(globals(), "TABLE", np.int32(np.arange(5000) == 2503))
    assert anew(regret(Listed())) == (pytest.approx(0.7), BOTH)


def test_programs_that_differ_only_in_the_argument_they_read_are_told_apart():
    first, second = (programs.Program(x, 0) for x in (lambda a, b: a + 1, lambda a, b: b + 1))
    assert [float(x(np.float32(1), np.float32(5))) for x in (first, second)] == [2, 6]


def test_a_name_changes_with_jax_its_settings_the_options_and_the_processor(monkeypatch):
    lowered = jax.jit(lambda x: x + 1).lower(1.0)

    def name(options=()):
        return program_cache.entry_name(lowered, options, jax.devices()[0])

    names = [name(), name((("an option", 1),))]
    for change in [(jax, "__version__", "0.99"), (program_cache, "_processor", "another".split)]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            names.append(name())
    with jax.default_matmul_precision("highest"):
        names.append(name())
    assert None not in names and len(set(names)) == 5 and name() == names[0]


def test_an_option_that_xla_has_dropped_stops_no_run(monkeypatch):
    for name in ("CPU", "ACCELERATOR"):
        profile = getattr(devices, name)
        options = (("xla_long_gone", True), *profile.compiler_options)
        monkeypatch.setattr(devices, name, profile._replace(compiler_options=options))
    assert mean() == 3


def test_a_torn_or_altered_file_is_replaced(anew, folder):
    anew(mean)
    [entry] = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:40], whole[:-9] + bytes(9)):
        entry.write_bytes(damaged)
        assert anew(mean) == (3, BOTH) and anew(mean) == (3, {"trace"})


@pytest.mark.skipif(sys.platform == "win32", reason="uses Unix's permissions")
def test_it_is_private_and_reads_nothing_that_others_could_write(anew, folder):
    anew(mean)
    [entry] = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    for path in (entry, folder):
        path.chmod(0o777)
        assert anew(mean) == (3, BOTH)


def test_it_can_be_turned_off_and_cleared_and_needs_no_folder(anew, folder, monkeypatch):
    anew(mean)
    (folder / "notes.txt").touch()
    with monkeypatch.context() as patch:
        patch.setenv("PMAB_NO_CACHE", "1")
        assert anew(mean) == (3, BOTH)
    assert pm.clear_cache() > 0 and os.listdir(folder) == ["notes.txt"]
    monkeypatch.setenv("PMAB_CACHE_DIR", str(folder / "notes.txt"))
    assert anew(mean) == (3, BOTH) and pm.clear_cache() == 0


def test_it_keeps_the_entries_used_last_within_its_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache, "MOST_BYTES", 300)
    for age, name in enumerate("ab"):
        program_cache.write_entry(tmp_path, name, bytes(100))
        os.utime(tmp_path / f"{name}-cache", (1e9 - age, 1e9 - age))
    assert program_cache.read_entry(tmp_path, "b") == bytes(100)
    program_cache.write_entry(tmp_path, "c", bytes(100))
    assert sorted(os.listdir(tmp_path)) == ["b-cache", "c-cache"]


def test_threads_compile_a_program_once(compilations):
    double = programs.Program(lambda x: 2 * x, 0)
    threads = [threading.Thread(target=double, args=(np.float32(3),)) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert float(double(np.float32(4))) == 8 and len(compilations) == 1


def test_the_progress_bar_says_when_it_is_compiling(monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())

    def traced_until_shown(x):
        deadline = time.monotonic() + 30
        while "compiling" not in shown.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
        return x

    with progress.progress_bar("sweeping", 1, True):
        jax.jit(traced_until_shown)(1)
    assert "sweeping" in shown.getvalue().rpartition("compiling")[2]
    assert "compiling" in shown.getvalue()


@pytest.mark.slow
def test_processes_share_it_at_once_and_beside_jaxs_own_cache(tmp_path, folder):
    def run(*arguments, copies=1, **settings):
        command = [sys.executable, "-m", "pmab_jax", *arguments]
        options = {"env": os.environ | settings, "cwd": tmp_path, "text": True}
        jobs = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(copies)]
        printed = {job.communicate()[0] for job in jobs}
        assert not any(job.returncode for job in jobs)
        return printed

    job = ("run", "--policy", "uniform", "--horizon", "9", "--json")
    expected = run(*job, "--no-cache")
    assert not folder.exists() and run(*job, copies=2) == expected
    entries = {path: path.stat().st_ino for path in folder.iterdir()}
    assert entries and run(*job) == expected
    assert entries == {path: path.stat().st_ino for path in folder.iterdir()}
    assert "Freed" in run("clear-cache").pop() and not os.listdir(folder)
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    assert run(*job, **theirs) == expected and not os.listdir(folder)
