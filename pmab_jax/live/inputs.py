"""Checking what an agent is told, before anything is changed."""

import numpy as np

from pmab_jax.core.arrays import unmasked
from pmab_jax.core.types import Data
from pmab_jax.live.clock import Clock

LARGEST_REWARD = 1e18  # its square still fits in float32
UNCHANGED = "Nothing was changed."


def checked_steps(at: Data, clock: Clock | None, horizon: int) -> np.ndarray:
    array = np.asarray(at) if getattr(getattr(at, "dtype", None), "kind", "") != "M" else None
    if array is not None and array.dtype.kind in "iuf":
        steps = _whole(unmasked(at), "A step")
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


def checked_arms(arms: Data, count: int) -> np.ndarray:
    numbers = _whole(unmasked(arms), "An arm")
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < count:
        wrong = numbers[(numbers < 0) | (numbers >= count)].flat[0]
        raise ValueError(
            f"There is no arm {wrong:g}: arms are numbered 0 to {count - 1}. {UNCHANGED}"
        )
    return numbers.astype(np.int32)


def checked_rewards(rewards: Data) -> np.ndarray:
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


def availability(available: Data, count: int) -> np.ndarray:
    """[K] flags, from a collection of arm numbers or None for all."""
    if available is None:
        return np.ones(count, bool)
    arms = checked_arms(
        list(available) if isinstance(available, set | frozenset) else available, count
    )
    if not arms.size:
        raise ValueError("available is empty: list at least one arm's number.")
    return np.isin(np.arange(count), arms)


def _whole(values: Data, what: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array == array.round())).all():
        raise ValueError(f"{what} must be a whole number; got {values!r}. {UNCHANGED}")
    return array
