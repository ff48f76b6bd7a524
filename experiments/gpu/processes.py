"""The processes that do a row's work, since XLA can hang or abort the one that it runs in."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, TypeVar

Answer = TypeVar("Answer")
Environment = dict[str, str]

ROOT = Path(__file__).parents[2]
ON_CPU = {"JAX_PLATFORMS": "cpu"}
GRACE = 10  # seconds in which an interrupted command may print what it has, and end its children


class ProcessEndedError(Exception):
    """A worker was aborted or killed before it answered."""


class Lane:
    """The processes of one row at a time, none of which works past `deadline`.

    Its two workers last from row to row, so as to start JAX once.
    """

    def __init__(self, environment: Environment, for_workers: Environment, log: IO[str]) -> None:
        self.log, self.deadline = log, 0.0
        # Children import this checkout from any folder, whether or not it is installed.
        inherited = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
        path = os.pathsep.join([str(ROOT), *map(os.path.abspath, inherited)])
        self.environment = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"} | environment
        self.device, self.cpu = Worker(self, for_workers), Worker(self, for_workers | ON_CPU)

    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    @contextlib.contextmanager
    def fresh(self, **environment: str) -> Iterator["Worker"]:
        with contextlib.closing(Worker(self, environment)) as worker:
            yield worker

    def python(self, *arguments: str, **environment: str) -> tuple[str, str]:
        """What Python prints when run with these arguments, and its fault if it has one."""
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            process = subprocess.Popen(
                [sys.executable, *arguments],
                env=self.environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
            try:
                status = process.wait(self.seconds_left())
                fault = f"exit status {status}" if status else ""
            except subprocess.TimeoutExpired:
                fault = "out of time"
                process.send_signal(signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(GRACE)
            finally:
                process.kill()
                process.wait()
            output.seek(0)
            printed = output.read()
        print(printed, file=self.log, flush=True)
        return printed, fault

    def close(self) -> None:
        self.device.close()
        self.cpu.close()


class Worker:
    """Calls functions in another process, which it replaces after any failure."""

    def __init__(self, lane: Lane, environment: Environment) -> None:
        self._lane, self._environment = lane, environment
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def __call__(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        process, pipe = self._running = self._running or self._start()
        try:
            try:
                pipe.send((function, arguments))
                if not pipe.poll(self._lane.seconds_left()):
                    raise TimeoutError("out of time")
                answer, fault = pipe.recv()
            except (EOFError, ConnectionError):
                raise ProcessEndedError(f"exit status {process.wait(GRACE)}") from None
            if fault:
                raise RuntimeError(fault)
        except BaseException:
            self.close()  # after an error, CUDA may refuse all that the process asks
            raise
        return answer

    def close(self) -> None:
        running, self._running = self._running, None
        if running:
            running[0].kill()
            running[0].wait()
            running[1].close()

    def _start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        ours, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-X", "faulthandler", "-m", __name__, str(theirs.fileno())],
                env=self._lane.environment | self._environment,
                stdout=self._lane.log,
                stderr=self._lane.log,
                pass_fds=[theirs.fileno()],
            )
        return process, ours


def _serve(pipe: Connection) -> None:
    while True:
        function, arguments = pipe.recv()
        try:
            pipe.send((function(*arguments), ""))
        except Exception as error:
            traceback.print_exc()
            pipe.send((None, f"{type(error).__name__}: {error}"))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
