"""The picture that `pmab advise` draws."""

from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.logs.advice import Advice
from pmab_jax.plots.figures import legend, new_figure, plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COLOURS = 20  # that can be told apart
USUAL_LINES = 10
LONGEST_NAME = 40


def draw_advice(advice: Advice, title: str) -> "Figure":
    """Each arm's mean over the coming cycle, above a row for each arm that the plan plays."""
    from matplotlib import colormaps

    arms, plan = advice.arms, advice.plan
    played, positions = list(dict.fromkeys(arms.tolist())), np.arange(len(arms))
    likely = np.argsort(-advice.chances.sum().to_numpy(), kind="stable")[:USUAL_LINES].tolist()
    shown = list(dict.fromkeys(played + likely))[: np.clip(len(played), USUAL_LINES, MOST_COLOURS)]
    names = {arm: plain_text(advice.log.names[arm][:LONGEST_NAME]) for arm in shown + played}
    palette = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    colours = dict(zip(shown, map(tuple, palette), strict=False))

    figure, [[means], [choices]] = new_figure(2, 1)
    height = min(1.2 + 0.22 * len(played), 80)
    figure.set_size_inches(10, 5.5 + height)
    means.get_gridspec().set_height_ratios([4, height])
    handles = []
    for arm, colour in colours.items():
        mean, error = (x.to_numpy()[:, arm] for x in (advice.means, advice.standard_errors))
        # A step's mean holds for all of it, which also shows a cycle of one step.
        edges, level = (
            np.repeat(positions, 2) + np.resize([-0.5, 0.5], 2 * len(positions)),
            mean.repeat(2),
        )
        handles += means.plot(edges, level, color=colour)
        band = (level + sign * 2 * error.repeat(2) for sign in (-1, 1))
        means.fill_between(edges, *band, color=colour, alpha=0.15, linewidth=0)
    what = "cost" if advice.minimize else "reward"
    means.set(title=plain_text(title), ylabel=f"mean {what} (\u00b1 2 standard errors)")

    rows, is_thin = np.array([played.index(arm) for arm in arms]), plan.too_little.to_numpy()
    choices.barh(rows, 1, 0.8, positions - 0.5, color="0.92")
    fills = [colours.get(arm, "0.5") for arm in arms]
    choices.bar(positions, -0.8 * plan.chance.fillna(0).to_numpy(), 1, rows + 0.4, color=fills)
    handles += choices.plot(positions[is_thin], rows[is_thin], "kx", markersize=4)
    choices.set_yticks(range(len(played)), [names[arm] for arm in played])
    heading = "the arm to play" if advice.is_clear else "no clear difference: the arm in the lead"
    choices.set(
        title=f"{heading}, filled to its chance of being best", ylim=(len(played) - 0.5, -0.5)
    )
    ticks = positions[:: -(-len(positions) // 7)]
    labels = [advice.calendar.label(step) for step in advice.calendar.coming[ticks]]
    for ax in (means, choices):
        ax.set_xticks(ticks, ["\n".join(x.rsplit(" ", 1)) if ":" in x else x for x in labels])
        ax.set_xlim(-0.5, len(positions) - 0.5)
    legend(choices, handles, [*(names[arm] for arm in shown), "too few rows"])
    return figure
