"""Whether this worker may take a process's messages in, as Redis last said."""

import logging
from collections.abc import Callable, Iterable

from worker.store.addresses import Partition

log = logging.getLogger("worker")


class Valves:
    def __init__(self) -> None:
        self.stopped: set[str] = set()
        """The processes whose intake an operator has stopped."""
        self.listeners: list[Callable[[], None]] = []
        self._stopped_in: set[Partition] = set()
        self._backed_up: set[Partition] = set()

    def is_closed(self, processes: Iterable[str]) -> bool:
        """A queue can be consumed only for all of its processes, or for none."""
        return not {*self.stopped, *(each.process for each in self._backed_up)}.isdisjoint(processes)

    def hear_stop(self, partition: Partition, is_stopped: bool) -> None:
        before = set(self.stopped)
        (self._stopped_in.add if is_stopped else self._stopped_in.discard)(partition)
        self.stopped = {each.process for each in self._stopped_in}
        if self.stopped != before:
            words, event = ("stopped", "intake_stopped") if is_stopped else ("started", "intake_started")
            extra = {"event": event, "process_name": partition.process}
            log.info("the intake of process %s is %s", partition.process, words, extra=extra)
            self._tell()

    def hear_throttled(self, partition: Partition, count: int, bound: int) -> None:
        """Going on only well below the bound keeps the consumer from flapping."""
        if partition in self._backed_up and count < bound * 0.9:
            self._backed_up.remove(partition)
            self._tell()
        elif partition not in self._backed_up and count >= bound:
            self._backed_up.add(partition)
            log.warning(
                "process %s has max_backlog instances waiting for a rate limit, so its intake pauses",
                partition.process,
                extra={"event": "backlog_full", "process_name": partition.process},
            )
            self._tell()

    def _tell(self) -> None:
        for listener in self.listeners:
            listener()
