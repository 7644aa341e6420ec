"""Refusing a call that has its key, where going on could repeat an effect or hide one."""

from itertools import chain, islice
from typing import TYPE_CHECKING

from worker.process.journal import mismatches
from worker.process.journal.entries import has_had_effect, is_loose
from worker.process.journal.keys import free, split_key, task_of
from worker.process.journal.order import OUTCOME, Order
from worker.process.matching.ledger import Ledger
from worker.process.matching.likeness import (
    SAME_CALL,
    differs_by_added_values,
    likenesses_of,
    may_be,
    was_put_between,
)
from worker.process.matching.rounds import Rounds
from worker.process.matching.variation import split
from worker.process.reading import source
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

_MOST_COMPARED = 50
"""A moved line's first rounds are enough to show it, and a long loop must not take quadratic time."""


class Guards:
    """Each check raises `MismatchError`."""

    def __init__(self, ledger: Ledger, order: Order, rounds: Rounds) -> None:
        self._ledger = ledger
        self._entries = ledger.entries
        self._order = order
        self._rounds = rounds
        self._last_of_line: dict[tuple[str, int], str] = {}

    def check_not_extra(self, key: str, call: "Call") -> None:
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
            if entry.made is not None and (entry.tie or self._had_gone_on(entry, call)):
                self._rounds.check_extra(last, entry, call)

    def _had_gone_on(self, entry: Record, call: "Call") -> bool:
        """Whether a run has made other calls after an entry's. Those that a retry left came before it."""
        if call.branch.scheduler is not None or (head := self._order.head) is None:
            return False
        return not (was_put_between(entry) and is_loose(self._entries[head.key]))

    def check_none_is_moved_below(self, call: "Call", own: Record) -> None:
        """The process could fail or be cancelled at an unfinished call, unaware of a step that has run."""
        if own.code == call.code or own.position is not None or own.made is None or call.is_time_limit:
            return
        for _, kind, key in self._order.ahead_through(own.made):
            entry = self._entries[key]
            is_skipped = kind == OUTCOME and key not in self._ledger.taken and has_had_effect(key, entry)
            is_sure = task_of(key) == call.branch.suffix and not (entry.has_twin or was_put_between(entry))
            if is_skipped and is_sure and source.is_made_below(entry.site):
                self._rounds.check_moved(key, entry, call)

    def check_not_elsewhere(self, call: "Call") -> None:
        """Refuse to run a new call that the replay has been expecting from another task."""
        for key in free(
            self._ledger.index.anywhere[likenesses_of(call.name, call)[SAME_CALL]], self._ledger.taken
        ):
            entry = self._entries[key]
            if (
                entry.made is not None
                and entry.made <= self._order.handed
                and task_of(key) != call.branch.suffix
            ):
                raise mismatches.other_task(call, key, entry)

    def check_not_passed(self, call: "Call") -> None:
        """Refuse to run a new call that may be a recorded one, which has been both moved and edited."""
        left = free(self._ledger.index.named[call.name], self._ledger.taken) if self._ledger.left else ()
        for key in chain(islice(left, _MOST_COMPARED), islice(self._ledger.edited, _MOST_COMPARED)):
            entry = self._entries[key]
            is_behind = entry.made is not None and entry.made <= self._order.handed
            if is_behind and has_had_effect(key, entry) and self._may_have_become(key, call):
                self._rounds.check_moved_and_edited(key, entry, call)

    def _may_have_become(self, key: str, call: "Call") -> bool:
        """Whether a call has an entry's values with more or fewer, or is the only line new in its place."""
        entry = self._entries[key]
        if entry.code == call.code or split_key(key)[0][0] != call.name or not may_be(entry, call):
            return False
        if differs_by_added_values(entry, call):
            return True
        is_only_new_line = (
            key in self._ledger.passed and entry.site != call.site and entry.neighbours == call.neighbours
        )
        shares_value = not {*split(entry.checksums)}.isdisjoint(split(call.digests.checksums))
        return is_only_new_line and (shares_value or self._ledger.last_wait >= (entry.position or 0))
