"""`pmab run`."""

import itertools
import json as jsonlib
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pmab_jax import plots, theory
from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.cli import shared
from pmab_jax.core.checks import whole_number
from pmab_jax.core.intervals import mean_and_margin
from pmab_jax.core.progress import progress_bar
from pmab_jax.policies.catalogue import POLICIES
from pmab_jax.policies.paper.two_stage import TwoStage
from pmab_jax.sweeps import comparison

FILE_RUNS = 8
_POLICY_HELP = f"Repeat to compare. One of: {', '.join(POLICIES)}."


def run(
    context: typer.Context,
    file: Annotated[Path | None, typer.Argument(help="A table to replay; else the demo.")] = None,
    columns: shared.Columns = None,
    policy: Annotated[list[str] | None, typer.Option(help=_POLICY_HELP)] = None,
    runs: Annotated[int | None, typer.Option(help="1,000 for the demo, 8 for a file.")] = None,
    horizon: Annotated[float | None, typer.Option(help="Steps, such as 5000 or 1e6.")] = None,
    max_period: Annotated[int | None, typer.Option(help="The largest period to consider.")] = None,
    n: Annotated[int | None, typer.Option("--n", help="two-stage: pulls an arm at first.")] = None,
    g: Annotated[int | None, typer.Option("--g", help="two-stage: excluded width.")] = None,
    H: Annotated[float | None, typer.Option("--H", help="two-stage: threshold height.")] = None,
    sigma: Annotated[float | None, typer.Option(help="The noise level to assume.")] = None,
    periods: Annotated[str | None, typer.Option(help="Known periods: 24, or 24,168.")] = None,
    seed: int = 0,
    plot: Annotated[Path | None, typer.Option(help="Where to save the regret plot.")] = None,
    json: shared.Json = False,
    time: shared.Time = None,
    arm: shared.Arm = None,
    reward: shared.Reward = None,
    header: shared.Header = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    date_order: shared.DateOrder = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    empty_rows: shared.EmptyRows = "keep",
) -> None:
    """Compare policies on the same noise, on a built-in instance or on your table."""
    shared.check_plot_path(plot)
    bandit: Any
    longest: int | None
    season: int | None
    if file is None:
        if columns is not None:
            raise ValueError("--columns picks from a file: give one, as in pmab run FILE.csv.")
        bandit = comparison.demo_bandit()
        names = [f"arm {k}" for k in range(bandit.arms)]
        length, longest, season = (
            comparison.DEMO_HORIZON,
            comparison.DEMO_MAX_PERIOD,
            bandit.longest,
        )
        shared.say(
            f"Built-in instance: periods {_listed(bandit.periods)}, sigma {bandit.sigma:.2g}.", json
        )
    else:
        table = shared.read(file, context)
        bandit, names = ReplayBandit.from_array(table.rewards, sigma), list(table.arms)
        length, longest = len(table.rewards), table.suggested_period
        season = longest // 7 if longest and longest % 7 == 0 and longest > 7 else longest
        if bandit.sigma_estimated:
            shared.say(
                f"Estimated sigma from the table: {bandit.sigma:.4g}; --sigma sets it.", json
            )
    steps = whole_number("--horizon", length if horizon is None else horizon, high=2 * 10**9)
    runs = whole_number(
        "--runs", (FILE_RUNS if file else comparison.DEMO_RUNS) if runs is None else runs
    )
    given: dict[str, Any] = {"n": n, "g": g, "H": H, "sigma": sigma, "max_period": max_period}
    given["periods"] = _parse_periods(periods, bandit.arms)
    policies = comparison.build_policies(
        policy or comparison.DEFAULT_POLICIES, bandit, steps, given, longest
    )
    if "seasonal-thompson" in policies and max_period is None:
        limit = vars(policies["seasonal-thompson"])["max_period"]
        shared.say(f"seasonal-thompson looks for periods up to {limit}; see --max-period.", json)
    if isinstance(two_stage := policies.get("two-stage"), TwoStage):
        _warn_of_limits(two_stage, bandit, steps, season, json)

    with progress_bar("simulating", runs * len(policies), None if json else True) as advance:
        trials = comparison.compare(bandit, policies, steps, runs, seed, advance)
    best_fixed = comparison.best_fixed_reward(bandit, steps)
    if json:
        _print_json(trials, names, steps, best_fixed)
    else:
        shared.say(f"{runs:,} runs of {steps:,} steps on {bandit.arms} arms.")
        _print_tables(trials, bandit, steps * runs, best_fixed)
    if plot or not json:
        plot = plot or _unused(Path("regret.png"))
        figure, axes = plots.new_figure()
        plots.regret_curves({name: trial.result for name, trial in trials.items()}, axes[0, 0])
        axes[0, 0].set_title(plots.plain_text(file.name if file else "built-in instance"))
        plots.save_figure(figure, plot)
        shared.say(f"Saved the regret plot to {plot}.", json)


