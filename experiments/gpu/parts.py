"""Running a part of the report: its rows, each printed and saved as it ends."""

import contextlib
import dataclasses
import queue
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from experiments.gpu.processes import Lane

# Shares of a part's time, which keep what hangs from using it up.
FOR_A_ROW = 0.4
FOR_COMPILING = 0.4
LONGEST_FAULT = 160  # characters; the log has the rest


class Finding(NamedTuple):
    cells: Sequence[str] = ()
    fault: str = ""
    printed: str = ""  # by a command; it goes below the table


class Row(NamedTuple):
    name: str
    measure: Callable[[Lane], Finding]
    compile: Callable[[Lane], object] | None = None  # fills the cache, beside other rows


class Part(NamedTuple):
    """`sample` matches the names of the rows that a rehearsal runs."""

    columns: Sequence[str]
    rows: Sequence[Row]
    sample: str
    is_timed: bool = False  # its rows then have the machine to themselves, in order


@dataclasses.dataclass
class Runner:
    lanes: Sequence[Lane]
    file: Path
    seconds: float  # that a part may take
    frees_gpu: bool  # whether workers must end, for the next ones to find the card's memory free

    def say(self, text: str) -> None:
        print(f"{text}\n", end="", flush=True)
        with self.file.open("a", encoding="utf-8") as file:
            file.write(f"{text}\n")

    def run(self, title: str, part: Part) -> list[str]:
        """The names of the rows that failed."""
        start, findings = time.monotonic(), dict[str, Finding]()
        patience = self.seconds * (FOR_A_ROW if len(part.rows) > 1 else 1)

        def compile_row(row: Row, lane: Lane) -> None:
            lane.deadline = start + FOR_COMPILING * self.seconds
            if row.compile and lane.seconds_left():
                with contextlib.suppress(Exception):  # `measure` will meet it again, if it is real
                    row.compile(lane)

        def measure_row(row: Row, lane: Lane) -> None:
            lane.deadline = min(start + self.seconds, time.monotonic() + patience)
            findings[row.name] = found = _measured(row, lane)
            verdict = f"FAILED: {found.fault[:LONGEST_FAULT]}" if found.fault else "ok"
            self.say(_line([row.name, *(found.cells or [""] * len(part.columns)), verdict]))

        headings = ["row", *part.columns, "verdict"]
        self.say(f"\n## {title}\n\n{_line(headings)}\n{_line(['---'] * len(headings))}")
        self._spread(compile_row, part.rows, self.lanes)
        self._spread(measure_row, part.rows, self.lanes[:1] if part.is_timed else self.lanes)
        for found in findings.values():
            if found.printed:
                self.say(f"\n```text\n{found.printed.strip()}\n```")
        self.say(f"\nThis part took {time.monotonic() - start:.0f} s.")
        return [row.name for row in part.rows if findings[row.name].fault]

    def _spread(
        self, work: Callable[[Row, Lane], None], rows: Sequence[Row], lanes: Sequence[Lane]
    ) -> None:
        idle = queue.SimpleQueue[Lane]()
        for lane in lanes:
            idle.put(lane)

        def in_a_lane(row: Row) -> None:
            lane = idle.get()
            try:
                work(row, lane)
            finally:
                idle.put(lane)

        with ThreadPoolExecutor(len(lanes)) as pool:
            list(pool.map(in_a_lane, rows))
        for lane in lanes if self.frees_gpu else ():
            lane.device.close()


def _measured(row: Row, lane: Lane) -> Finding:
    if not lane.seconds_left():
        return Finding(fault="not run, as the part's time was up")
    try:
        return row.measure(lane)
    except Exception as error:
        print(f"{row.name}:\n{traceback.format_exc()}", file=lane.log, flush=True)
        return Finding(fault=str(error) if type(error) is RuntimeError else repr(error))


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(" ".join(x.split()).replace("|", r"\|") for x in cells) + " |"
