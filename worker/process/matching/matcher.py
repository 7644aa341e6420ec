"""Finding the entry that belongs to a call, also after a deploy has changed the calls.

In unchanged code, each call finds its entry under the next number of its name and task. Otherwise the entry
that is most like it is looked for.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from worker.process.journal import mismatches
from worker.process.journal.entries import has_arguments_of, is_kept_elsewhere, is_loose, stands_apart
from worker.process.journal.identity import LAMBDA
from worker.process.journal.keys import Family, free, join_key, split_key
from worker.process.journal.mismatches import MismatchError
from worker.process.journal.order import Order
from worker.process.matching.doubts import Doubts
from worker.process.matching.guards import Guards
from worker.process.matching.ledger import Ledger
from worker.process.matching.likeness import (
    SAME_CALL,
    Likeness,
    differs_by_added_values,
    is_exactly,
    likenesses_of,
    may_be,
    may_be_neighbour,
    scoped,
    was_put_between,
)
from worker.process.matching.paths import Paths
from worker.process.matching.restarts import Restarts
from worker.process.matching.rounds import Rounds
from worker.process.matching.skipping import Skipping
from worker.process.reading import source
from worker.process.retrying.ties import Ties
from worker.store.records import Record, Tie

if TYPE_CHECKING:
    from worker.process.calls import Call


class Matcher:
    """Raises `MismatchError` where it could only guess."""

    def __init__(self, entries: dict[str, Record], order: Order, rounds: Rounds) -> None:
        self.rounds = rounds
        self.ledger = ledger = Ledger(entries)
        self.doubts = Doubts(entries)
        self.guards = Guards(ledger, order, rounds)
        self.paths = Paths(ledger, order, rounds.was_cut_short)
        self.skipping = Skipping(ledger, rounds.was_cut_short)
        self.restarts = Restarts(ledger, rounds, self.skipping)
        self.has_run_a_call = False
        self._entries = entries
        self._order = order
        self._next: dict[Family, int] = {}
        self._highest_taken: dict[Family, int] = {}
        self._displaced: dict[Likeness, tuple[str, Call]] = {}
        """How entries are known that went to a call that was only like them: their key, and that call."""
        self._changed: dict[Family, Call] = {}
        """The latest call that has taken an entry as a moved or edited one."""
        self._early: dict[Likeness | None, str] = {}
        """Calls whose entry came only after others that were passed."""
        is_retried = any(each.tie for each in entries.values())
        self._ties = Ties(entries, order, ledger.taken, rounds) if is_retried else None

    def key_for(self, call: "Call", handling: Sequence[str]) -> str:
        family = call.name, call.branch.suffix
        key, doubt = (
            self._ties.find(call, handling, self._entries.get(self._slot(family)))
            if self._ties
            else (None, None)
        )
        if doubt and not self._is_own(self._slot(family), call):
            key = self._doubt(call, doubt, mismatches.after_retry(call, doubt, self._entries[doubt]))
            self.doubts.note_may_repeat(doubt, call)
        elif key is None or key in self.ledger.passed:
            key = self._find(call, family)
        if self._is_of_another_round(key, call):
            key, call.tie = self._new_key(family), Tie("kept", task=call.branch.suffix)
            self._displaced = {like: by for like, by in self._displaced.items() if by[1] is not call}
        self.ledger.take(key)
        if self._ties:
            self._ties.note_given(key, call)
        self.guards.check_not_extra(key, call)
        if key in self._entries:
            self.rounds.check_nothing_hides(key, self._entries[key], call)
            self.guards.check_none_is_moved_below(call, self._entries[key])
            self.doubts.clear(call, key)
            self._highest_taken[family] = max(self._highest_taken.get(family, 0), split_key(key)[1])
            self.paths.note_given(call, self._entries[key])
            self._doubt_left_out(self.skipping.on_the_way_to(call, key))
        elif not (call.is_time_limit or call.is_compensation or call.name in (":checkpoint", ":restart")):
            self._doubt_the_path(call)
        if call.name == ":restart":
            self.restarts.note_restart(call)
        return key

    def _doubt_the_path(self, call: "Call") -> None:
        skipped = self.skipping.on_the_way_to_new(call)
        if not (forsaken := self.paths.forsaken(call)):
            self._doubt_left_out(skipped)
            return
        key = forsaken[0].key
        if mismatch := self.rounds.other_path(key, self._entries[key], call):
            self.doubts.add(key, mismatch)
            self.doubts.note_may_repeat(key, call)
        else:  # so that the rest of this branch is not taken for those calls
            self.ledger.passed.update(each.key for each in forsaken if not each.is_in_loop)

    def note_awaited(self, key: str) -> None:
        if self.skipping.note_awaited(key):
            self.doubts.open.pop(key, None)

    def note_return(self, task: str) -> None:
        """A task's function has returned."""
        self._doubt_left_out(self.skipping.at_return(task))

    def _doubt_left_out(self, keys: list[str]) -> None:
        if mismatch := self.left_out(keys):
            self.doubts.add(keys[0], mismatch)

    def left_out(self, keys: list[str]) -> MismatchError | None:
        return self.rounds.left_out(keys) if keys and not self.paths.turns_on_purpose else None

    def take_replaced(self) -> list[str]:
        """Return the entries whose tie has changed."""
        if self._ties is None:
            return []
        keys, self._ties.replaced = self._ties.replaced, []
        return keys

    def has_given(self, key: str) -> bool:
        return key in self.ledger.taken

    def pass_over(self, keys: Sequence[str], call: "Call | None" = None) -> None:
        """Note entries whose calls did not come before this one."""
        for key in keys:
            entry = self._entries[key]
            if key not in self.ledger.taken and not (is_loose(entry) or was_put_between(entry)):
                self.ledger.passed.add(key)
                if call is not None:
                    self._early[likenesses_of(call.name, call)[SAME_CALL]] = call.key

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
        if may_be(entry, call):
            return self._adopt(call, slot)
        return self._doubt(call, slot, mismatches.other_call(call, slot, entry))

    @property
    def _has_replayed_all_as_it_was(self) -> bool:
        """Then there is no entry to search for."""
        is_changed = self._displaced or self._changed or self._early
        return not is_changed and not self.ledger.left

    def _is_of_another_round(self, key: str, call: "Call") -> bool:
        entry = self._entries.get(key)
        if entry is None or entry.made is None or is_loose(entry) or stands_apart(entry):
            return False
        return call.can_be_for_item and not self.rounds.belongs_to(key, entry, call)

    def _is_own(self, key: str, call: "Call") -> bool:
        return (
            key in self._entries and not is_loose(self._entries[key]) and is_exactly(self._entries[key], call)
        )

    def _on_same_line(self, call: "Call", family: Family, slot: str) -> str:
        """Only the arguments differ. They may hold the time, or come in another order."""
        likenesses = likenesses_of(call.name, call)
        for likeness in likenesses[:3]:
            self._check_not_displaced(call, family, likeness)
        twin = next(free(self.ledger.index.alike.get((family, likenesses[0]), []), self.ledger.taken), None)
        if twin and twin not in self.ledger.passed and not self._only_varies(slot, call):
            if (self._entries[twin].made or 0) <= self._order.handed:
                return twin  # they were made together, so their order says nothing
            # If a call with these arguments comes to that entry too, they are only the time.
            self.doubts.add_until_same_arguments(twin, mismatches.came_early(call, twin, slot))
        return self._adopt(call, slot)

    def _check_not_displaced(self, call: "Call", family: Family, likeness: Likeness | None) -> None:
        found = self._displaced.get(scoped(family, call, likeness))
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
            is_apart = entry is not None and (stands_apart(entry) or is_kept_elsewhere(entry, family[1]))
            if key not in self.ledger.taken and key not in self.ledger.passed and not is_apart:
                self._next[family] = number
                return key
            number += 1

    def _new_key(self, family: Family) -> str:
        """Return a key above all that are recorded, and so an idempotency key of the call's own."""
        highest = self.ledger.index.highest
        while True:
            highest[family] += 1
            if (key := join_key(family, highest[family])) not in self.ledger.taken:
                return key

    def _doubt(self, call: "Call", key: str, mismatch: MismatchError) -> str:
        # A timer can do no harm by being set again.
        if not call.name.startswith(":sleep"):
            self.doubts.add(key, mismatch)
        return self._new_key((call.name, call.branch.suffix))

    def _twin(self, call: "Call", family: Family, *, slot_is_empty: bool) -> str | None:
        """Return the key for a call that has a free entry like it."""
        for closeness, likeness in enumerate(likenesses_of(call.name, call)):
            keys = self.ledger.index.alike.get((family, likeness), [])
            # An empty slot is the call's own: no run got far enough to store it.
            for key in () if slot_is_empty else free(keys, self.ledger.taken):
                if key not in self.ledger.passed and may_be(self._entries[key], call):
                    return self._adopt(call, key)
            for key in free(keys, self.ledger.taken) if closeness <= SAME_CALL else ():
                if key in self.ledger.passed and self._may_come_late(call, family, key):
                    return key
            self._check_not_displaced(call, family, likeness)
        return None

    def _may_come_late(self, call: "Call", family: Family, key: str) -> bool:
        """Whether an entry that was passed is this call's, as when two steps have changed places."""
        entry = self._entries[key]
        overtaken = self._highest_taken.get(family, 0) > split_key(key)[1]
        if call.is_time_limit or (overtaken and not (call.arguments or call.contents)):
            return False  # one of several like calls was removed
        if overtaken or self.ledger.last_wait >= (entry.position or 0):
            raise mismatches.came_late(call, key, entry)
        return True

    def _adopt(self, call: "Call", key: str) -> str:
        """Take an entry that differs, as an edited call's does. That is wrong if its own call comes."""
        entry, family = self._entries[key], (call.name, call.branch.suffix)
        is_edited = not has_arguments_of(entry, call) and (entry.site != call.site or entry.made is None)
        if not call.is_time_limit and self._is_anothers(entry, call, is_edited):
            if is_edited and self.rounds.is_let_past(entry, call):
                return self._new_key(family)
            return self._doubt(call, key, mismatches.other_call(call, key, entry))
        if is_edited and not differs_by_added_values(entry, call):
            self.ledger.edited.append(key)
        if may_be_neighbour(entry, call):
            self.doubts.add_until_later_call(key, mismatches.edited_or_removed(call, key, entry))
        has_moved = entry.what and call.what and entry.what != call.what and not entry.what.startswith(LAMBDA)
        has_old_neighbours = call.neighbours and entry.neighbours == call.neighbours
        if (has_moved or (is_edited and entry.site and call.has_effect)) and not has_old_neighbours:
            self._changed[family] = call
        for theirs, ours in zip(likenesses_of(call.name, entry), likenesses_of(call.name, call), strict=True):
            if theirs and theirs != ours and (entry.made is not None or theirs[0] == "moved"):
                self._displaced[scoped(family, entry, theirs)] = key, call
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
        return is_edited and self._order.handed > entry.made and not was_put_between(entry)

    def _check_no_rival(self, call: "Call", family: Family) -> None:
        """Refuse a new call if an entry that went to another call a moment ago could as well be its own."""
        replaying = self._order.head is not None
        if (taker := self._changed.get(family)) and (taker.what, taker.site) != (call.what, call.site):
            entry = self._entries[taker.key]
            if replaying or self._order.handed == entry.position:
                raise mismatches.two_candidates(taker, call, entry)
        early = self._early.get(likenesses_of(call.name, call)[SAME_CALL])
        if early and replaying and not self.ledger.passed.isdisjoint(self.ledger.taken):
            raise mismatches.added_twin(call, early)
