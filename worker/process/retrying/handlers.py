"""What an `except` block has done stays done when a retry runs it again, for that failure or for another."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from worker.process.journal.entries import has_arguments_of
from worker.process.journal.keys import is_key, join_key, split_key, task_of
from worker.process.matching.variation import blank, fits, times_in
from worker.process.reading import source
from worker.process.reading.branching import calls_along
from worker.process.retrying.tied import Tied
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call


def _is_like(entry: Record, call: "Call") -> bool:
    return has_arguments_of(entry, call) and bool(call.arguments or call.contents or entry.site == call.site)


def _failures_of(entry: Record) -> Sequence[str]:
    return entry.tie.failures if entry.tie else ()


class _Course:
    """Sees a task go back to a line at or above that of a call which had failed, as a loop does."""

    def __init__(self, failures: set[str]) -> None:
        self.turned_after: set[str] = set()
        self._failures = failures
        self._passed: dict[str, tuple[str, list[int]]] = {}

    def add(self, key: str, call: "Call") -> None:
        for failure, (task, lines) in self._passed.items():
            if (
                failure not in self.turned_after
                and task == call.branch.suffix
                and source.line_numbers() <= lines
            ):
                self.turned_after.add(failure)
        if key in self._failures:
            self._passed[key] = call.branch.suffix, source.line_numbers()


class Handlers:
    def __init__(self, tied: Tied, only_varies: Callable[[Record, "Call"], bool]) -> None:
        self._tied = tied
        self._entries = tied.entries
        self._only_varies = only_varies
        self._retracing: dict[str, Sequence[str]] = {}
        """For each task in a handler that has made no new effect, the failures whose calls it is given."""
        self._failures = {key for each in tied.entries.values() for key in _failures_of(each)}
        self._course = _Course(self._failures)
        self._retried: dict[str, Call] = {}

    def note_given(self, key: str, call: "Call") -> None:
        self._course.add(key, call)
        if key in self._failures:
            self._retried[key] = call

    def find(self, call: "Call", handling: Sequence[str]) -> tuple[str | None, str | None]:
        """Return the key of the call's entry, or else that of one which may be its own."""
        failures = {each.partition(" ")[0] if each.startswith("!") else each for each in handling}
        own: list[str] = []
        others: list[str] = []
        for key, entry in self._tied.free("aside", call):
            (others if failures.isdisjoint(_failures_of(entry)) else own).append(key)
        like = [key for key in own if _is_like(self._entries[key], call)]
        found = min(like, key=lambda key: self._entries[key].site != call.site, default=None)
        if found is None:
            done, doubt = self._for_another_failure(call, others)
            unlike = [key for key in own if self._may_have_become(key, call)]
            found = done or next((key for key in unlike if self._has_become(key, call)), None)
            if found is None:
                if call.has_effect:
                    self._retracing.pop(call.branch.suffix, None)
                return None, doubt or next(iter(unlike), None)
        self._retracing[call.branch.suffix] = _failures_of(self._entries[found])
        return found, None

    def _for_another_failure(self, call: "Call", keys: list[str]) -> tuple[str | None, str | None]:
        has_arguments, doubt = bool(call.arguments or call.contents), None
        for key in keys:
            entry = self._entries[key]
            is_like, is_here = _is_like(entry, call), entry.site == call.site
            if not call.has_effect:  # what the block has asked for is not asked again, so it stays answered
                if is_like and is_here and self._retracing.get(call.branch.suffix) == _failures_of(entry):
                    return key, None
            # In a loop, only arguments show that it is not another round's.
            elif is_like and (has_arguments or not source.is_in_loop()):
                if self._is_same_block(key, call):
                    return key, None
                doubt = doubt or key  # it may be for the whole, or for one of several like items
            elif has_arguments and self._is_same_block(key, call) and self._has_become(key, call):
                return key, None
            elif is_here and self._tied.is_in_task(key, call):
                is_this_round = not source.is_in_loop() or self._tied.loose_values.share_item(entry, call)
                doubt = doubt or (key if is_this_round else None)
            elif self._tied.is_in_task(key, call) and self._has_met_cancel(_failures_of(entry)):
                doubt = doubt or key  # one block would undo what the other has undone
        return None, doubt

    def _has_met_cancel(self, failures: Sequence[str]) -> bool:
        """Whether a cancel has arrived in the place of a failure."""
        entries = (self._retried[key].entry for key in failures if key in self._retried)
        return any(each and each.state == "interrupted" for each in entries)

    def _is_same_block(self, key: str, call: "Call") -> bool:
        """Whether the call is on an entry's line, in the same pass through the same `try` statement."""
        entry = self._entries[key]
        if entry.site != call.site or call.has_twin or self._has_left_round(_failures_of(entry)):
            return False
        if sys.exception() is not None:
            return self._tied.is_in_task(key, call)
        # The block has made this task, perhaps after others that it did not make before.
        return task_of(key).rpartition("@")[0] == call.branch.suffix.rpartition("@")[0]

    def _may_have_become(self, key: str, call: "Call") -> bool:
        """For an entry of the same failure's handler, with other arguments than the call's."""
        site = self._entries[key].site
        if site == call.site:
            return True
        is_written = source.is_still_made(site) or site in calls_along(source.lines_here())
        return self._tied.is_in_task(key, call) and not is_written

    def _has_become(self, key: str, call: "Call") -> bool:
        """If not, it may as well be the call of another branch, helper or item."""
        entry = self._entries[key]
        if not call.can_be_for_item:
            return True
        if entry.site != call.site:  # an edit
            return bool(entry.code != call.code and entry.neighbours == call.neighbours)
        if not call.place.is_for_item:
            entry = entry._replace(checksums=blank(entry.checksums, times_in(call)))
        return fits(entry.checksums, call) or self._only_varies(entry, call)

    def _has_left_round(self, failures: Sequence[str]) -> bool:
        """Whether a loop has begun another round, after the retry had got past the call that failed."""
        failed = [split_key(key) for key in failures if is_key(key)]
        is_made_again = any(join_key(family, number + 1) in self._tied.taken for family, number in failed)
        has_turned = not self._course.turned_after.isdisjoint(failures)
        return (is_made_again or has_turned) and source.is_handling_in_loop()