def _parse_periods(text: str | None, arms: int) -> list[int] | None:
    if text is None:
        return None
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise ValueError(f"--periods takes whole numbers, such as 24 or 24,168; got {text!r}.")
    periods = [int(part) for part in text.split(",")]
    return periods * arms if len(periods) == 1 else periods


def _warn_of_limits(
    policy: TwoStage, bandit: Any, horizon: int, season: int | None, aside: bool
) -> None:
    if warning := comparison.reach_warning(policy, bandit, horizon, season):
        shared.say(warning, aside)
    elif isinstance(bandit, PeriodicBandit) and policy.periods is None:
        settings = {name: getattr(policy, name) for name in ("n", "g", "H", "sigma")}
        for finding in theory.check_assumptions(bandit, horizon, **settings).findings:
            if not finding.holds:
                shared.say(
                    f"Assumption {finding.number} fails: {finding.detail} {finding.remedy}", aside
                )


def _print_json(
    trials: dict[str, comparison.Trial], arms: list[str], horizon: int, best: float
) -> None:
    policies = {
        name: {
            "regret": float(np.mean(trial.result.regret)),
            "reward": float(np.mean(trial.result.reward)),
            "periods": trial.usual_periods,
        }
        for name, trial in trials.items()
    }
    print(
        jsonlib.dumps(
            {"horizon": horizon, "arms": arms, "best_fixed_reward": best, "policies": policies}
        )
    )


def _print_tables(
    trials: dict[str, comparison.Trial], bandit: Any, steps: int, best: float
) -> None:
    truth = np.asarray(bandit.periods) if isinstance(bandit, PeriodicBandit) else None
    middle = ["reward / best fixed arm"] if truth is None else ["true periods", "identified"]
    rows = []
    for name, trial in trials.items():
        if truth is None:
            cells = [f"{np.mean(trial.result.reward) / best:.3f}" if best > 0 else "-"]
        else:
            cells = [
                _listed(truth),
                f"{(np.asarray(trial.result.periods) == truth).all(axis=1).mean():.1%}",
            ]
        speed = f"{steps / trial.seconds:,.0f}"
        rows.append(
            [name, _interval(trial.result.regret), _listed(trial.usual_periods), *cells, speed]
        )
    shared.show_table(["policy", "regret (95% CI)", "estimated periods", *middle, "steps/s"], rows)
    shared.say("Steps a second include compiling.")
    if len(trials) > 1:
        pairs = itertools.combinations(trials, 2)
        differences = (
            [
                f"{a} - {b}",
                _interval(
                    np.asarray(trials[a].result.regret) - np.asarray(trials[b].result.regret)
                ),
            ]
            for a, b in pairs
        )
        shared.show_table(["difference in regret, paired", "mean (95% CI)"], differences)


def _interval(samples: Any) -> str:
    mean, margin = mean_and_margin(samples)
    digits = max(0, 3 - math.floor(math.log10(abs(mean)))) if mean else 0
    if margin > 1e-6 * abs(mean):
        digits = max(digits, -math.floor(math.log10(margin)))
    return f"{mean:,.{digits}f}" + ("" if np.isnan(margin) else f" \u00b1 {margin:,.{digits}f}")


def _listed(periods: Any) -> str:
    return ", ".join(map(str, np.asarray(periods).tolist()))


def _unused(path: Path) -> Path:
    """A plot that nobody named must not replace a file."""
    names = (path.with_stem(f"{path.stem}-{i}") if i > 1 else path for i in itertools.count(1))
    return next(name for name in names if not name.exists())
