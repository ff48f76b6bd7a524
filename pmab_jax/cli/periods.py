"""`pmab periods`."""

import json as jsonlib
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from pmab_jax import plots
from pmab_jax.bandits import ReplayBandit
from pmab_jax.cli import terminal
from pmab_jax.cli.options import Json, Reading
from pmab_jax.core.progress import progress_bar
from pmab_jax.periods.detect import MOST_SAMPLES, PeriodDetection, detect_period
from pmab_jax.periods.period_estimate import estimate_period

MOST_PLOTTED = 12


def periods(
    reading: Reading,
    file: Annotated[Path, typer.Argument(help="A table with one or more series.")],
    max_period: Annotated[
        int | None, typer.Option(help="The largest period; 750 if unset.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Save the evidence and the cycle.")] = None,
    json: Json = False,
    lengths: Annotated[
        bool, typer.Option("--lengths", help="With --json: real lengths, not whole periods.")
    ] = False,
    all_lengths: Annotated[
        bool, typer.Option("--all-lengths", help="With --json: a list of every season's length.")
    ] = False,
) -> None:
    """Find the period, in rows, of each series in a table. 1 means no season."""
    terminal.check_plot_path(plot)
    table = terminal.read(file, reading, json)
    if len(table.rewards) > MOST_SAMPLES:
        terminal.say(f"Using the last {MOST_SAMPLES:,} steps.", json)
    rewards, filled = table.rewards[-MOST_SAMPLES:].T, table.filled[-MOST_SAMPLES:].T
    series = np.where(filled & ~filled.all(axis=1, keepdims=True), np.nan, rewards)
    found = []
    with progress_bar("detecting", len(series), None) as advance:
        for y in series:
            found.append(jax.device_get(detect_period(y, max_period)))
            advance(1)
    if json:
        values = [round(float(x.length), 4) if lengths else int(x.period) for x in found]
        answers = map(_lengths, found) if all_lengths else values
        print(jsonlib.dumps(dict(zip(table.arms, answers, strict=True))))
    else:
        rows = []
        for name, y, detection in zip(table.arms, rewards, found, strict=True):
            sigma = ReplayBandit.from_array(y[:, None]).sigma
            paper = estimate_period(y, sigma, max_period=max_period)
            period, shorter = int(detection.period), int(detection.shorter)
            odds = f"{detection.evidence[period - 1]:,.0f}" if period > 1 else "no season"
            capped = " (capped)" if paper.capped else ""
            rows.append(
                [
                    name,
                    str(period),
                    ", ".join(f"{x:.5g}" for x in _lengths(detection)) or "-",
                    str(shorter) if shorter > 1 else "-",
                    odds,
                    f"{paper.period}{capped}",
                ]
            )
        headings = ["column", "period", "real lengths", "shorter season", "log odds", "Algorithm 1"]
        terminal.show_table(headings, rows)
        terminal.say(
            "Algorithm 1 is the paper's, with its defaults and sigma estimated from the series."
        )
    if plot:
        figure, axes = plots.new_figure(min(len(series), MOST_PLOTTED), 2)
        for (left, right), name, y, detection in zip(axes, table.arms, series, found, strict=False):
            plots.period_evidence(detection, left).set_title(plots.plain_text(name))
            plots.folded_cycle(y, int(detection.period), right)
        plots.save_figure(figure, plot)
        terminal.say(f"Saved a plot of {len(axes)} of {len(series)} series to {plot}.", json)


def _lengths(detection: PeriodDetection) -> list[float]:
    return [round(x, 4) for x in detection.lengths.tolist() if x > 1]
