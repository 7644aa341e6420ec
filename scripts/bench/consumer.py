"""A measured OS process, as the benchmark sees it."""

import json
import os
import select
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from scripts.bench.checks import BenchError
from worker.servers.child import Child

_ROOT = Path(__file__).parents[2]
_FOREIGN = ("WORKER_", "DBOS", "CELERY_", "OTEL_", "dramatiq_")
_STOP_GRACE = 10.0


class Report(NamedTuple):
    at: float
    handled: int
    """How many different messages have ended."""


class Consumer:
    """`job` is for `consumers.tally`, and `settings` are a worker's."""

    def __init__(
        self,
        program: str,
        job: Mapping[str, Any],
        settings: Mapping[str, object],
        package: Path | None = None,
    ) -> None:
        self._program = program
        # It is also the working directory, so that no worker.toml is picked up.
        self._temporary = tempfile.TemporaryDirectory(prefix="worker-bench-")
        folder = Path(self._temporary.name)
        self._log = folder / "log"
        os.mkfifo(folder / "reports")
        # Open for writing too, so that opening does not block and reading never meets an end.
        self._pipe = os.open(folder / "reports", os.O_RDWR)
        self._unread = b""
        self._patience = 120 + job["count"] / 50
        environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(_FOREIGN)},
            **{f"WORKER_{name.upper()}": str(value) for name, value in settings.items()},
            "BENCH_JOB": json.dumps({**job, "pipe": str(folder / "reports")}),
            "PYTHONPATH": os.pathsep.join(map(str, filter(None, (package, _ROOT)))),
        }
        runner = ["worker", "run"] if ":" in program else []
        command = [sys.executable, "-m", *runner, f"scripts.bench.consumers.{program}"]
        self._child = Child(command, directory=folder, log=self._log, environment=environment)
        self.pid = self._child.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()
        os.close(self._pipe)
        self._temporary.cleanup()

    def report(self, event: str, each_second: Callable[[], object] = lambda: None) -> Report:
        """Sleep until the next report of this kind."""
        deadline = time.monotonic() + self._patience
        while True:
            while b"\n" in self._unread:
                line, _, self._unread = self._unread.partition(b"\n")
                kind, at, handled = line.decode().split()
                if kind == event:
                    return Report(float(at), int(handled))
            if select.select([self._pipe], [], [], 1)[0]:
                self._unread += os.read(self._pipe, 65536)
            else:
                self._check(deadline)
                each_second()

    def wait_until(self, condition: Callable[[], object], pause: float) -> None:
        deadline = time.monotonic() + self._patience
        while not condition():
            self._check(deadline)
            time.sleep(pause)

    def wait_ready(self) -> None:
        """For a worker, whose start goes on after it has begun to consume."""
        self.wait_until(lambda: b" is ready: " in self._log.read_bytes(), 0.05)

    def stop(self) -> None:
        self._child.stop(signal.SIGTERM, _STOP_GRACE)

    def kill(self) -> None:
        self._child.kill()

    def _check(self, deadline: float) -> None:
        if not self._child.running or time.monotonic() > deadline:
            what = "is stuck" if self._child.running else "ended by itself"
            log = self._log.read_text(errors="replace")[-3000:]
            raise BenchError(f"{self._program} {what}. Its log ends:\n{log}")
