"""Which arm each policy chose at each phase of a table, beside the best plan."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmab_jax.plots.figures import legend, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ARMS = 10  # colours that can be told apart
BEST = "best plan, in hindsight"


def usual_arms(
    rewards: np.ndarray, pulls: Mapping[str, np.ndarray], cycle: float
) -> dict[str, np.ndarray]:
    """By phase, the arm that paid most, and each policy's most frequent in its [runs, T] pulls."""
    phases, arms = (np.arange(len(rewards)) % cycle).astype(int), rewards.shape[1]
    plans = {BEST: np.argmax([np.bincount(phases, column) for column in rewards.T], axis=0)}
    for name, pulled in pulls.items():
        cells = (phases * arms + np.asarray(pulled)).ravel()
        plans[name] = (
            np.bincount(cells, minlength=len(plans[BEST]) * arms).reshape(-1, arms).argmax(1)
        )
    return plans


def draw_plans(plans: Mapping[str, np.ndarray], names: Sequence[str], ax: "Axes") -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    table = np.array(list(plans.values()))
    # The best plan's arms get colours first.
    uses = np.bincount(table.ravel(), minlength=len(names))
    order = np.lexsort((-uses, -np.bincount(table[0], minlength=len(names))))
    used = [arm for arm in order if uses[arm]]
    colours = np.full((len(names), 3), 0.85)
    colours[used[:MOST_ARMS]] = [to_rgb(f"C{i}") for i in range(len(used[:MOST_ARMS]))]
    ax.imshow(colours[table], aspect="auto", interpolation="nearest")
    ax.hlines(np.arange(1, len(table)) - 0.5, -0.5, table.shape[1] - 0.5, "white", linewidth=4)
    ax.set_yticks(range(len(table)), [plain_text(name) for name in plans])
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(title="the usual arm at each phase", xlabel="phase, in steps from the first row")
    labels = [plain_text(names[arm])[:30] for arm in used[:MOST_ARMS]]
    labels += ["others"] * (len(used) > MOST_ARMS)
    legend(ax, [Patch(color=colours[arm]) for arm in used[: len(labels)]], labels)
