"""Counting an instance's compensations over all its runs, so that a deploy cannot hide one."""

from collections import Counter

from worker.codec import pack, unpack
from worker.process.checkpoints import Checkpoints
from worker.store.records import ADDED, Record


class Tally:
    def __init__(self, stored: Record | None, checkpoints: Checkpoints) -> None:
        self.is_accepted = stored is not None and stored.state == "accepted"
        """Whether an operator has let the instance end with no more than it has."""
        self._most = Counter[str](unpack(stored.value) if stored else {})
        self._now = Counter[str]()
        self._checkpoints = checkpoints

    @property
    def missing(self) -> list[str]:
        """The names of those that an earlier run has added, and this one has not."""
        return list(self._most - self._now)

    def add(self, name: str) -> None:
        self._now[name] += 1
        if self._now[name] > self._most[name]:
            self._most[name], self.is_accepted = self._now[name], False
            self._checkpoints.record(ADDED, Record.instant("added", pack(dict(self._most))))

    def acceptance(self) -> Record:
        """Return the record that gives up the missing ones. Mended code adds them again."""
        return Record.instant("accepted", pack(dict(self._now)))
