"""Policies on real tables: python -m experiments.real_data FILE [FILE ...]."""

import argparse
from pathlib import Path

import numpy as np

import pmab_jax as pm
from experiments.common import Report, key

RUNS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    rows = []
    for path in parser.parse_args().files:
        table = pm.read_table(path)
        rewards, longest = table.rewards, table.suggested_period or 32
        bandit, best_fixed = pm.ReplayBandit.from_array(rewards), rewards.sum(axis=0).max()
        plan = sum(rewards[phase::longest].sum(axis=0).max() for phase in range(longest))
        policies = (
            pm.SeasonalThompson(longest),
            pm.SeasonalThompson(longest, half_life=len(rewards) / 5),
            pm.TwoStage(),
            pm.Thompson(),
        )
        earned = [
            np.mean(pm.simulate(key(), bandit, p, len(rewards), RUNS).reward) for p in policies
        ]
        rows.append(
            (
                path.stem,
                "{:,} x {}".format(*rewards.shape),
                longest,
                *(f"{x / best_fixed:.3f}" for x in (plan, *earned)),
            )
        )
    headings = ["table", "steps x arms", "max_period", "best plan in hindsight", "SeasonalThompson"]
    Report(Path()).table([*headings, "with half_life T/5", "TwoStage", "Thompson"], rows)


if __name__ == "__main__":
    main()
