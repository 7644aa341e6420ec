"""The ways in which a call and an entry can be alike."""

from collections import defaultdict
from typing import TYPE_CHECKING

from worker.process.journal.entries import has_arguments_of, is_kept_elsewhere, is_loose
from worker.process.journal.identity import is_still_there
from worker.process.journal.keys import Family, split_key
from worker.process.matching.variation import split
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

Likeness = tuple[object, ...]
SAME_CALL = 1
"""Up to this closeness, two calls have the same function and arguments."""


def likenesses_of(name: str, of: "Record | Call") -> list[Likeness | None]:
    """Return the ways to be like a call, from the closest."""
    return [
        ("all", name, of.what, of.arguments, of.contents, of.site),
        ("arguments", name, of.what, of.arguments, of.contents),
        ("plain arguments", name, of.what, of.arguments) if of.arguments else None,
        ("line", name, of.what, of.site) if of.site else None,
        ("function", name, of.what),
        ("moved", name, of.arguments) if of.arguments else None,
    ]


def scoped(family: Family, of: "Record | Call", likeness: Likeness | None) -> Likeness:
    # Arguments identify a call in any task. A function or a line does so only in its own.
    by_arguments = likeness and likeness[0] not in ("line", "function") and (of.arguments or of.contents)
    return likeness, None if by_arguments else family


def is_exactly(entry: Record, call: "Call") -> bool:
    if entry.made is None:
        return entry.what in ("", call.what) and has_arguments_of(entry, call)
    return (entry.what, entry.site) == (call.what, call.site) and has_arguments_of(entry, call)


def may_be(entry: Record, call: "Call") -> bool:
    """Whether an entry has the call's function or destination, or a function that may have moved."""
    if entry.what == call.what or not (entry.what and call.what):
        return True
    return not call.is_send and not is_still_there(entry.what)


def was_put_between(entry: Record) -> bool:
    """Whether a call was made while the journal had others ahead. If its code lacked those, as an older
    release does in a rolling deploy, its place among them says nothing."""
    return bool((entry.position or entry.made or 0) % 1)


def may_be_neighbour(entry: Record, call: "Call") -> bool:
    """Whether a call that looks like an edit of an entry's may have stood below that, which is now gone."""
    if entry.made is None or entry.site == call.site or entry.neighbours == call.neighbours:
        return False
    looks_the_same = (entry.what, entry.checksums) == (call.what, call.digests.checksums)
    return not call.name.startswith(":sleep") and not (looks_the_same and call.digests.is_whole)


def differs_by_added_values(entry: Record, call: "Call") -> bool:
    fewer, more = sorted(({*split(each)} for each in (entry.checksums, call.digests.checksums)), key=len)
    return bool(fewer) and fewer < more


class Index:
    """The entries by what they are like. Each list has the lowest number last."""

    def __init__(self, entries: dict[str, Record]) -> None:
        self.alike: defaultdict[tuple[Family, Likeness | None], list[str]] = defaultdict(list)
        self.anywhere: defaultdict[Likeness | None, list[str]] = defaultdict(list)
        self.named: defaultdict[str, list[str]] = defaultdict(list)
        self.highest: defaultdict[Family, int] = defaultdict(int)
        for (family, number), key in sorted(((split_key(key), key) for key in entries), reverse=True):
            self.highest[family] = max(self.highest[family], number)
            if not is_loose(entries[key]):
                likenesses = likenesses_of(family[0], entries[key])
                self.anywhere[likenesses[SAME_CALL]].append(key)
                self.named[family[0]].append(key)
                for likeness in (
                    () if is_kept_elsewhere(entries[key], family[1]) else filter(None, likenesses)
                ):
                    self.alike[family, likeness].append(key)
