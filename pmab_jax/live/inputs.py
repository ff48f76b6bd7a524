"""Checking what an agent is told, before anything is changed."""

import datetime
from collections.abc import Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import unmasked
from pmab_jax.live.clock import Clock, When

Available = ArrayLike | Set[int] | None

LARGEST_REWARD = 1e18  # its square still fits in float32
UNCHANGED = "Nothing was changed."
DAY = datetime.timedelta(days=1)
LONGEST_PAUSE = 300 * DAY  # more than a closed season, less than a wrong year
FEW_STEPS = 4  # that are no jump, however long a step is
LONGEST_NUMBERED_PAUSE = 3000  # more than two days in minutes, less than ten years in days


def checked_steps(at: When, clock: Clock | None, horizon: int) -> np.ndarray:
    at = _in_numpy_or_pandas(at)
    array = np.asarray(at) if getattr(getattr(at, "dtype", None), "kind", "") != "M" else None
    if array is not None and array.dtype.kind in "iuf":
        steps = _whole(array, "A step")
    elif array is not None and array.dtype.kind not in "OM":
        raise ValueError(
            f"at must be a step or a datetime, or a list of them; got {at!r}. {UNCHANGED}"
        )
    elif clock is None:
        raise ValueError(
            f"at must be a step, since this agent has no start= and step=. {UNCHANGED}"
        )
    else:
        steps = clock.steps(at)
    if steps.size and steps.min() < 0:
        first = "step 0" if clock is None else f"the agent's start, {clock.start}"
        raise ValueError(f"A time lies before {first}: start the agent earlier. {UNCHANGED}")
    if steps.size and steps.max() >= horizon:
        raise ValueError(
            f"Step {steps.max():,} is past the horizon of {horizon:,}: check the time, or call "
            f"retune(horizon=...). {UNCHANGED}"
        )
    return steps.astype(np.int32)


def check_no_jump(steps: np.ndarray, now: int, clock: Clock | None) -> None:
    """A policy that forgets would ignore all true rewards after one that is dated far ahead."""
    times = np.union1d(np.maximum(steps, now), [now])
    if now == 0 and len(times) > 2:  # a new agent's log may begin anywhere
        times = times[1:]
    if clock is None:
        is_far = np.diff(times) > np.maximum(times[:-1], LONGEST_NUMBERED_PAUSE)
    else:
        most = max(LONGEST_PAUSE // clock.step, FEW_STEPS)
        today = (datetime.datetime.now() - clock.start) // clock.step
        is_far = (np.diff(times) > most) & (abs(times[1:] - today) > most)
    for first, last in zip(times[:-1][is_far], times[1:][is_far], strict=True):
        days = f" ({(last - first) * (clock.step / DAY):,.0f} days)" if clock else ""
        raise ValueError(
            f"The agent would jump from step {first:,} to {last:,}{days}, and cannot go back: "
            f"check the time, or pass jump=True if so much has passed. {UNCHANGED}"
        )


def checked_arms(arms: ArrayLike, count: int) -> np.ndarray:
    numbers = _whole(unmasked(arms), "An arm")
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < count:
        wrong = numbers[(numbers < 0) | (numbers >= count)].flat[0]
        raise ValueError(
            f"There is no arm {wrong:g}: arms are numbered 0 to {count - 1}. {UNCHANGED}"
        )
    return numbers.astype(np.int32)


def checked_rewards(rewards: ArrayLike) -> np.ndarray:
    array = np.asarray(unmasked(rewards))
    values = (
        array.astype(np.float64) if array.dtype.kind in "biuf" else np.full(array.shape, np.nan)
    )
    if not (is_fit := np.abs(values) <= LARGEST_REWARD).all():
        row = int(np.argmin(is_fit))
        raise ValueError(
            f"A reward must be a number within 1e18 of 0; row {row} has {array.flat[row]!r}. "
            f"Leave out rewards that are lost. {UNCHANGED}"
        )
    return values.astype(np.float32)


def availability(available: Available, count: int) -> np.ndarray:
    """[K] flags, from a collection of arm numbers, a boolean for each arm, or None for all."""
    if available is None:
        return np.ones(count, bool)
    given = np.asarray(unmasked(list(available) if isinstance(available, Set) else available))
    if given.dtype == bool:
        if given.shape != (count,):
            raise ValueError(
                f"available has {given.size} booleans: give one for each of {count} arms."
            )
        flags = given
    else:
        arms = checked_arms(given, count)
        flags = np.isin(np.arange(count), arms)
        if flags.sum() < arms.size:
            raise ValueError(
                "available names an arm twice. It lists arms' numbers; for a mask, pass booleans."
            )
    if not flags.any():
        raise ValueError("available is empty: allow at least one arm.")
    return flags


def _in_numpy_or_pandas(at: Any) -> When:  # noqa: ANN401
    """Times as NumPy's, as datetimes or as a pandas index. `np.asarray` alone would drop a zone."""
    if np.ma.is_masked(at) or (isinstance(at, list | tuple) and any(map(np.ma.is_masked, at))):
        raise ValueError(f"A time is masked: leave out that row. {UNCHANGED}")
    if isinstance(at, list | tuple):
        return [time.as_py() if hasattr(time, "as_py") else time for time in at]
    if hasattr(at, "as_py"):  # one of Arrow's scalars
        return at.as_py()
    library = type(at).__module__.partition(".")[0]
    if library == "xarray":
        at = at.data
        library = type(at).__module__.partition(".")[0]
    if library == "pandas" and np.ndim(at) == 1:
        import pandas as pd

        at = pd.Index(at)
        if not isinstance(at.dtype, pd.ArrowDtype):
            return at if at.dtype.kind in "iufM" else pd.Index(at.tolist())
        at = at.array.__arrow_array__()
    if hasattr(at, "__arrow_c_stream__") or hasattr(at, "__arrow_c_array__"):
        import pyarrow

        return _in_numpy_or_pandas(
            pyarrow.chunked_array([at] if hasattr(at, "__arrow_c_array__") else at).to_pandas()
        )
    return at


def _whole(values: ArrayLike, what: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array == array.round())).all():
        raise ValueError(f"{what} must be a whole number; got {values!r}. {UNCHANGED}")
    return array
