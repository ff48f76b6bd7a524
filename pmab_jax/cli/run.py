"""`pmab run`."""

import itertools
import json as jsonlib
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer
from numpy.typing import ArrayLike

from pmab_jax import plots, theory
from pmab_jax.bandits import PeriodicBandit, ReplayBandit
from pmab_jax.cli import terminal
from pmab_jax.cli.cache import compiling_time
from pmab_jax.cli.options import Json, Reading
from pmab_jax.cli.policy_options import parse_fields, parse_periods
from pmab_jax.core.checks import whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.streams import seed_key
from pmab_jax.engine.result import Result, as_spacing, checkpoints
from pmab_jax.files.tables import Table
from pmab_jax.plots.choices import draw_plans, usual_arms
from pmab_jax.policies.catalogue import PARTS, POLICIES, policy_class
from pmab_jax.policies.seasonal.harmonic_thompson import HarmonicThompson
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols import Bandit
from pmab_jax.protocols.bandit import promised_periods
from pmab_jax.sweeps import run_defaults
from pmab_jax.sweeps.compare import comparison_table, play_policies
from pmab_jax.sweeps.table_seasons import calendar_seasons, detected_seasons

FILE_RUNS = 8
MOST_RECORDED = 10**7  # runs times steps, past which the plot leaves out the choices

_POLICY_HELP = f"Repeat to compare. One of: {', '.join(POLICIES)}; or your own, as module:Class."


def _part_help(role: str) -> str:
    default = run_defaults.DEFAULT_PARTS[role]
    return (
        f"staged: {', '.join(PARTS[role][1])}, or your own as module:Class; by default {default}."
    )


def run(
    context: typer.Context,
    reading: Reading,
    file: Annotated[Path | None, typer.Argument(help="A table to replay; else the demo.")] = None,
    policy: Annotated[list[str] | None, typer.Option(help=_POLICY_HELP)] = None,
    runs: Annotated[int | None, typer.Option(help="1,000 for the demo, 8 for a file.")] = None,
    horizon: Annotated[float | None, typer.Option(help="Steps, such as 5000 or 1e6.")] = None,
    max_period: Annotated[int | None, typer.Option(help="The largest period to consider.")] = None,
    n: Annotated[int | None, typer.Option("--n", help="Pulls of each arm in stage one.")] = None,
    g: Annotated[int | None, typer.Option("--g", help="Algorithm 1's excluded width.")] = None,
    H: Annotated[float | None, typer.Option("--H", help="Algorithm 1's threshold height.")] = None,
    sigma: Annotated[float | None, typer.Option(help="The noise level to assume.")] = None,
    periods: Annotated[str | None, typer.Option(help="Known periods: 24, or 24,168.")] = None,
    field: Annotated[
        list[str] | None, typer.Option("--set", help="Any policy's field, as NAME=VALUE.")
    ] = None,
    delay: Annotated[int, typer.Option(help="Steps by which rewards come late.")] = 0,
    seed: int = 0,
    plot: Annotated[Path | None, typer.Option(help="Where to save the regret plot.")] = None,
    json: Json = False,
    estimator: Annotated[str | None, typer.Option(help=_part_help("estimator"))] = None,
    player: Annotated[str | None, typer.Option(help=_part_help("player"))] = None,
) -> None:
    """Compare policies on the same noise, on a built-in instance or on your table."""
    terminal.check_plot_path(plot)
    bandit: PeriodicBandit | ReplayBandit
    longest: int | None
    season: int | None
    if file is None:
        if "columns" in reading.options:
            raise ValueError("--columns picks from a file: give one, as in pmab run FILE.csv.")
        bandit = run_defaults.demo_bandit()
        names = [f"arm {k}" for k in range(bandit.arms)]
        length, longest, season = (
            run_defaults.DEMO_HORIZON,
            run_defaults.DEMO_MAX_PERIOD,
            bandit.longest,
        )
        terminal.say(
            f"Built-in instance: periods {_listed(bandit.periods)}, sigma {bandit.sigma:.2g}.", json
        )
    else:
        table = terminal.read(file, reading, json)
        bandit, names = ReplayBandit.from_array(table.rewards, sigma), list(table.arms)
        length, longest = len(table.rewards), table.suggested_period
        season = longest // 7 if longest and longest % 7 == 0 and longest > 7 else longest
        if bandit.sigma_estimated:
            terminal.say(
                f"Estimated sigma from the table: {bandit.sigma:.4g}; --sigma sets it.", json
            )
    steps = whole_number("--horizon", length if horizon is None else horizon, high=2 * 10**9)
    runs = whole_number(
        "--runs", (FILE_RUNS if file else run_defaults.DEMO_RUNS) if runs is None else runs
    )
    given: dict[str, object] = {"n": n, "g": g, "H": H, "sigma": sigma, "max_period": max_period}
    given |= {"estimator": estimator, "player": player}
    given["periods"] = known_periods = parse_periods(periods, bandit.arms)
    implied, fields = (
        run_defaults.implied_settings(bandit, steps, longest),
        parse_fields(field or []),
    )
    chosen = policy or (run_defaults.FILE_POLICIES if file else run_defaults.DEFAULT_POLICIES)
    if not policy and (estimator or player):
        chosen = ["staged", *chosen]
    cycle = longest or 1.0
    if plot or not json:  # importing takes a while, and detecting seasons leaves a core idle
        context.with_resource(ThreadPoolExecutor(1)).submit(import_module, "matplotlib.figure")
    if file and "seasons" not in fields and HarmonicThompson in map(policy_class, chosen):
        implied["seasons"], cycle = _seasons(table, known_periods, json)
    policies = run_defaults.build_policies(chosen, given, fields, implied)
    draws_plans = bool(file and (plot or not json)) and runs * steps <= MOST_RECORDED
    if "seasonal-thompson" in policies and max_period is None:
        limit = cast(SeasonalThompson, policies["seasonal-thompson"]).max_period
        terminal.say(f"seasonal-thompson looks for periods up to {limit}; see --max-period.", json)
    if isinstance(two_stage := policies.get("two-stage"), TwoStage):
        _warn_of_limits(two_stage, bandit, steps, season, json)

    with (
        progress_bar("simulating", runs * len(policies), None if json else True) as advance,
        compiling_time() as seconds,
    ):
        results = play_policies(
            seed_key(seed),
            bandit,
            policies,
            steps,
            runs,
            advance,
            delay=delay,
            # The plot's axes are linear or logarithmic, by how far apart the regrets turn out.
            spacing=as_spacing(np.union1d(checkpoints(steps), checkpoints(steps, "log")), steps),
            record=draws_plans,
        )
    best_fixed = run_defaults.best_fixed_reward(bandit, steps)
    if json:
        _print_json(results, names, steps, best_fixed)
    else:
        terminal.say(
            f"{runs:,} runs of {steps:,} steps on {bandit.arms} arms: {seconds[0]:.1f} s "
            f"compiling, "
            f"and {seconds[1]:.2f} s more running."
        )
        # A ratio to a total in which gains and losses cancel would mean nothing.
        cancels = file and 2 * best_fixed < np.abs(table.rewards[:steps]).sum(axis=0).min()
        _print_tables(results, promised_periods(bandit), 0 if cancels else best_fixed)
    if plot or not json:
        plot = plot or terminal.unused(Path("regret.png"))
        figure, axes = plots.new_figure(1, 1 + draws_plans)
        if draws_plans:
            pulls = {name: np.asarray(result.arms) for name, result in results.items()}
            draw_plans(usual_arms(table.rewards[:steps], pulls, cycle), names, axes[0, 1])
        plots.regret_curves(results, axes[0, 0])
        axes[0, 0].set_title(plots.plain_text(file.name if file else "built-in instance"))
        plots.save_figure(figure, plot)
        terminal.say(f"Saved the regret plot to {plot}.", json)


