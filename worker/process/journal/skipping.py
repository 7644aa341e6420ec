"""Seeing that new code leaves out a recorded effect whose call it still has.

`paths.py` sees that at the first call of another branch. A branch that only skips or returns has none.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from worker.process.journal import source
from worker.process.journal.branching import calls_along, calls_from
from worker.process.journal.keys import free, split_key, task_of
from worker.process.journal.ledger import Ledger
from worker.process.journal.likeness import was_put_between
from worker.process.journal.ties import is_loose, may_have_had_effect
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

Beginning = tuple[source.Line, ...]


class Skipping:
    """Each check returns the keys of such effects."""

    def __init__(self, ledger: Ledger, cut_short: Callable[[str], bool]) -> None:
        self._ledger = ledger
        self._entries = ledger.entries
        self._cut_short = cut_short
        self._tasks: dict[str, Beginning] = {}
        """Those that this run has made."""
        self._returned: set[str] = set()
        self._forked_at: dict[str, float] = {}
        """For each task, when the latest of its own tasks made its first entry."""
        self._came_to: dict[str, float] = {}
        """For each task, when its latest entry was made that no deploy has put above others."""
        self._is_same_code: bool | None = None

    def note_task(self, task: str, coroutine: object) -> None:
        self._tasks[task] = source.line_before(coroutine)

    def on_the_way_to(self, call: "Call", entry: Record) -> list[str]:
        """For a call that has got its entry: those that its task has jumped over since the last one."""
        task, made = call.branch.suffix, entry.made or 0
        self._is_same_code = self._is_same_code is not False and entry.code == call.code
        if entry.is_new or was_put_between(entry) or is_loose(entry):
            return []
        if task and task not in self._came_to:
            self._forked_at[task.rpartition("@")[0]] = made
        self._came_to[task] = made
        ahead, jumped = self._ahead.get(task, []), []
        while ahead and (ended := self._entries[ahead[-1]].position) is not None and ended <= made:
            if (key := ahead.pop()) not in self._ledger.taken and entry.code != call.code:
                jumped.append(key)
        sites = {key: self._entries[key].site for key in jumped if not self._entries[key].has_twin}
        written = calls_along(source.lines_here()) if sites else ()
        skipped = [key for key, site in sites.items() if site in written and not source.is_made_below(site)]
        # With the others, as an operator may have let the code leave this branch at an edited line.
        return skipped and list(dict.fromkeys(skipped + jumped))

    def at_return(self, task: str, beginning: Beginning | None = None) -> list[str]:
        """For a task whose function has returned, or the main line with the process's beginning."""
        self._returned.add(task)
        if not self._ledger.left:
            return []
        calls = calls_from(self._tasks[task] if beginning is None else beginning)
        tasks = (each for each in self._within.get(task, ()) if self._has_ended_with(each, task))
        left = (key for each in tasks for key in free(self._ahead[each], self._ledger.taken))
        found = [key for key in left if self._entries[key].site in calls or split_key(key)[0][0] in calls]
        return sorted(found, key=lambda key: (self._entries[key].made or 0, key))

    def _has_ended_with(self, inner: str, task: str) -> bool:
        """Whether it is because of a task's return that one within it makes no more calls."""
        if inner == task:
            return True
        outer = inner.rpartition("@")[0]
        if inner in self._tasks:  # it goes on for as long as the main line does
            return not (task or inner in self._returned or self._is_same_code)
        if not self._has_ended_with(outer, task):
            return False
        if not (ahead := self._ahead.get(inner)) or self._entries[ahead[0]].position is None:
            return True
        made = self._entries[ahead[-1]].made or 0  # if the run has come to later ones, it was only removed
        return made > self._forked_at.get(outer, -1) and made >= self._came_to.get(outer, 0)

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
