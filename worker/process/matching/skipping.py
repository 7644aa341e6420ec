"""Seeing that new code leaves out a recorded effect whose call it still has.

`paths.py` sees that at the first call of another branch. A branch that only skips or returns has none.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

from worker.process.journal.entries import is_loose, may_have_had_effect
from worker.process.journal.keys import free, name_in_source, split_key, task_of, task_towards
from worker.process.matching.ledger import Ledger
from worker.process.matching.likeness import was_put_between
from worker.process.reading import source, written
from worker.process.reading.branching import calls_along, calls_from

if TYPE_CHECKING:
    from worker.process.calls import Call

Beginning = tuple[source.Line, ...]


class Skipping:
    """Each check returns the keys of such effects."""

    def __init__(self, ledger: Ledger, cut_short: Callable[[str], bool]) -> None:
        self.is_same_code: bool | None = None
        """Whether this code has made all the entries that the run has got. None before the first."""
        self._ledger = ledger
        self._entries = ledger.entries
        self._cut_short = cut_short
        self._tasks: dict[str, Beginning] = {}
        """Those that this run has made."""
        self._returned: set[str] = set()
        self._forked_at: dict[str, float] = {}
        """For each task, when the latest of its own tasks made its first entry."""
        self._last: dict[str, str] = {}
        """For each task, the key of its latest entry that no deploy has put above others."""
        self._spots: set[source.Spot | None] = set()
        """Where this run has made calls."""
        self._old_sites: set[int] = set()
        """The sites of the entries that they have got, whose lines may since have been edited."""
        self._unawaited: dict[str, bool] = {}
        """The calls that are not yet awaited, each with whether the run has gone past its outcome."""

    def note_task(self, task: str, coroutine: object) -> None:
        self._tasks[task] = source.line_before(coroutine)

    def note_awaited(self, key: str) -> bool:
        """Returns whether the call had been taken for skipped, as it was not awaited where it used to be."""
        return self._unawaited.pop(key, False)

    def on_the_way_to(self, call: "Call", key: str) -> list[str]:
        """For a call that has got its entry: those that its task has jumped over since the last one."""
        entry = self._entries[key]
        task, made = call.branch.suffix, entry.made or 0
        has_looped = call.place.spot in self._spots
        self._spots.add(call.place.spot)
        self._unawaited[key] = False
        if not entry.has_twin:
            self._old_sites.add(entry.site)
        self.is_same_code = self.is_same_code is not False and entry.code == call.code
        if entry.is_new or was_put_between(entry) or is_loose(entry):
            return []
        if task and task not in self._last:
            self._forked_at[task.rpartition("@")[0]] = made
        self._last[task] = key
        own = self._pop_ended(self._ahead.get(task, []), made)
        if entry.code == call.code:
            return []
        return self._skipped(task, own + self._of_unmade_tasks(task, made), has_looped=has_looped)

    def on_the_way_to_new(self, call: "Call") -> list[str]:
        """For a call that has no entry: those of tasks that had begun by now, and that it has not made."""
        self._spots.add(call.place.spot)
        task = call.branch.suffix
        if (
            self.is_same_code is not False
            or (last := self._last.get(task)) is None
            or last in self._unawaited
        ):
            return []
        return self._skipped(task, self._of_unmade_tasks(task, self._entries[last].position or math.inf))

    def at_return(self, task: str, beginning: Beginning | None = None) -> list[str]:
        """For a task whose function has returned, or the main line with the process's beginning."""
        self._returned.add(task)
        if not self._ledger.left:
            return []
        tasks = (each for each in self._within.get(task, ()) if self._has_ended_with(each, task))
        left = (key for each in tasks for key in free(self._ahead[each], self._ledger.taken))
        return self._in_order(self.still_in(self._tasks[task] if beginning is None else beginning, left))

    def still_in(self, beginning: Beginning, keys: Iterable[str]) -> list[str]:
        """Return those whose calls a process or a task still has."""
        calls = calls_from(beginning)
        unmade = {each.name for each in self._unmade(written.within(beginning))}
        return [
            key
            for key in keys
            if self._entries[key].site in calls
            or split_key(key)[0][0] in calls
            or name_in_source(key) in unmade
        ]

    def _pop_ended(self, ahead: list[str], position: float) -> list[str]:
        """Take out those that had ended by a position. Returns the ones that this run has not waited for."""
        jumped = []
        while ahead and (ended := self._entries[ahead[-1]].position) is not None and ended <= position:
            if (key := ahead.pop()) in self._unawaited:
                self._unawaited[key] = True
            if key in self._unawaited or key not in self._ledger.taken:
                jumped.append(key)
        return jumped

    def _of_unmade_tasks(self, task: str, position: float) -> list[str]:
        """Take out those from before an outcome. Returns the ones whose tasks this run has not made."""
        ahead, begun = self._ahead_within.get(task, []), []
        while ahead and (self._entries[ahead[-1]].made or 0) < position:
            begun.append(ahead.pop())
        return [key for key in begun if task_towards(task_of(key), task) not in self._tasks]

    def _skipped(self, task: str, jumped: list[str], *, has_looped: bool = False) -> list[str]:
        """Return nothing if these have only been removed."""
        if not jumped:
            return []
        path = source.lines_here()
        unmade = self._unmade(written.above(path, has_looped=has_looped))
        skipped = []
        for key in jumped:
            entry, name = self._entries[key], name_in_source(key)
            has_line = entry.site in self._old_sites or (
                task_of(key) == task and entry.site in calls_along(path)
            )
            is_written = (has_line and not entry.has_twin) or any(
                each.is_in_helper or not source.has_only_lost_a_line(name, entry.neighbours)
                for each in unmade
                if each.name == name
            )
            if is_written and not source.is_made_below(entry.site):
                skipped.append(key)
        # With the others, as an operator may have let the code leave this branch at an edited line.
        return skipped and list(dict.fromkeys(skipped + jumped))

    def _unmade(self, calls: set[written.Written]) -> list[written.Written]:
        return [each for each in calls if each.spot not in self._spots]

    def _in_order(self, keys: Iterable[str]) -> list[str]:
        return sorted(keys, key=lambda key: (self._entries[key].made or 0, key))

    def _has_ended_with(self, inner: str, task: str) -> bool:
        """Whether it is because of a task's return that one within it makes no more calls."""
        if inner == task:
            return True
        outer = inner.rpartition("@")[0]
        if inner in self._tasks:  # it goes on for as long as the main line does
            return not (task or inner in self._returned or self.is_same_code)
        if not self._has_ended_with(outer, task):
            return False
        if not (ahead := self._ahead.get(inner)) or self._entries[ahead[0]].position is None:
            return True
        if f"{inner.rpartition(':')[0]}:1" in self._tasks:  # its list has become shorter
            return True
        made = self._entries[ahead[-1]].made or 0  # if the run has come to later ones, it was only removed
        came_to = self._entries[self._last[outer]].made if outer in self._last else None
        return made > self._forked_at.get(outer, -1) and made >= (came_to or 0)

    @cached_property
    def _ahead(self) -> dict[str, list[str]]:
        """For each task, the effects that it has not gone past, with the earliest last."""
        found = defaultdict(list)
        for key, entry in sorted(self._entries.items(), key=lambda each: -(each[1].made or 0)):
            if entry.site and (may_have_had_effect(key, entry) or self._cut_short(key)):
                found[task_of(key)].append(key)
        return dict(found)

    @cached_property
    def _within(self) -> dict[str, list[str]]:
        """For each task, those with effects among itself and the ones that it has made."""
        found = defaultdict(list)
        for task in self._ahead:
            parts = task.split("@")
            for depth in range(len(parts)):
                found["@".join(parts[: depth + 1])].append(task)
        return found

    @cached_property
    def _ahead_within(self) -> dict[str, list[str]]:
        """Like `_ahead`, for the effects of the tasks within each task."""
        return {
            task: self._in_order(key for each in inner if each != task for key in self._ahead[each])[::-1]
            for task, inner in self._within.items()
        }
