"""Playing in short turns, between which a batch shows its progress and can be stopped.

Nothing can interrupt a compiled loop, so no call of one may take long. Where the turns end has no
effect on a result.
"""

import threading
import time
from concurrent.futures import CancelledError
from contextvars import ContextVar

TURN = 0.2  # seconds
MOST_GROWTH = 8  # of the work, from one turn to the next


class Watch:
    """A batch's link to its caller: how many runs' worth it has played, and whether to stop."""

    def __init__(self, stop: threading.Event) -> None:
        self.stop, self.runs_played = stop, 0.0


watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


class Pace:
    """`amount` is the work for the next turn, in any unit. It adapts to how long turns take."""

    def __init__(self, amount: float, runs: int, horizon: int) -> None:
        self.amount, self.steps_left, self._horizon = amount, float(runs * horizon), horizon
        self._began = time.perf_counter()

    def note(self, steps_left: float) -> None:
        """End a turn, given the steps that the runs have left between them."""
        if (own := watch.get()) is not None:
            if own.stop.is_set():
                raise CancelledError
            own.runs_played += (self.steps_left - steps_left) / self._horizon
        began, self._began, self.steps_left = self._began, time.perf_counter(), steps_left
        self.amount *= min(MOST_GROWTH, TURN / max(self._began - began, 1e-9))
