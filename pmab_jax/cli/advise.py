"""`pmab advise`."""

import itertools
import json as jsonlib
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from pmab_jax import plots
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
from pmab_jax.logs import advice as advising
from pmab_jax.logs.log import read_log
from pmab_jax.plots.plans import draw_advice


def advise(
    reading: Reading,
    log: LogFile,
    step: Step = None,
    period: Period = None,
    zone: Zone = None,
    trials: Trials = None,
    success: Success = None,
    exposure: Exposure = None,
    blank: Blank = None,
    minimize: Minimize = False,
    save: Annotated[
        Path | None, typer.Option(help="Save an agent that goes on from the log.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Let --save replace a file that exists.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Where to save the plan's picture.")] = None,
    json: Json = False,
) -> None:
    """Say which arm to play at each phase of the coming cycle, from a log of past pulls."""
    terminal.check_plot_path(plot)
    if save:
        _check_save_path(save, log, overwrite)
    kinds = {"trials": trials, "success": success, "exposure": exposure, "chance": "none"}
    pulls = read_log(log, blank=blank, **kinds | reading.options)
    advice = advising.advise(pulls, step=step, period=period, zone=zone, minimize=minimize)
    for note in advice.notes:
        terminal.say(note, json)
    calendar = advice.calendar
    cycle = f"a cycle of {calendar.period} {calendar.unit}" if calendar.period > 1 else "no season"
    terminal.say(f"{pulls.pulls.sum():,.0f} pulls of {len(pulls.names)} arms; {cycle}.", json)
    (_print_json if json else _print_plan if advice.is_clear else _print_arms)(advice)
    if save:
        advice.agent.save(save)
        numbers = ", ".join(f"{number} = {name}" for number, name in enumerate(pulls.names))
        terminal.say(f"Saved an agent to {save}. Its arms: {numbers}.", json)
        if calendar.has_time and not (calendar.clock and calendar.is_dated):
            terminal.say(f"It has no clock: its step 0 is {calendar.label(0)}.", json)
        if minimize:
            terminal.say("It seeks the highest reward, so tell it each cost negated.", json)
    if plot or not json:
        plot = plot or terminal.unused(Path("advice.png"))
        plots.save_figure(draw_advice(advice, log.name), plot)
        terminal.say(f"Saved the plan's picture to {plot}.", json)


def _check_save_path(save: Path, log: Path, overwrite: bool) -> None:
    is_log = save.exists() and log.exists() and save.samefile(log)
    if save.is_dir() or not save.parent.is_dir() or is_log:
        raise ValueError(
            f"Cannot save an agent to {save}: give a file, not the log, in a folder that exists."
        )
    if save.is_file() and not overwrite:
        raise ValueError(
            f"{save} exists, and an agent there would lose what it has learnt: give another "
            "file, or add --overwrite."
        )


def _print_arms(advice: advising.Advice) -> None:
    """In place of a plan that would follow the noise."""
    means, pulls = advice.means.mean(), advice.pulls.sum()
    order = means.sort_values(ascending=advice.minimize, kind="stable").index
    terminal.show_table(
        ["arm", "pulls", "estimated cost" if advice.minimize else "estimated reward"],
        ([arm, f"{pulls[arm]:,}", f"{means[arm]:.4g}"] for arm in order),
    )


def _print_plan(advice: advising.Advice) -> None:
    from pmab_jax.logs.spikes import UNSHOWN

    plan, rows = advice.plan, []
    keys = list(zip(plan.arm, plan.too_little, strict=True))
    for (arm, is_thin), group in itertools.groupby(range(len(plan)), keys.__getitem__):
        places = list(group)
        stretch, fewest = plan.iloc[places], advice.pulls.iloc[places].min()
        lacking = list(fewest.index[(fewest < advising.FEWEST_PULLS) & is_thin])
        sure = (stretch.chance.min(), stretch.chance.max())
        rows.append(
            [
                advice.calendar.label(advice.calendar.coming[places[0]]),
                str(len(places)),
                arm,
                f"{stretch['mean'].mean():.4g}",
                " to ".join(dict.fromkeys(f"{x:.0%}" if x < 0.995 else ">99%" for x in sure)),
                ", ".join(lacking) if len(lacking) <= 3 else f"{len(lacking)} arms",
            ]
        )
    mean = "mean cost" if advice.minimize else "mean reward"
    terminal.show_table(
        ["from", "steps", "play", mean, "chance it is best", "too few rows of"], rows
    )
    if np.isclose(plan.chance, UNSHOWN).any() and len(plan) > 1:
        terminal.say(f"A chance stops at {UNSHOWN:.0%} where that phase's own pulls show no more.")
    if plan.too_little.any():
        terminal.say(
            f"At {plan.too_little.sum()} of {len(plan)} phases the log has too little to say, and "
            "the plan leans on other phases. Try the arms in the last column there."
        )


def _print_json(advice: advising.Advice) -> None:
    calendar, plan = advice.calendar, advice.plan
    tables = {"means": advice.means, "doubts": advice.standard_errors, "rows": advice.pulls}
    columns = {name: plan[name].tolist() for name in ("arm", "chance", "too_little")}
    columns |= {name: table.to_numpy().tolist() for name, table in tables.items()}
    if plan.chance.hasnans:  # JSON has no NaN
        columns |= {"chance": [None] * len(plan), "doubts": [None] * len(plan)}
    phases = [
        {
            "at": time
            if isinstance(time := calendar.time_of(step), int | str)
            else time.isoformat(),
            **{name: column[place] for name, column in columns.items()},
        }
        for place, step in enumerate(calendar.coming)
    ]
    steps = {
        "step_seconds": calendar.clock and calendar.clock.step.total_seconds(),
        "step_months": calendar.months or None,
    }
    summary = {"arms": advice.log.names, "clear": advice.is_clear, "period": len(phases)}
    print(jsonlib.dumps(summary | steps | {"plan": phases}))
