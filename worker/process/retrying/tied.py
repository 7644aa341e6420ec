"""Looking up the entries of a journal from which a retry has taken a failure. See ties.py."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from worker.process.journal.entries import is_loose
from worker.process.journal.identity import quotes_error
from worker.process.journal.keys import free, split_key, task_of
from worker.process.matching.variation import ANY, split
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call


class Values:
    """For each line, how many of some entries have each value."""

    def __init__(self, entries: Iterable[Record]) -> None:
        self.rounds: Counter[int] = Counter()
        self._counts: Counter[tuple[int, bytes]] = Counter()
        for entry in entries:
            self.rounds[entry.site] += 1
            self._counts.update((entry.site, each) for each in {*split(entry.checksums)} - {ANY})

    def share_item(self, entry: Record, call: "Call") -> bool:
        """Whether a call has a value that, of the entries of its line, only this one has."""
        made = zip(split(call.digests.checksums), call.digests.values, strict=True)
        shared = {*split(entry.checksums)} & {each for each, value in made if not quotes_error(value)}
        return any(self._counts[entry.site, each] == 1 for each in shared)


def _kind(entry: Record) -> str:
    if entry.is_set_aside:
        return "aside"
    return "allowed" if entry.state == "allowed" else "loose" if is_loose(entry) else "settled"


class Tied:
    def __init__(self, entries: dict[str, Record], taken: set[str]) -> None:
        self.entries = entries
        self.taken = taken
        self.loose_values = Values(each for each in entries.values() if is_loose(each))
        self._tasks: dict[str, str] = {}
        """The task whose entries each task of this run has taken."""
        self._keys: defaultdict[tuple[str, str, str], list[str]] = defaultdict(list)
        for key in sorted(entries, key=lambda key: (entries[key].made or 0, split_key(key)[1]), reverse=True):
            entry = entries[key]
            self._keys[_kind(entry), split_key(key)[0][0], entry.what].append(key)

    def free(self, kind: str, call: "Call") -> Iterator[tuple[str, Record]]:
        """Yield the entries of a call's function that no call has got, from the earliest."""
        for what in dict.fromkeys((call.what, "")):  # format 1 did not say which function a step was
            for key in free(self._keys[kind, call.name, what], self.taken):
                yield key, self.entries[key]

    def note_found(self, key: str, call: "Call") -> None:
        self._tasks[call.branch.suffix] = task_of(key)

    def is_in_task(self, key: str, call: "Call") -> bool:
        """A new task changes the numbers of the later ones."""
        return task_of(key) in (self._tasks.get(call.branch.suffix), call.branch.suffix)

    def is_anothers(self, key: str, call: "Call") -> bool:
        return call.branch.suffix in self._tasks and not self.is_in_task(key, call)
