"""Finding the entry that belongs to a call, also after a deploy has changed the calls.

In unchanged code, each call finds its entry under the next number of its name and task. Otherwise the entry
that is most like it is looked for.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING

from worker.process.journal import mismatches, source
from worker.process.journal.identity import LAMBDA, is_still_there
from worker.process.journal.keys import Family, free, join_key, split_key
from worker.process.journal.mismatches import MismatchError
from worker.process.journal.order import OUTCOME, Order
from worker.process.journal.rounds import Rounds
from worker.process.journal.ties import Ties, has_arguments_of, has_had_effect, is_loose, stands_apart
from worker.process.journal.variation import split
from worker.store.records import Record, Tie

if TYPE_CHECKING:
    from worker.process.calls import Call

Likeness = tuple[object, ...]
_SAME_CALL = 1
"""Up to this closeness, two calls have the same function and arguments."""
_MOST_COMPARED = 50
"""A moved line's first rounds are enough to show it, and a long loop must not take quadratic time."""


def _likenesses(name: str, of: "Record | Call") -> list[Likeness | None]:
    """Return the ways to be like a call, from the closest."""
    return [
        ("all", name, of.what, of.arguments, of.contents, of.site),
        ("arguments", name, of.what, of.arguments, of.contents),
        ("plain arguments", name, of.what, of.arguments) if of.arguments else None,
        ("line", name, of.what, of.site) if of.site else None,
        ("function", name, of.what),
        ("moved", name, of.arguments) if of.arguments else None,
    ]


def _is_exactly(entry: Record, call: "Call") -> bool:
    if entry.made is None:
        return entry.what in ("", call.what) and has_arguments_of(entry, call)
    return (entry.what, entry.site) == (call.what, call.site) and has_arguments_of(entry, call)


def _may_be(entry: Record, call: "Call") -> bool:
    """Whether an entry has the call's function or destination, or a function that may have moved."""
    if entry.what == call.what or not (entry.what and call.what):
        return True
    return not call.is_send and not is_still_there(entry.what)


def _was_put_between(entry: Record) -> bool:
    """Whether a call was made while the journal had others ahead. If its code lacked those, as an older
    release does in a rolling deploy, its place among them says nothing."""
    return bool((entry.position or entry.made or 0) % 1)


def _may_be_neighbour(entry: Record, call: "Call") -> bool:
    """Whether a call that looks like an edit of an entry's may have stood below that, which is now gone."""
    if entry.made is None or entry.site == call.site or entry.neighbours == call.neighbours:
        return False
    looks_the_same = (entry.what, entry.checksums) == (call.what, call.digests.checksums)
    return not call.name.startswith(":sleep") and not (looks_the_same and call.digests.is_whole)


def _differs_by_added_values(entry: Record, call: "Call") -> bool:
    fewer, more = sorted(({*split(each)} for each in (entry.checksums, call.digests.checksums)), key=len)
    return bool(fewer) and fewer < more


