"""Reproduce the figures and tables: python -m experiments [--quick] [--out DIR] [NAME ...]."""

import argparse
import time
from pathlib import Path

import jax

from experiments import (
    ablation,
    autocorrelation,
    comparisons,
    decompositions,
    network,
    ranking,
    regret_rates,
    robustness,
    rule_for_h,
    sensitivity,
    simulated_logs,
    stage_one,
    stages,
)
from experiments.common import Report

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        stage_one.table_and_figures,
        stage_one.identification_rates,
        regret_rates.against_horizon,
        regret_rates.against_periods,
        decompositions.phases_against_lcm,
        decompositions.common_period,
        sensitivity.h_and_g,
        rule_for_h.rule_for_h,
        autocorrelation.autocorrelation,
        robustness.robustness,
        stages.stages,
        stages.stages_on_tables,
        sensitivity.sobol,
        sensitivity.sobol_coverage,
        sensitivity.tuning,
        ranking.ranking,
        ranking.real_tables,
        ablation.ablation,
        ablation.long_ablation,
        ablation.cross_validation,
        comparisons.seasonal_thompson,
        comparisons.clicks,
        comparisons.rare_clicks,
        comparisons.real_periods,
        comparisons.worst_cases,
        simulated_logs.calibration,
        simulated_logs.coverage,
        network.network,
    )
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--tables", type=Path, help="a folder of CSV files, for the real tables")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {unknown.pop()}; choose from {', '.join(EXPERIMENTS)}")
    report, start = Report(options.out, options.quick, tables=options.tables), time.perf_counter()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or EXPERIMENTS:
        report.say(f"## {name} (from {time.perf_counter() - start:.0f} s)")
        EXPERIMENTS[name](report)
        (options.out / "report.md").write_text("\n".join(report.lines), encoding="utf-8")
        if not options.quick:
            # Compiled kernels hold memory maps, of which a process may have only so many.
            jax.clear_caches()
    print(f"Wrote {options.out} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
