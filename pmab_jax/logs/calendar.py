"""Cutting a log's time into steps, and choosing the cycle."""

import datetime
import math
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from pmab_jax.core.checks import MAX_HORIZON, MAX_PERIOD, whole_number
from pmab_jax.files.calendar import DAY, HOUR, WEEK, WEEKDAYS, Step, cycles, duration, months_apart
from pmab_jax.live.clock import Clock
from pmab_jax.logs.log import Log
from pmab_jax.periods.detect import MOST_SAMPLES, detect_period

MOST_STEPS = MAX_HORIZON - MAX_PERIOD
MOST_CELLS = 2_000_000
FEWEST_DETECTED = 8  # steps, in which a season is looked for
StepLength = datetime.timedelta | str | None
Zone = datetime.tzinfo | str | None


class Calendar(NamedTuple):
    """Each row's step, and what a step is: by a `clock`, in `months`, or else just a number."""

    steps: np.ndarray
    period: int = 1
    clock: Clock | None = None
    months: int = 0  # a step's, counted from January of `first_year`
    first_year: int = 0
    is_dated: bool = True  # false where the clock tells only the time of day, or of the week
    has_time: bool = True
    has_weekdays: bool = False

    @property
    def cycles(self) -> list[int]:
        """The period, after a day if it holds whole days."""
        days = cycles(self.clock.step, (DAY,)) if self.clock and self.clock.step < DAY else []
        return [x for x in days if x < self.period and self.period % x == 0] + [self.period]

    @property
    def coming(self) -> np.ndarray:
        """The steps of the cycle that follows the log; from midnight if it has no dates."""
        return (self.steps.max() + 1) * self.is_dated + np.arange(self.period)

    @property
    def unit(self) -> str:
        step = self.months or (self.clock and self.clock.step)
        return (
            re.sub(r"^steps of 1 (\w+)$", r"\1s", f"steps of {duration(step)}") if step else "steps"
        )

    def time_of(self, step: int) -> datetime.datetime | datetime.time | str | int:
        if self.months:
            years, month = divmod(int(step) * self.months, 12)
            return datetime.datetime(self.first_year + years, month + 1, 1)
        if self.clock is None:
            return int(step)
        time = self.clock.time_of(int(step))
        if self.has_weekdays:
            return WEEKDAYS[time.weekday()] + f" {time:%H:%M}" * (self.clock.step < DAY)
        return time if self.is_dated else time.time()

    def label(self, step: int) -> str:
        time = self.time_of(step)
        if isinstance(time, int):
            return f"step {time:,}" if self.has_time else "now on"
        form = "%b %Y" if self.months else "%a %Y-%m-%d %H:%M" if self.is_dated else "%H:%M"
        return time if isinstance(time, str) else time.strftime(form)


def calendar_of(
    log: Log, step: StepLength, period: int | None, zone: Zone, notes: list[str]
) -> Calendar:
    found = _steps(log, _parsed_step(step), _parsed_zone(zone), notes)
    if period is not None and not found.has_time:
        raise ValueError("--period needs a time, and the log has none: name it with --time.")
    period = _period(log, found) if period is None else period
    period = whole_number("--period", period, high=MAX_PERIOD)
    if len(log.names) * period > MOST_CELLS:
        raise ValueError(
            f"Arms times phases is at most {MOST_CELLS:,}: use a longer --step or fewer --columns."
        )
    return found._replace(period=period)


