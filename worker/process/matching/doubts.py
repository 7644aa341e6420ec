"""Entries that may belong to a call which was taken for new. While there is one, no step may run."""

from typing import TYPE_CHECKING

from worker.process.journal.entries import has_arguments_of
from worker.process.journal.keys import is_within, task_of
from worker.process.journal.mismatches import MismatchError
from worker.store.records import Record, Tie

if TYPE_CHECKING:
    from worker.process.calls import Call


class Doubts:
    """A doubt goes when the entry's own call comes after all."""

    def __init__(self, entries: dict[str, Record]) -> None:
        self.open: dict[str, MismatchError] = {}
        self._entries = entries
        self._wanted: set[str] = set()
        self._unconfirmed: set[str] = set()
        self._may_repeat: dict[str, list[Call]] = {}

    def add(self, key: str, mismatch: MismatchError) -> None:
        self.open.setdefault(key, mismatch)

    def add_until_same_arguments(self, key: str, mismatch: MismatchError) -> None:
        """Only a call with the entry's very arguments can clear it."""
        self._wanted.add(key)
        self.add(key, mismatch)

    def add_until_later_call(self, key: str, mismatch: MismatchError) -> None:
        """It goes when the code comes to a call that was recorded after the entry's."""
        self._unconfirmed.add(key)
        self.open[key] = mismatch

    def note_may_repeat(self, key: str, call: "Call") -> None:
        """The call may have this entry's effect again, or one that takes its place."""
        self._may_repeat.setdefault(key, []).append(call)

    def call_off(self, call: "Call") -> None:
        """Note that a cancel keeps a call from being made, so that it can repeat nothing."""
        for key, calls in self._may_repeat.items():
            if calls == [call]:
                self.open.pop(key, None)
                call.tie = Tie("kept", task=call.branch.suffix)

    def clear(self, call: "Call", key: str) -> None:
        """Note that a call has got this entry."""
        entry = self._entries[key]
        if key in self._unconfirmed:
            return
        if key not in self._wanted or has_arguments_of(entry, call):
            self.open.pop(key, None)
        for earlier in list(self._unconfirmed):
            position, task = self._entries[earlier].position, task_of(earlier)
            if position is not None and position <= (entry.made or 0) and is_within(task, call.branch.suffix):
                self._unconfirmed.remove(earlier)
                del self.open[earlier]