def _seasons(
    table: Table, periods: list[int] | None, aside: bool
) -> tuple[list[float] | None, float]:
    """What to tell `HarmonicThompson`, and the cycle by which to draw the choices."""
    if periods:
        return [x for x in periods if x > 1], max(periods)
    calendar = calendar_seasons(table)
    detected = detected_seasons(table, calendar)
    sources = {"from the time column": calendar, "detected": detected}
    told = [f"{' and '.join(f'{x:g}' for x in own)} {how}" for how, own in sources.items() if own]
    what = f"is told the seasons {', '.join(told)}" if told else "learns the seasons as it goes"
    terminal.say(f"harmonic-thompson {what}; --set seasons=[24,168] overrides that.", aside)
    return calendar + detected or None, detected[0] if detected else max(calendar, default=1)


def _warn_of_limits(
    policy: TwoStage, bandit: Bandit, horizon: int, season: int | None, aside: bool
) -> None:
    if warning := run_defaults.reach_warning(policy, bandit, horizon, season):
        terminal.say(warning, aside)
    elif isinstance(bandit, PeriodicBandit) and policy.periods is None:
        settings = {name: getattr(policy, name) for name in ("n", "g", "H", "sigma")}
        for finding in theory.check_assumptions(bandit, horizon, **settings).findings:
            if not finding.holds:
                terminal.say(
                    f"Assumption {finding.number} fails: {finding.detail} {finding.remedy}", aside
                )


def _print_json(results: dict[str, Result], arms: list[str], horizon: int, best: float) -> None:
    policies = {
        name: {
            "regret": float(np.mean(result.regret)),
            "reward": float(np.mean(result.reward)),
            "periods": run_defaults.usual_periods(result),
            "pulls": np.mean(result.pulls, axis=0).tolist(),
        }
        for name, result in results.items()
    }
    print(
        jsonlib.dumps(
            {"horizon": horizon, "arms": arms, "best_fixed_reward": best, "policies": policies}
        )
    )


def _print_tables(results: dict[str, Result], truth: ArrayLike | None, best: float) -> None:
    """`truth` has the true periods, or is None for a table."""
    table, rows = comparison_table(results), []
    for name, result in results.items():
        if truth is None:
            cells = [f"{table.reward[name] / best:.3f}" if best > 0 else "-"]
        else:
            cells = [
                _listed(truth),
                f"{(result.periods == np.asarray(truth)).all(axis=1).mean():.1%}",
            ]
        regret = terminal.interval(table.regret[name], table.ci95[name])
        rows.append([name, regret, _listed(run_defaults.usual_periods(result)), *cells])
    last = ["reward / best fixed arm"] if truth is None else ["true periods", "identified"]
    terminal.show_table(["policy", "regret (95% CI)", "estimated periods", *last], rows)
    if len(results) > 1:
        differences = (
            [f"{a} - {b}", terminal.interval(table[f"minus {b}"][a], table[f"minus {b} ci95"][a])]
            for a, b in itertools.combinations(results, 2)
        )
        terminal.show_table(["difference in regret, paired", "mean (95% CI)"], differences)


def _listed(periods: ArrayLike) -> str:
    return ", ".join(map(str, np.asarray(periods).tolist()))