def _steps(log: Log, step: Step | None, zone: datetime.tzinfo | None, notes: list[str]) -> Calendar:
    times = log.times
    if times is None or times.dtype.kind not in "Mm":
        if step or zone:
            raise ValueError("--step and --zone need dates or times of day: name them with --time.")
        if times is None:
            notes.append("With no time, no season or drift can be allowed for.")
            return Calendar(np.zeros(len(log.arms), np.int64), has_time=False)
        if (times % 1).any() or not 0 <= times.min() <= times.max() < MOST_STEPS:
            raise ValueError(
                "Times that are no dates must be whole steps from 0 to 2e9: round them, or set "
                "--time to another column or to none."
            )
        return Calendar(times.astype(np.int64))
    is_dated = times.dtype.kind == "M"
    if not is_dated and (zone or isinstance(step, int)):
        raise ValueError("--zone, and a --step in months, need dates: name them with --time.")
    # Times with no date are put on a Monday.
    times, zone = _local(log, zone, notes) if is_dated else (np.datetime64("2001") + times, None)
    step = step or (_usual_step(times) if is_dated or log.has_weekdays else HOUR)
    if isinstance(step, int):
        months = times.astype("datetime64[M]").astype(np.int64)
        year = int(months.min() // 12)
        return Calendar((months - 12 * year) // step, months=step, first_year=1970 + year)
    first = times.min().astype("datetime64[D]").item()
    monday = datetime.datetime.combine(first - first.weekday() * DAY, datetime.time(), zone)
    clock = Clock.of(monday, step)
    assert clock is not None
    steps = clock.steps(times)
    if steps.max() >= MOST_STEPS:
        raise ValueError("The log spans more than 2e9 steps: use a longer --step.")
    return Calendar(steps, clock=clock, is_dated=is_dated, has_weekdays=log.has_weekdays)


def _local(
    log: Log, zone: datetime.tzinfo | None, notes: list[str]
) -> tuple[np.ndarray, datetime.tzinfo | None]:
    import pandas as pd

    times, offsets = np.asarray(log.times), log.utc_offsets
    if offsets is None:
        if zone:
            notes.append(f"The times name no zone, so they are taken to be in {zone} already.")
        return times, zone
    if zone is None:
        if np.isnat(offsets).any() or offsets.any():
            return times, None
        notes.append("The times are in UTC; with --zone, phases follow your own clock.")
        return times, datetime.UTC
    if np.isnat(offsets).any():
        raise ValueError(
            "Some times have no zone, or an abbreviation that is unknown or ambiguous, such as "
            "IST. Write offsets such as +05:30, or leave out --zone to keep the times as written."
        )
    moments = pd.DatetimeIndex(times - offsets).tz_localize("UTC")
    return moments.tz_convert(zone).tz_localize(None).to_numpy(), zone


def _usual_step(times: np.ndarray) -> Step:
    days = times.astype("datetime64[D]")
    if (days != times).any():
        return DAY if len(times) < 4 * (np.ptp(times) / np.timedelta64(DAY)) else HOUR
    months = months_apart(np.unique(days))
    return math.gcd(12, months) if months else DAY


def _period(log: Log, found: Calendar) -> int:
    """A week if the log covers two, else a day. With no calendar, whatever season the arms show."""
    steps, step = found.steps, found.months or (found.clock and found.clock.step)
    spans = (WEEK, DAY) if found.is_dated or found.has_weekdays else (DAY,)
    lengths = cycles(step, spans) if step and step != WEEK else []
    if lengths := [x for x in lengths if x <= MAX_PERIOD]:
        return next(
            (x for x in lengths if found.has_weekdays or np.ptp(steps) + 1 >= 2 * x), lengths[-1]
        )
    places = steps - max(steps.min(), steps.max() + 1 - MOST_SAMPLES)
    periods = [1]
    for arm in np.argsort(-np.bincount(log.arms))[: 4 * (places.max() + 1 >= FEWEST_DETECTED)]:
        if (own := (log.arms == arm) & (places >= 0)).any():
            counts = np.bincount(places[own], log.pulls[own], places.max() + 1)
            sums = np.bincount(places[own], log.rewards[own], places.max() + 1)
            periods.append(int(detect_period(sums / np.where(counts, counts, np.nan)).period))
    return max(periods)


def _parsed_step(step: StepLength) -> Step | None:
    import pandas as pd

    if step is None:
        return None
    length = step
    if isinstance(step, str):
        # A capital M is a month where a year holds a whole number of such steps, as 30M is not.
        if found := re.fullmatch(r"(\d*) ?(M|(?i:ms|me|mo|months?|q|quarters?|y|years?))", step):
            months = int(found[1] or 1) * {"q": 3, "y": 12}.get(found[2][0].lower(), 1)
            if months and 12 % months == 0 and found[2] != "ms":
                return months
        try:
            length = pd.Timedelta(step.upper() if step[-1:] in "dDwW" else step.lower())
        except ValueError:
            length = pd.NaT
    if not isinstance(length, datetime.timedelta) or not length >= datetime.timedelta(seconds=1):
        raise ValueError(
            "--step takes a second or more, such as 30min, 1h or 1D, or months that divide a year, "
            f"such as 1M or 3M; got {step!r}."
        )
    return pd.Timedelta(length).to_pytimedelta()


def _parsed_zone(zone: Zone) -> datetime.tzinfo | None:
    try:
        return zone if isinstance(zone, datetime.tzinfo | None) else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(f"--zone takes a name such as Europe/Berlin; got {zone!r}.") from None
