"""What each option of a simulation costs, beside the same call without it."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import pmab_jax as pm
from experiments.autocorrelation import Persistent
from experiments.benchmarks.timing import SIGMA, Rival, instance, rates
from experiments.common import SHORT_PERIODS, Report, key

RUNS = 512


def options(report: Report) -> None:
    batch = pm.families.sinusoids(key(), SHORT_PERIODS, SIGMA, instances=RUNS)
    best = {"best": lambda step: step.arm == step.means.argmax()}
    rows = []
    for cls, horizon in ((pm.PhaseUCB, 20_000), (pm.TwoStage, 50_000)):

        def call(
            cls: Callable[..., pm.Policy] = cls, horizon: int = horizon, **changes: Any
        ) -> Rival:
            policy = cls(periods=changes.pop("periods", SHORT_PERIODS))
            given = key(), changes.pop("bandit", instance()), policy, horizon, RUNS
            return functools.partial(pm.simulate, *given, **changes), 1

        pairs = [
            (call(), call(checkpoints="log")),
            (call(), call(metrics=best)),
            (call(bandit=batch), call(bandit=batch, periods="true")),
            (call(), call(bandit=Persistent(batch.sigma[0], instance(), 0.5))),
        ]
        rows.append((cls.__name__, *(operator.truediv(*rates(*pair)) for pair in pairs)))
    names = ['`checkpoints="log"`', "a metric", '`periods="true"`', "AR(1) noise"]
    report.table(["time with it, over without", *names], rows)
