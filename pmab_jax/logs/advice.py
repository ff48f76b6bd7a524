"""From a log of pulls to a plan: which arm to play at each phase, and how sure that is."""

import dataclasses
import functools
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.core.types import FilePath
from pmab_jax.live.agent import Agent
from pmab_jax.live.totals import agent_from_totals
from pmab_jax.logs.calendar import Calendar, StepLength, Zone, calendar_of
from pmab_jax.logs.log import Log, as_log
from pmab_jax.policies.baselines.thompson import PhaseThompson

if TYPE_CHECKING:
    import pandas as pd

    from pmab_jax.logs.effects import Effects

FEWEST_PULLS = 3  # of an arm at a phase, for its mean there to rest on its own rows
CONTENDER = 0.05  # the chance of being best from which an arm's want of rows matters
FEW_SUCCESSES = 5  # for each arm, below which a log of clicks says little
_COST_NAMES = r"cost|loss|latency|(?<![a-z])(?:cpc|cpa|errors?)\b"
_NO_NOISE = (
    "One row for each arm says nothing of the noise: give a row for each day or each pull. If the "
    "totals count successes, name their column with --success."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Advice:
    """What `advise` found, for each phase of the cycle that follows the log.

    Attributes:
        log: the log that was read.
        calendar: each row's step, and the cycle's `period`.
        effects: the fitted model, by phase from step 0.
        minimize: whether the rewards are costs.
        notes: how the log was read, and warnings. If it shows no clear difference, that is first.
    """

    log: Log
    calendar: Calendar
    effects: "Effects"
    minimize: bool
    notes: tuple[str, ...]

    @functools.cached_property
    def plan(self) -> "pd.DataFrame":
        """By time: the `arm` to play, its `mean`, its `chance` of being best, and `too_little`.

        The last is true where the log has too few pulls, and the plan leans on other phases. The
        chance is NaN if the log says nothing of the noise.
        """
        import pandas as pd

        arms, phases = self.arms, np.arange(self.calendar.period)
        chances, pulls = self.chances.to_numpy(), self.pulls.to_numpy()
        matters = (chances >= CONTENDER) | (np.arange(pulls.shape[1]) == arms[:, None])
        # An arm that a biased rule never tried at a phase may be best there, whatever the fit says.
        is_thin = ((matters & (pulls < FEWEST_PULLS)) | (pulls == 0)).any(axis=1)
        columns = {"arm": np.array(self.log.names)[arms], "mean": self.means.values[phases, arms]}
        columns |= {"chance": chances[phases, arms], "too_little": is_thin}
        return pd.DataFrame(columns, self.means.index)

    @property
    def is_clear(self) -> bool:
        """Whether the log tells the leading arms apart. If not, the plan is a guess."""
        return self.effects.is_clear

    @property
    def arms(self) -> np.ndarray:
        """[phases] the plan, as places in `log.names`."""
        return (self._sign * self.means.to_numpy()).argmax(axis=1)

    @functools.cached_property
    def means(self) -> "pd.DataFrame":
        """By time and arm: the mean reward of a pull, at the log's average level."""
        return self._labelled(self.effects.mean)

    @functools.cached_property
    def standard_errors(self) -> "pd.DataFrame":
        """By time and arm: the standard error of the mean."""
        return self._labelled(self.effects.std)

    @functools.cached_property
    def chances(self) -> "pd.DataFrame":
        """By time and arm: the posterior chance that the arm has the best mean."""
        return self._labelled(self.effects.chances)

    @functools.cached_property
    def pulls(self) -> "pd.DataFrame":
        """By time and arm: the log's pulls at that phase."""
        return self._labelled(self.effects.pulls.astype(np.int64))

    @functools.cached_property
    def bandit(self) -> PeriodicBandit:
        """A bandit with the fitted means and noise, whose step 0 is the plan's first row.

        Rewards of 0 and 1 give Bernoulli noise. Costs are negated, or if 0 and 1 are swapped.
        """
        means, noise = self.means.to_numpy().T, self._noise
        if not self.log.is_binary:
            return PeriodicBandit.from_means(self._sign * means, noise)
        rates = np.clip(1 - means if self.minimize else means, 0, 1)
        return PeriodicBandit.from_means(rates, noise, "bernoulli")

    @functools.cached_property
    def agent(self) -> Agent:
        """A `PhaseThompson` agent that has seen the log, moved to the level of its last quarter.

        It keeps the log's clock, unless the steps are months or have no dates. With `minimize` it
        must be told negated costs.
        """
        log, calendar, fit = self.log, self.calendar, self.effects
        recent = fit.drift[calendar.steps >= np.quantile(calendar.steps, 0.75)].mean()
        rewards = self._sign * (log.rewards + log.pulls * (recent - fit.drift))
        spread = float(np.sqrt(fit.mean.var() + np.mean(fit.std**2))) or 1.0
        level = self._sign * float(fit.mean.mean() + recent)
        policy = PhaseThompson((calendar.period,) * len(log.names), level, spread, self._noise)
        clock = calendar.clock if calendar.is_dated else None
        start, step = (None, None) if clock is None else (clock.time_of(0), clock.step)
        return agent_from_totals(policy, calendar.steps, log.arms, log.pulls, rewards, start, step)

    def __repr__(self) -> str:
        return "\n".join([*self.notes, repr(self.plan if self.is_clear else self.means.mean())])

    @property
    def _sign(self) -> int:
        return -1 if self.minimize else 1

    @property
    def _noise(self) -> float:
        if np.isnan(self.effects.noise):
            raise ValueError(f"No bandit or agent can be fitted. {_NO_NOISE}")
        return self.effects.noise

    def _labelled(self, table: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        steps = self.calendar.coming
        times = pd.Index([self.calendar.time_of(step) for step in steps], name="time")
        return pd.DataFrame(table[steps % len(table)], times, pd.Index(self.log.names, name="arm"))


def advise(
    log: "Log | FilePath | pd.DataFrame",
    *,
    step: StepLength = None,
    period: int | None = None,
    zone: Zone = None,
    minimize: bool = False,
    **options: Any,
) -> Advice:
    """Say which arm to play at each phase of the coming cycle, from a log of past pulls.

    Arms are compared within short stretches of time, so a level that drifts while their shares
    change does not mislead it. The manual describes the linear mixed model that it fits.

    Args:
        log: a `Log`, or a file or data frame for `read_log`.
        step: a phase's length, such as "30min", "1D" or "1M" for a month. By default an hour, a day
            or a month, as the log's times suggest.
        period: the steps in a cycle. By default a week, a day or a year, or for numbered steps
            whatever season the arms show.
        zone: the local clock's zone, such as "Europe/Berlin", to which times are converted.
        minimize: whether the rewards are costs, of which less is better. Default False.
        **options: those of `read_log`.

    Returns:
        The `Advice`, with its `plan`, and a `bandit` and an `agent` that are fitted to the log.

    Raises:
        ValueError: if the log cannot be read, or arms times phases pass 2,000,000.

    Example:
        >>> import pandas as pd
        >>> import pmab_jax as pm
        >>> totals = {"variant": ["a", "b"], "views": [9000, 1000], "clicks": [182, 57]}
        >>> pm.advise(pd.DataFrame(totals)).plan.arm.tolist()
        ['b']
    """
    from pmab_jax.logs.effects import fit_effects  # SciPy's solvers are slow to import

    log = as_log(log, options)
    notes = list(log.notes)
    calendar = calendar_of(log, step, period, zone, notes)
    notes += warnings_about_rewards(log, minimize) + _warnings_about_overlap(log, calendar)
    effects = fit_effects(log, calendar, -1 if minimize else 1)
    if np.ptp(log.rewards / log.pulls) == 0:
        even = 0 * effects.chances + 1 / len(log.names)
        effects = effects._replace(chances=even, is_clear=False)
    if not effects.is_clear:
        cause = _NO_NOISE if np.isnan(effects.noise) else "Keep testing them."
        notes.insert(0, f"The log shows no clear difference between the best arms. {cause}")
    return Advice(log, calendar, effects, minimize, tuple(notes))


def warnings_about_rewards(log: Log, minimize: bool) -> list[str]:
    found, total = [], log.rewards.sum()
    is_cost = re.search(_COST_NAMES, log.reward_name.lower())
    if is_cost and not minimize:
        found.append(f"{log.reward_name!r} looks like a cost. If less is better, set --minimize.")
    if not log.rewards.any():
        found.append("no reward was seen, so the log cannot tell the arms apart.")
    elif log.is_binary and total < min(FEW_SUCCESSES * len(log.names), log.pulls.sum() / 10):
        found.append(f"{total:,.0f} successes among {len(log.names)} arms say little about any.")
    return [f"Warning: {text}" for text in found]


def _warnings_about_overlap(log: Log, calendar: Calendar) -> list[str]:
    import pandas as pd

    steps = pd.Series(calendar.steps).groupby(log.arms)
    early, late = steps.max().idxmin(), steps.min().idxmax()
    if steps.max().min() >= steps.min().max():
        return []
    return [
        f"Warning: {log.names[early]!r} ended before {log.names[late]!r} began, so they never "
        "overlap, and a drift in the level looks the same as a difference between them. Run them "
        "side by side; or if nothing drifts, set --time none."
    ]