class Matcher:
    """Raises `MismatchError` where it could only guess."""

    def __init__(self, entries: dict[str, Record], order: Order, rounds: Rounds) -> None:
        self.rounds = rounds
        self.doubts: dict[str, MismatchError] = {}
        """Entries that may belong to a call which was taken for new. If their own call comes, they do not."""
        self.last_wait: float = -1
        """When the latest wait that the process came through was first made."""
        self.has_run_a_call = False
        self._entries = entries
        self._order = order
        self._taken: set[str] = set()
        self._given = 0
        """How many of the taken keys have an entry."""
        self._passed: set[str] = set()
        """Entries that the replay went past, as the code no longer made their calls there."""
        self._edited: list[str] = []
        """Entries that went to a call which has neither their line nor their values."""
        self._wanted: set[str] = set()
        """Doubts that only a call with the entry's very arguments can clear."""
        self._unconfirmed: set[str] = set()
        """Doubts that go when the code comes to a call that was recorded after the entry's."""
        self._may_repeat: dict[str, list[Call]] = {}
        """For the doubts that a retry has left: the calls that may have that entry's effect again."""
        self._last_of_line: dict[tuple[str, int], str] = {}
        self._next: dict[Family, int] = {}
        self._highest_taken: dict[Family, int] = {}
        self._displaced: dict[Likeness, tuple[str, Call]] = {}
        """How entries are known that went to a call that was only like them: their key, and that call."""
        self._changed: dict[Family, Call] = {}
        """The latest call that has taken an entry as a moved or edited one."""
        self._early: dict[Likeness | None, str] = {}
        """Calls whose entry came only after others that were passed."""
        self._ties = Ties(entries, order, self._taken) if any(each.tie for each in entries.values()) else None

    def key_for(self, call: "Call", handling: Sequence[str]) -> str:
        family = call.name, call.branch.suffix
        key, doubt = (
            self._ties.find(call, handling, self._entries.get(self._slot(family)))
            if self._ties
            else (None, None)
        )
        if doubt and not self._is_own(self._slot(family), call):
            key = self._doubt(call, doubt, mismatches.after_retry(call, doubt, self._entries[doubt]))
            self._may_repeat.setdefault(doubt, []).append(call)
        elif key is None or key in self._passed:
            key = self._find(call, family)
        if self._is_of_another_round(key, call):
            key, call.tie = self._new_key(family), Tie("kept", task=call.branch.suffix)
            self._displaced = {like: by for like, by in self._displaced.items() if by[1] is not call}
        self._given += key in self._entries and key not in self._taken
        self._taken.add(key)
        if self._ties:
            self._ties.note_given(key, call)
        self._check_not_extra(key, call)
        if key in self._entries:
            self._check_none_is_moved_below(call, self._entries[key])
            self._clear_doubts(call, key)
            self._highest_taken[family] = max(self._highest_taken.get(family, 0), split_key(key)[1])
        return key

    def call_off(self, call: "Call") -> None:
        """Note that a cancel keeps a call from being made, so that it can repeat nothing."""
        for key, calls in self._may_repeat.items():
            if calls == [call]:
                self.doubts.pop(key, None)
                call.tie = Tie("kept", task=call.branch.suffix)

    def take_replaced(self) -> list[str]:
        """Return the entries whose tie has changed."""
        if self._ties is None:
            return []
        keys, self._ties.replaced = self._ties.replaced, []
        return keys

    def has_given(self, key: str) -> bool:
        return key in self._taken

    def pass_over(self, keys: Sequence[str], call: "Call | None" = None) -> None:
        """Note entries whose calls did not come before this one."""
        for key in keys:
            entry = self._entries[key]
            if key not in self._taken and not (is_loose(entry) or _was_put_between(entry)):
                self._passed.add(key)
                if call is not None:
                    self._early[_likenesses(call.name, call)[_SAME_CALL]] = call.key

    def check_not_elsewhere(self, call: "Call") -> None:
        """Refuse to run a new call that the replay has been expecting from another task."""
        for key in free(self._index.anywhere[_likenesses(call.name, call)[_SAME_CALL]], self._taken):
            entry = self._entries[key]
            if (
                entry.made is not None
                and entry.made <= self._order.handed
                and split_key(key)[0][1] != call.branch.suffix
            ):
                raise mismatches.other_task(call, key, entry)

    def check_not_passed(self, call: "Call") -> None:
        """Refuse to run a new call that may be a recorded one, which has been both moved and edited."""
        left = free(self._index.named[call.name], self._taken) if self._given < len(self._entries) else ()
        for key in chain(islice(left, _MOST_COMPARED), islice(self._edited, _MOST_COMPARED)):
            entry = self._entries[key]
            is_behind = entry.made is not None and entry.made <= self._order.handed
            if is_behind and has_had_effect(key, entry) and self._may_have_become(key, call):
                self.rounds.check_moved_and_edited(key, entry, call)

    def _may_have_become(self, key: str, call: "Call") -> bool:
        """Whether a call has an entry's values with more or fewer, or is the only line new in its place."""
        entry = self._entries[key]
        if entry.code == call.code or split_key(key)[0][0] != call.name or not _may_be(entry, call):
            return False
        if _differs_by_added_values(entry, call):
            return True
        is_only_new_line = (
            key in self._passed and entry.site != call.site and entry.neighbours == call.neighbours
        )
        shares_value = not {*split(entry.checksums)}.isdisjoint(split(call.digests.checksums))
        return is_only_new_line and (shares_value or self.last_wait >= (entry.position or 0))

    @cached_property
    def _index(self) -> "_Index":
        return _Index(self._entries)

    def _clear_doubts(self, call: "Call", key: str) -> None:
        entry = self._entries[key]
        if key in self._unconfirmed:
            return
        if key not in self._wanted or has_arguments_of(entry, call):
            self.doubts.pop(key, None)
        for earlier in list(self._unconfirmed):
            position, (_, task) = self._entries[earlier].position, split_key(earlier)[0]
            if position is not None and position <= (entry.made or 0) and task.startswith(call.branch.suffix):
                self._unconfirmed.remove(earlier)
                del self.doubts[earlier]

    def _find(self, call: "Call", family: Family) -> str:
        slot = self._slot(family)
        entry = self._entries.get(slot)
        if self._is_own(slot, call) or (entry is None and self._has_replayed_all_as_it_was):
            return slot
        if entry is not None and not is_loose(entry) and (entry.what, entry.site) == (call.what, call.site):
            return self._on_same_line(call, family, slot)
        if twin := self._twin(call, family, slot_is_empty=entry is None):
            return twin
        if entry is None:
            self._check_no_rival(call, family)
            return slot
        if is_loose(entry):
            return self._new_key(family)
        if _may_be(entry, call):
            return self._adopt(call, slot)
        return self._doubt(call, slot, mismatches.other_call(call, slot, entry))

    @property
    def _has_replayed_all_as_it_was(self) -> bool:
        """Then there is no entry to search for."""
        is_changed = self._displaced or self._changed or self._early
        return not is_changed and self._given == len(self._entries)

    def _is_of_another_round(self, key: str, call: "Call") -> bool:
        entry = self._entries.get(key)
        if entry is None or entry.made is None or is_loose(entry) or stands_apart(entry):
            return False
        is_for_item = call.has_effect or call.name.startswith(":receive:")  # by its correlation id
        return is_for_item and not self.rounds.belongs_to(key, entry, call)

    def _check_not_extra(self, key: str, call: "Call") -> None:
        line = call.name, call.site
        if key in self._entries:
            if (
                call.has_effect
                and call.digests.is_whole
                and call.digests.values
                and self._entries[key].checksums == call.digests.checksums
            ):
                self._last_of_line.clear()  # this call shows which round it is
            self._last_of_line[line] = key
        elif (last := self._last_of_line.pop(line, None)) and call.has_effect and not call.tie:
            entry = self._entries[last]
            had_ended = call.branch.scheduler is None and self._order.head is not None
            if entry.made is not None and (entry.tie or had_ended):
                self.rounds.check_extra(last, entry, call)

    def _check_none_is_moved_below(self, call: "Call", own: Record) -> None:
        """The process could fail or be cancelled at an unfinished call, unaware of a step that has run."""
        if own.code == call.code or own.position is not None or own.made is None or call.is_time_limit:
            return
        for _, kind, key in self._order.ahead_through(own.made):
            entry = self._entries[key]
            is_skipped = kind == OUTCOME and key not in self._taken and has_had_effect(key, entry)
            is_sure = split_key(key)[0][1] == call.branch.suffix and not (
                entry.has_twin or _was_put_between(entry)
            )
            if is_skipped and is_sure and source.is_made_below(entry.site):
                self.rounds.check_moved(key, entry, call)

    def _is_own(self, key: str, call: "Call") -> bool:
        return (
            key in self._entries
            and not is_loose(self._entries[key])
            and _is_exactly(self._entries[key], call)
        )

    def _on_same_line(self, call: "Call", family: Family, slot: str) -> str:
        """Only the arguments differ. They may hold the time, or come in another order."""
        likenesses = _likenesses(call.name, call)
        for likeness in likenesses[:3]:
            self._check_not_displaced(call, family, likeness)
        twin = next(free(self._index.alike.get((family, likenesses[0]), []), self._taken), None)
        if twin and twin not in self._passed and not self._only_varies(slot, call):
            if (self._entries[twin].made or 0) <= self._order.handed:
                return twin  # they were made together, so their order says nothing
            # If a call with these arguments comes to that entry too, they are only the time.
            self._wanted.add(twin)
            self.doubts.setdefault(twin, mismatches.came_early(call, twin, slot))
        return self._adopt(call, slot)

    def _check_not_displaced(self, call: "Call", family: Family, likeness: Likeness | None) -> None:
        found = self._displaced.get(_scoped(family, call, likeness))
        if found and not call.is_time_limit and not self._only_varies(*found):
            raise mismatches.other_order(call, *found)

    def _only_varies(self, key: str, call: "Call") -> bool:
        entry = self._entries[key]
        return call.has_effect and entry.site == call.site and self.rounds.only_varies(entry, call)

    def _slot(self, family: Family) -> str:
        number = self._next.get(family, 1)
        while True:
            key = join_key(family, number)
            entry = self._entries.get(key)
            is_apart = entry is not None and stands_apart(entry)
            if key not in self._taken and key not in self._passed and not is_apart:
                self._next[family] = number
                return key
            number += 1

    def _new_key(self, family: Family) -> str:
        """Return a key above all that are recorded, and so an idempotency key of the call's own."""
        highest = self._index.highest
        while True:
            highest[family] += 1
            if (key := join_key(family, highest[family])) not in self._taken:
                return key

    def _doubt(self, call: "Call", key: str, mismatch: MismatchError) -> str:
        # A timer can do no harm by being set again.
        if not call.name.startswith(":sleep"):
            self.doubts.setdefault(key, mismatch)
        return self._new_key((call.name, call.branch.suffix))

    def _twin(self, call: "Call", family: Family, *, slot_is_empty: bool) -> str | None:
        """Return the key for a call that has a free entry like it."""
        for closeness, likeness in enumerate(_likenesses(call.name, call)):
            keys = self._index.alike.get((family, likeness), [])
            # An empty slot is the call's own: no run got far enough to store it.
            for key in () if slot_is_empty else free(keys, self._taken):
                if key not in self._passed and _may_be(self._entries[key], call):
                    return self._adopt(call, key)
            for key in free(keys, self._taken) if closeness <= _SAME_CALL else ():
                if key in self._passed and self._may_come_late(call, family, key):
                    return key
            self._check_not_displaced(call, family, likeness)
        return None

    def _may_come_late(self, call: "Call", family: Family, key: str) -> bool:
        """Whether an entry that was passed is this call's, as when two steps have changed places."""
        entry = self._entries[key]
        overtaken = self._highest_taken.get(family, 0) > split_key(key)[1]
        if call.is_time_limit or (overtaken and not (call.arguments or call.contents)):
            return False  # one of several like calls was removed
        if overtaken or self.last_wait >= (entry.position or 0):
            raise mismatches.came_late(call, key, entry)
        return True

    def _adopt(self, call: "Call", key: str) -> str:
        """Take an entry that differs, as an edited call's does. That is wrong if its own call comes."""
        entry, family = self._entries[key], (call.name, call.branch.suffix)
        is_edited = not has_arguments_of(entry, call) and (entry.site != call.site or entry.made is None)
        if not call.is_time_limit and self._is_anothers(entry, call, is_edited):
            return self._doubt(call, key, mismatches.other_call(call, key, entry))
        if is_edited and not _differs_by_added_values(entry, call):
            self._edited.append(key)
        if _may_be_neighbour(entry, call):
            self._unconfirmed.add(key)
            self.doubts[key] = mismatches.edited_or_removed(call, key, entry)
        has_moved = entry.what and call.what and entry.what != call.what and not entry.what.startswith(LAMBDA)
        has_old_neighbours = call.neighbours and entry.neighbours == call.neighbours
        if (has_moved or (is_edited and entry.site and call.has_effect)) and not has_old_neighbours:
            self._changed[family] = call
        for theirs, ours in zip(_likenesses(call.name, entry), _likenesses(call.name, call), strict=True):
            if theirs and theirs != ours and (entry.made is not None or theirs[0] == "moved"):
                self._displaced[_scoped(family, entry, theirs)] = key, call
        return key

    def _is_anothers(self, entry: Record, call: "Call", is_edited: bool) -> bool:
        """Whether an entry seems to belong to a call below this one, or to one that was removed."""
        if entry.made is None:
            return is_edited and self.has_run_a_call
        # An unfinished entry has an idempotency key that its own call still needs.
        if (
            entry.site != call.site
            and (is_edited or entry.position is None)
            and source.is_still_made(entry.site)
        ):
            return True
        return is_edited and self._order.handed > entry.made and not _was_put_between(entry)

    def _check_no_rival(self, call: "Call", family: Family) -> None:
        """Refuse a new call if an entry that went to another call a moment ago could as well be its own."""
        replaying = self._order.head is not None
        if (taker := self._changed.get(family)) and (taker.what, taker.site) != (call.what, call.site):
            entry = self._entries[taker.key]
            if replaying or self._order.handed == entry.position:
                raise mismatches.two_candidates(taker, call, entry)
        early = self._early.get(_likenesses(call.name, call)[_SAME_CALL])
        if early and replaying and not self._passed.isdisjoint(self._taken):
            raise mismatches.added_twin(call, early)


def _scoped(family: Family, of: "Record | Call", likeness: Likeness | None) -> Likeness:
    # Arguments identify a call in any task. A function or a line does so only in its own.
    by_arguments = likeness and likeness[0] not in ("line", "function") and (of.arguments or of.contents)
    return likeness, None if by_arguments else family


class _Index:
    """The entries by what they are like. Each list has the lowest number last."""

    def __init__(self, entries: dict[str, Record]) -> None:
        self.alike: defaultdict[tuple[Family, Likeness | None], list[str]] = defaultdict(list)
        self.anywhere: defaultdict[Likeness | None, list[str]] = defaultdict(list)
        self.named: defaultdict[str, list[str]] = defaultdict(list)
        self.highest: defaultdict[Family, int] = defaultdict(int)
        for (family, number), key in sorted(((split_key(key), key) for key in entries), reverse=True):
            self.highest[family] = max(self.highest[family], number)
            if not is_loose(entries[key]):
                likenesses = _likenesses(family[0], entries[key])
                self.anywhere[likenesses[_SAME_CALL]].append(key)
                self.named[family[0]].append(key)
                for likeness in filter(None, likenesses):
                    self.alike[family, likeness].append(key)
