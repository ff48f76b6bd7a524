"""The calendar that tables and logs share: the length of a step, and its natural cycles."""

import datetime

import numpy as np

SECOND, MINUTE, HOUR, DAY, WEEK = (
    datetime.timedelta(seconds=seconds) for seconds in (1, 60, 3600, 86_400, 604_800)
)
YEAR = 365.25 * DAY
UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

# A whole number counts months, which differ in length.
Step = datetime.timedelta | int


def months_apart(distinct: np.ndarray) -> int:
    """The step in months of these sorted times; 0 if they are closer, or whole weeks apart."""
    gaps = np.diff(distinct) / np.timedelta64(DAY)
    if not len(gaps) or gaps.min() < 25 or not (gaps % 7).any():
        return 0
    return int(np.gcd.reduce(np.diff(distinct.astype("datetime64[M]").astype(int))))


def cycles(step: Step, spans: tuple[datetime.timedelta, ...] = (WEEK, DAY)) -> list[int]:
    """Those of the spans that hold several whole steps, in steps. Months and weeks have a year."""
    if isinstance(step, int) or step == WEEK:
        return [steps] if (steps := 12 // step if isinstance(step, int) else 52) > 1 else []
    return [span // step for span in spans if span > step and not span % step]


def duration(step: Step) -> str:
    """Such as "1 day" or "30 minutes"."""
    if isinstance(step, int):
        return f"{step} month{'s' * (step != 1)}"
    unit = next((name for name, length in UNITS.items() if not step % length), "second")
    return f"{step / UNITS[unit]:g} {unit}{'s' * (step != UNITS[unit])}"
