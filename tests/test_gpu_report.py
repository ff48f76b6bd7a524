"""That the GPU report can fail, and outlives its rows. `make gpu-rehearsal` runs its parts."""

import contextlib
import os
import re
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm
from experiments.common import key
from experiments.gpu import correctness, jobs, report, speed
from experiments.gpu.agreement import compare, reference
from experiments.gpu.internals import POLICIES
from experiments.gpu.parts import Finding, Part, Row, Runner
from experiments.gpu.processes import ON_CPU, Lane

pytestmark = pytest.mark.slow


@pytest.fixture
def lane(tmp_path):
    environment = ON_CPU | {"NUMBA_ENABLE_CUDASIM": "1"}
    with (
        (tmp_path / "log").open("a") as log,
        contextlib.closing(Lane(environment, {}, log)) as lane,
    ):
        lane.deadline = time.monotonic() + 3600
        yield lane


def test_rows_that_fail_abort_or_hang_do_not_stop_the_next(lane, tmp_path):
    file = tmp_path / "report.md"

    def hang(lane):
        lane.deadline = time.monotonic() + 0.5
        lane.device(time.sleep, 3600)

    def hang_in_a_command(lane):
        lane.deadline = time.monotonic() + 0.5
        return Finding(fault=lane.python("-c", "import time; time.sleep(3600)")[1])

    def count_saved(lane):
        return Finding([lane.device(str, file.read_text().count("FAILED"))])

    rows = [
        Row("raises", lambda lane: lane.device(int, "x"), lambda lane: lane.device(os._exit, 1)),
        Row("dies", lambda lane: lane.device(os._exit, 134)),
        Row("hangs", hang),
        Row("a command hangs", hang_in_a_command),
        Row("a command fails", lambda lane: Finding(fault=lane.python("-c", "1 / 0")[1])),
        Row("last", count_saved),
    ]
    failed = Runner([lane], file, 3600, frees_gpu=True).run("title", Part(["seen"], rows, ""))
    assert failed == [row.name for row in rows[:-1]]
    for line in ("raises.*ValueError", "dies.*134", "hangs.*out of time", r"last \| 5 \| ok"):
        assert re.search(line, file.read_text())
    assert "ZeroDivisionError" in (tmp_path / "log").read_text()


def test_a_part_that_is_out_of_time_fails_its_other_rows(lane, tmp_path):
    part = Part([], [Row("late", lambda _: Finding())], "")
    assert Runner([lane], tmp_path / "report.md", 0, frees_gpu=False).run("title", part) == ["late"]


