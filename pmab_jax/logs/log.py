"""A log of pulls, and the public function that reads one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.core.checks import unknown_name
from pmab_jax.core.types import FilePath
from pmab_jax.files.tables import OPTIONS

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Log:
    """A row for each pull, or for several pulls of one arm at one time.

    Attributes:
        names: the arms' labels, sorted.
        times: [rows] datetimes as written, times since a first midnight, or step numbers. None if
            the log has no time.
        arms: [rows] places in `names`.
        rewards: [rows] what each row paid in all.
        trials: [rows] the pulls in each row; None if each is one.
        chances: [rows] the chance that the logged arm had of being chosen; None if unknown.
        utc_offsets: [rows] how far each time is ahead of UTC, NaT where its zone is unclear; None
            if the times name no zone.
        reward_name: the column that the rewards came from.
        notes: what each column was taken for, and what was left out.
        has_weekdays: whether `times` came from names of days, and so count from a Monday.
        counts_successes: whether the rewards are known to count successes, as clicks do.
        possible_chances: unused columns that could hold the logging chances.
    """

    names: tuple[str, ...]
    times: np.ndarray | None
    arms: np.ndarray
    rewards: np.ndarray
    trials: np.ndarray | None = None
    chances: np.ndarray | None = None
    utc_offsets: np.ndarray | None = None
    reward_name: str = "reward"
    notes: tuple[str, ...] = ()
    has_weekdays: bool = False
    counts_successes: bool = False
    possible_chances: tuple[str, ...] = ()

    @property
    def pulls(self) -> np.ndarray:
        """[rows] `trials`, or ones."""
        return np.ones(len(self.arms)) if self.trials is None else self.trials

    @functools.cached_property
    def is_binary(self) -> bool:
        """Whether every pull paid 0 or 1.

        Whole totals could also be amounts, so they must be known as successes or scatter like them.
        """
        rewards = self.rewards
        if not ((rewards >= 0) & (rewards <= self.pulls) & (rewards % 1 == 0)).all():
            return False
        excess, freedom = dispersion(self)
        return bool(self.pulls.max() == 1 or self.counts_successes or (freedom >= 8 and excess < 2))

    def to_frame(self) -> "pd.DataFrame":
        """Convert the log to a data frame.

        Returns:
            The columns time, arm, reward, trials and chance, of those that the log has.
        """
        import pandas as pd

        arms = pd.Categorical.from_codes(self.arms, list(self.names))
        columns = {"time": self.times, "arm": arms, "reward": self.rewards}
        columns |= {"trials": self.trials, "chance": self.chances}
        return pd.DataFrame({name: x for name, x in columns.items() if x is not None})


def read_log(
    path: "FilePath | pd.DataFrame",
    columns: Sequence[str] | None = None,
    *,
    arm: str | None = None,
    reward: str | None = None,
    trials: str | None = None,
    chance: str | None = None,
    success: str | None = None,
    exposure: str | None = None,
    blank: str | None = None,
    **options: Any,
) -> Log:
    """Read a log of pulls from any file that `read_table` takes, or from a data frame.

    An argument that is left as None is found from the columns' names and contents.

    Args:
        path: the file, or the data frame.
        columns: the labels of the arms to keep, in order.
        arm: the column that names the arm, or several, as "shop,aisle".
        reward: the column of rewards. It may hold numbers, or words such as yes and no.
        trials: the column that counts each row's pulls, or "none". The reward is then the row's
            total, unless its name says rate or mean.
        chance: the column of the logged arm's chance of being chosen, or "none".
        success: the words in the column of rewards that pay 1, as "bought,subscribed". Or in a
            log of totals, the column that counts each row's successes.
        exposure: in a log with a row for each event, the word that marks a pull, such as "view".
            With "none" every row is a pull.
        blank: "zero" if a row with no reward paid nothing, or "drop" if what it paid is unknown.
            With None such rows are dropped only where that could not change the result.
        **options: the other options of `read_table`, such as `time` and `delimiter`.

    Returns:
        The `Log`, whose `notes` say how it was read.

    Raises:
        ValueError: if the log is ambiguous or malformed. The message names the option to set.

    Example:
        >>> import pandas as pd
        >>> import pmab_jax as pm
        >>> totals = {"variant": ["a", "b"], "views": [90, 10], "clicks": [2, 1]}
        >>> log = pm.read_log(pd.DataFrame(totals))
        >>> log.names, log.trials.tolist()
        (('a', 'b'), [90.0, 10.0])
    """
    # pandas is slow to import, and most users of the package read no log.
    from pmab_jax.files.tables.sheet import Sheet
    from pmab_jax.logs.columns import read_columns

    given = {"arm": arm, "reward": reward, "trials": trials, "chance": chance}
    given |= {"success": success, "exposure": exposure, "blank": blank}
    for name in options.keys() - OPTIONS.keys():
        raise unknown_name("option", name, given | OPTIONS)
    return read_columns(Sheet(path, OPTIONS | options), columns, given)


def dispersion(log: Log) -> tuple[float, int]:
    """How many times the binomial variance an arm's totals show, and the degrees of freedom.

    It is taken between neighbouring rows in time, to which a slow drift adds little.
    """
    if log.trials is None:
        return 1.0, len(log.arms)
    order = np.lexsort((0 * log.arms if log.times is None else log.times, log.arms))
    pulls, rewards = log.trials[order], log.rewards[order]
    rates = (rewards[1:] + rewards[:-1]) / (pulls[1:] + pulls[:-1])
    expected = rates * (1 - rates) * (1 / pulls[1:] + 1 / pulls[:-1])
    is_pair = (np.diff(log.arms[order]) == 0) & (expected > 0)
    ratios = np.diff(rewards / pulls)[is_pair] ** 2 / expected[is_pair]
    # Neighbouring differences share a row, so three of them say as much as two rows.
    return (ratios.mean(), -(-2 * len(ratios) // 3)) if len(ratios) else (1.0, 0)


def as_log(log: "Log | FilePath | pd.DataFrame", options: dict[str, Any]) -> Log:
    """The log of an experiment, which needs two arms to compare."""
    if isinstance(log, Log) and options:
        raise ValueError(f"{next(iter(options))}= is for reading: pass it to read_log instead.")
    log = log if isinstance(log, Log) else read_log(log, **options)
    if not np.ptp(log.arms):
        raise ValueError(
            f"Every pull is of {log.names[log.arms[0]]!r}, and one arm is no experiment: name the "
            "column that tells the arms apart with --arm."
        )
    return log
