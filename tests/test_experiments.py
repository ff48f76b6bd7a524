import re
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm
from experiments.__main__ import EXPERIMENTS, main
from experiments.benchmarks import numba_harmonic, numba_loops, numba_seasonal, plain_jax
from experiments.gpu.hlo import Program

pytestmark = pytest.mark.slow


def test_quick_mode_makes_every_figure_that_the_docs_show(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    page = (Path(__file__).parents[1] / "docs" / "experiments.md").read_text(encoding="utf-8")
    assert {path.name for path in tmp_path.glob("*.png")} == set(
        re.findall(r"figures/(\w+\.png)", page)
    )
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (
        report.count("## ") == len(EXPERIMENTS) and "| 100 | 0.04077 | 0.02438 | 2.663 |" in report
    )


@pytest.mark.parametrize(
    ("policy", "loops"),
    [
        (pm.TwoStage(), (numba_loops.two_stage, plain_jax.two_stage)),
        (pm.PhaseUCB((2, 3, 4)), (numba_loops.phase_ucb, plain_jax.phase_ucb)),
        (pm.SeasonalThompson(8), (lambda *given: numba_seasonal.seasonal_thompson(*given, 8),)),
        (pm.HarmonicThompson(4), (lambda *given: numba_harmonic.harmonic_thompson(*given, (4,)),)),
    ],
)
def test_the_benchmarks_rivals_play_the_same_policy(policy, loops):
    bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.85, 0.1, 0.2], [0.8, 0.5, 0.1, 0.4]], 0.1)
    batch = pm.PeriodicBandit.stack([bandit] * 8)
    ours = np.asarray(pm.simulate(jax.random.key(0), batch, policy, 3000, 64).regret)
    for loop in loops:
        with jax.numpy_rank_promotion("allow"):
            theirs = np.asarray(
                loop(np.asarray(bandit.means, float), bandit.periods, 0.1, 3000, 64)
            )
        assert (
            abs(ours.mean() - theirs.mean()) <= 3.5 * np.hypot(ours.std(), theirs.std()) / 8 + 0.1
        )


LOOPS = """
%body (p: f32[]) -> f32[] {
  %a = f32[4]{0} fusion(%p), kind=kLoop, calls=%fused
  %b = f32[4]{0} bitcast(%a)
  ROOT %c = f32[4]{0} copy(%b)
}
%test (p: f32[]) -> pred[] {
  ROOT %d = pred[] fusion(%p), kind=kLoop, calls=%fused
}
ENTRY %main (p: f32[]) -> f32[] {
  %e = (f32[]) while(%p), condition=%test, body=%body, x={"known_trip_count":{"n":"10"}}
  ROOT %f = (f32[]) while(%e), condition=%test, body=%body
}
"""


def test_the_gpu_check_counts_launches_and_waits():
    whole = Program(LOOPS).whole(unknown_trips=7)
    assert (whole.launches, whole.waits) == (10 * 2 + 7 * 3, 7)
