"""`ctx.set_progress`: a value for those who watch an instance. It is no call, and nothing depends on it."""

import asyncio
from typing import TYPE_CHECKING, Any

from worker.codec import encode
from worker.process.standing import Unwind
from worker.process.stepping.running import run_through
from worker.store.records import SHOWN, Record

if TYPE_CHECKING:
    from worker.process.instance import Instance


class Progress:
    """Each value has a mark: the last outcome that the process had got, and a count since then. A replay
    stores none until it is past the stored mark."""

    def __init__(self, instance: "Instance") -> None:
        self._instance = instance
        stored = instance.journal.records.get(SHOWN)
        self._stored = (stored.made or 0, stored.attempts) if stored else (0, 0)
        self._mark: tuple[float, int] = (0, 0)
        self._is_writing = self._is_behind = False

    def set(self, value: object) -> None:
        instance = self._instance
        instance.branch()  # refuses a call from inside a step
        data, handed = encode(value), instance.journal.order.handed
        if instance.standing.halt:
            raise Unwind(instance.standing.halt)
        self._mark = handed, (self._mark[1] + 1 if handed == self._mark[0] else 1)
        if self._mark > self._stored:
            record = Record.instant("progress", data)._replace(made=handed, attempts=self._mark[1])
            instance.checkpoints.record(SHOWN, record)
            self._write()

    def _write(self) -> None:
        """An async process does not wait for it, or its tasks could come out in another order."""
        instance = self._instance
        # While a replay is unproven, what it has changed must not be stored.
        if instance.checkpoints.token is None or instance.journal.order.head or instance.journal.in_doubt:
            return None
        self._is_behind = self._is_writing
        if self._is_writing or instance.standing.halt:
            return None
        if not instance.process.is_async:
            return run_through(instance.checkpoints.commit(advanced=False))
        self._is_writing = True
        written = instance.checkpoints.write(False)
        asyncio.ensure_future(written).add_done_callback(self._on_written)

    def _on_written(self, written: "asyncio.Future[Any]") -> None:
        self._is_writing = False
        if written.exception() is None and self._is_behind:  # the run's next write meets the same fate
            self._write()
