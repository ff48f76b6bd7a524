"""`pmab evaluate`."""

import json as jsonlib
import math
from typing import TYPE_CHECKING, Annotated

import typer

from pmab_jax.cli import terminal
from pmab_jax.cli.log_options import (
    Blank,
    Exposure,
    LogFile,
    Minimize,
    Period,
    Step,
    Success,
    Trials,
    Zone,
)
from pmab_jax.cli.options import Json, Reading
from pmab_jax.cli.policy_options import parse_fields, parse_periods
from pmab_jax.logs import evaluation
from pmab_jax.logs.calendar import calendar_of
from pmab_jax.logs.log import read_log
from pmab_jax.sweeps.run_defaults import build_policies

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_POLICIES = ("logged", "uniform", "advice", "thompson")
_POLICY_HELP = (
    "Repeat to compare. A name that pmab run takes; always:ARM; plan:A,B,C; advice, the plan of "
    "pmab advise; or logged."
)
_CHANCE_HELP = "The column of logging chances; or shares, to estimate them from the arms' shares."


def evaluate(
    reading: Reading,
    log: LogFile,
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    policy: Annotated[list[str] | None, typer.Option(help=_POLICY_HELP)] = None,
    chance: Annotated[str | None, typer.Option(help=_CHANCE_HELP)] = None,
    periods: Annotated[str | None, typer.Option(help="Periods to tell the policies.")] = None,
    field: Annotated[
        list[str] | None, typer.Option("--set", help="Any policy's field, as NAME=VALUE.")
    ] = None,
    step: Step = None,
    period: Period = None,
    zone: Zone = None,
    trials: Trials = None,
    success: Success = None,
    exposure: Exposure = None,
    blank: Blank = None,
    minimize: Minimize = False,
    seed: Annotated[int, typer.Option(help="For the policies' draws and the sampling.")] = 0,
    json: Json = False,
) -> None:
    """Estimate what other policies would have earned on a log of past pulls."""
    from pmab_jax.logs.scoring import implied_by, is_fixed

    column = "none" if chance == "shares" else chance
    kinds = {"trials": trials, "success": success, "exposure": exposure, "chance": column}
    pulls = read_log(log, blank=blank, **kinds | reading.options)
    known = parse_periods(periods, len(pulls.names))
    if period is None and known and pulls.times is not None:
        period = max(known)
    calendar = calendar_of(pulls, step, period, zone, [])
    # Names may also follow a single --policy.
    names = list(dict.fromkeys([*(policy or ()), *(more or ())] or DEFAULT_POLICIES))
    implied, fields = implied_by(pulls, calendar), parse_fields(field or [])
    if known:
        implied |= {"periods": known, "seasons": [x for x in known if x > 1]}
    learners = [name for name in names if not is_fixed(name)]
    built = iter(build_policies(learners, {"max_period": calendar.period}, fields, implied).items())
    table = evaluation.evaluate(
        pulls,
        dict((name, name) if is_fixed(name) else next(built) for name in names),
        chance=chance if chance == "shares" else None,
        step=step,
        period=calendar.period if calendar.has_time else None,
        zone=zone,
        minimize=minimize,
        seed=seed,
    )
    for note in table.attrs["notes"]:
        terminal.say(note, json)
    if json:
        rows = {
            name: {k: x if isinstance(x, str) or math.isfinite(x) else None for k, x in row.items()}
            for name, row in table.to_dict("index").items()
        }
        print(
            jsonlib.dumps({"pulls": int(pulls.pulls.sum()), "arms": pulls.names, "policies": rows})
        )
    else:
        terminal.say(f"{pulls.pulls.sum():,.0f} pulls of {len(pulls.names)} arms.")
        _print_table(table, "cost" if minimize else "reward")


def _print_table(table: "pd.DataFrame", what: str) -> None:
    def cell(mean: float, low: float, high: float) -> str:
        return "-" if math.isnan(mean) else f"{mean:.4g} ({low:.4g} to {high:.4g})"

    rows = [
        [
            str(name),
            x.method,
            cell(x.reward, x.low, x.high),
            cell(x.doubly_robust, x.doubly_robust_low, x.doubly_robust_high),
            f"{x.rows:,.0f}",
            f"{x.effective_rows:,.0f}",
        ]
        for name, x in table.iterrows()
    ]
    headings = ["policy", "method", f"{what} of a pull (95% CI)", "doubly robust"]
    terminal.show_table([*headings, "rows used", "effective rows"], rows)