def test_the_command_refuses_a_cpu_and_reports_a_failed_row(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # this process keeps its device
    (tmp_path / "empty.csv").touch()
    given = [
        "closing",
        "--rows",
        "pmab",
        "--table",
        f"{tmp_path}/empty.csv",
        "--out",
        str(tmp_path),
    ]
    with pytest.raises(SystemExit, match="no GPU"):
        report.main(given)
    with pytest.raises(SystemExit, match=r"^True$"):
        report.main([*given, "--any-device"])
    assert "- FAILED closing: pmab run" in (tmp_path / "report.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("arguments", [[], ["--any-device"]])
def test_every_part_has_rows_with_names_of_their_own(arguments, tmp_path):
    options = report.parse(arguments)
    options.scratch = tmp_path
    parts = report.chosen_parts(options)
    assert list(parts) == list(report.PARTS)
    assert all(len({row.name for row in x.rows}) == len(x.rows) for x in parts.values())
    manual = (Path(__file__).parents[1] / "docs" / "gpu.md").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^\| `(\w+)` \|", manual) == list(parts)


def test_it_covers_every_policy_with_arguments_that_are_valid_at_full_size():
    checked = [
        job for x in (correctness.SHORT, correctness.LONG) for _, job in correctness.simulations(x)
    ]
    for noise in ("gaussian", "bernoulli"):
        assert {type(x.policy) for x in checked if x.noise == noise} >= set(POLICIES.values())
    for job in (*checked, *speed.JOBS.values(), speed.TOURNAMENT):
        if isinstance(job, jobs.Simulation):
            job.policy.check(pm.protocols.Problem(len(job.periods), job.horizon, job.sigma))


def test_the_policies_that_leap_play_long_enough_for_rewards_to_change_their_choices():
    leaping = [x for _, x in correctness.simulations(correctness.SHORT) if x.engine == "leap"]
    assert leaping and all(np.ptp(job.replace(runs=16).call()()[0]) > 1 for job in leaping)


@pytest.mark.parametrize("estimator", jobs.ESTIMATORS)
def test_each_gradient_gets_the_estimator_that_it_is_named_for(estimator):
    point, build = jobs.Gradient(estimator, horizon=8, runs=8).problem()
    names = {"score function": "weights", "differences": "exploration"}
    name = names.get(estimator, "bandit.rewards" if "ratio" in estimator else "bandit.means")
    given = *build(point), 8, 8, [name]
    found = jax.eval_shape(lambda k: pm.regret_gradient(k, *given, estimator=estimator), key())
    assert set(found.estimators.values()) == {estimator}


def test_a_comparison_notices_each_kind_of_difference():
    ours, other = np.random.default_rng(0).normal(50, 1, (2, 2, 1000))
    assert not compare(ours, ours, 0.9).fault and not compare(ours[:1, :1], ours).fault
    assert not compare(other, ours).fault and "too few" in compare(other, ours, 0.9).fault
    assert "means differ" in compare(other + 0.4, ours).fault
    assert "not finite" in compare(np.where(ours > 53, np.nan, ours), ours).fault
    assert not compare(ours[0] * 1.01, ours[0]).fault and compare(ours[0] * 1.2, ours[0]).fault


def test_without_a_gpu_the_devices_side_is_the_accelerators_profile(lane):
    job = jobs.Simulation(pm.UCB(), horizon=8, runs=16)
    broken = jobs.Contender("broken", {"compiler_options": [("no_such_option", 1)]})
    with pytest.raises(RuntimeError, match="no_such_option"):
        lane.device(jobs.play, broken, job)
    assert not compare(lane.device(jobs.play, jobs.SHIPPED, job), reference(job, lane), 1).fault


@pytest.mark.parametrize(
    ("policy", "other", "horizon", "runs"),
    [
        (pm.PhaseUCB((2, 3)), {"exploration": 4.0}, 400, 100),
        (pm.PhaseUCB((3, 31)), {"exploration": 4.0}, 800, 40),  # too many rows for shared memory
        (pm.TwoStage(periods=(1, 2)), {"delta": 0.02}, 4000, 24),
    ],
)
def test_simulated_cuda_kernels_play_the_packages_policies(policy, other, horizon, runs, lane):
    given = jobs.Simulation(policy, periods=policy.periods, sigma=0.3, horizon=horizon, runs=runs)
    found = lane.device(jobs.play, jobs.NUMBA_CUDA, given)
    same, changed = (given.replace(policy=x, runs=512) for x in (policy, policy.replace(**other)))
    assert not compare(found, same.call()()).fault
    assert compare(found, changed.call()()).fault


def test_the_cuda_kernels_compile_for_an_h100(monkeypatch):
    """The simulator runs them as plain Python, and so passes what Numba cannot type."""
    from numba import cuda, float32, float64, int32
    from numba.cuda import dispatcher
    from numba.cuda.cudadrv import nvvm

    from experiments.gpu import numba_kernels as kernels

    if not nvvm.is_available():
        pytest.skip("NVIDIA's compiler is not installed")
    card = types.SimpleNamespace(compute_capability=(9, 0))
    monkeypatch.setattr(dispatcher, "get_current_device", lambda: card)
    short, weekly = map(kernels.row_starts, (speed.TOURNAMENT.periods, speed.WEEKLY))
    for kernel, memory in (
        (kernels.phase_ucb_kernel(short), "ld.shared"),
        (kernels.phase_ucb_kernel(weekly), "ld.local"),
        (kernels.tournament_kernel(short, 9), "ld.local"),
    ):
        signature = float32[::1], float32, int32, float64[::1]
        ptx, _ = cuda.compile_ptx(kernel.py_func, signature, fastmath=True, cc=(9, 0))
        assert "sm_90" in ptx and memory in ptx
