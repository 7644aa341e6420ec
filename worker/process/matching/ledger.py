"""What a resumed run has made of the journal's entries so far."""

from functools import cached_property

from worker.process.matching.likeness import Index
from worker.store.records import Record


class Ledger:
    def __init__(self, entries: dict[str, Record]) -> None:
        self.entries = entries
        self.taken: set[str] = set()
        """The keys that calls have got, with or without an entry."""
        self.passed: set[str] = set()
        """Entries that the replay went past, as the code no longer made their calls there."""
        self.edited: list[str] = []
        """Entries that went to a call which has neither their line nor their values."""
        self.last_wait: float = -1
        """When the latest wait that the process came through was first made."""
        self.left = len(entries)
        """How many entries no call has got."""

    @cached_property
    def index(self) -> Index:
        return Index(self.entries)

    def take(self, key: str) -> None:
        self.left -= key in self.entries and key not in self.taken
        self.taken.add(key)
