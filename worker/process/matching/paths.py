"""Seeing that a resumed run has turned into another branch than the one that has had its effect.

A changed condition can do that, or an outcome that a deploy has put before the recorded ones. The journal
cannot tell it from one step removed and another added, but the source can: the recorded call is still there.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from worker.process.journal.entries import is_loose, may_have_had_effect
from worker.process.journal.keys import free, is_within, split_key, task_of
from worker.process.journal.order import Order
from worker.process.matching.ledger import Ledger
from worker.process.reading import source
from worker.process.reading.branching import Turn, may_come_to, turns
from worker.process.reading.stages import Mark
from worker.store.records import Record

if TYPE_CHECKING:
    from worker.process.calls import Call

_Index = dict[str, dict[Mark, list[str]]]
"""Keys by a task's suffix, and a mark of a call that it has made. Each list has the earliest last."""


class Forsaken(NamedTuple):
    """A recorded effect in a branch that the code has now turned away from."""

    key: str
    is_in_loop: bool


def may_be_below(key: str, entry: Record) -> bool:
    """Whether the code may yet come to a recorded step or send, if only in an edited line."""
    name = split_key(key)[0][0]
    if source.is_made_below(entry.site):
        return True
    if name.startswith(":"):
        return may_come_to(name.split(":")[1])
    if not entry.what:  # it was given its name, so its function can have any
        return source.is_written_near(name)
    return not name.isidentifier() or may_come_to(name)


class Paths:
    def __init__(self, ledger: Ledger, order: Order, cut_short: Callable[[str], bool]) -> None:
        self.turns_on_purpose = False
        """Whether the process has found `ctx.recovered` true, on which it is free to branch."""
        self._ledger = ledger
        self._entries = ledger.entries
        self._order = order
        self._cut_short = cut_short
        self._last_site: dict[str, int] = {}
        self._given: defaultdict[str, dict[Mark, float]] = defaultdict(dict)
        """For each task, the sites whose entries it has got, and when the latest of each was made."""
        self._tasks: set[str] = set()

    def note_given(self, call: "Call", entry: Record) -> None:
        if entry.site == call.site and not is_loose(entry):
            self._given[call.branch.suffix][call.site] = entry.made or 0
        self._last_site[call.branch.suffix] = call.site

    def note_task(self, parent: str, task: str, coroutine: object) -> list[Forsaken]:
        """Return those for a task that is being made."""
        self._tasks.add(task)
        if not self._ledger.left:
            return []
        return list(self._forsaken_at((*source.lines_here(), *source.line_before(coroutine)), parent))

    def forsaken(self, call: "Call") -> list[Forsaken]:
        """Return those for a call that has no entry of its own, from the earliest."""
        if self.turns_on_purpose or not self._ledger.left:
            return []
        found = [
            *call.branch.forsaken,
            *self._forsaken_at(source.lines_here(), call.branch.suffix, call),
            *self._of_its_line(call),
        ]
        left = (
            each
            for each in found
            if each.key not in self._ledger.taken and not self._is_beside(each.key, call)
        )
        return sorted(left, key=lambda each: (self._entries[each.key].made or 0, each.key))

    def _is_beside(self, key: str, call: "Call") -> bool:
        """Whether an entry is left to another task that this run has made too."""
        task = task_of(key)
        while not is_within(call.branch.suffix, task):
            if task in self._tasks:
                return True
            task = task.rpartition("@")[0]
        return False

    def _forsaken_at(
        self, path: tuple[source.Line, ...], task: str, call: "Call | None" = None
    ) -> Iterator[Forsaken]:
        for turn in turns(path) if any(self._effects.get(task, {}).values()) else ():
            keys = self._first_left(self._effects, task, turn.rivals, self._chosen_after(task, turn))
            if turn.must_be_next:
                keys = [key for key in keys if (self._entries[key].made or 0) <= self._order.handed]
            if not turn.is_in_loop or (keys and self._is_for_this_round(keys, task, turn, call)):
                yield from (Forsaken(key, turn.is_in_loop) for key in keys)

    def _chosen_after(self, task: str, turn: Turn) -> float:
        """An entry from before this position is of a call that has gone, and not of another branch."""
        if turn.of_others is None:
            return 0
        return max(
            (made for site, made in self._given[task].items() if site not in turn.of_others), default=0
        )

    def _is_for_this_round(self, keys: list[str], task: str, turn: Turn, call: "Call | None") -> bool:
        """Whether another branch was next when the journal was here, and this round has not shown its own."""
        calls = self._first_left(self._calls, task, turn.rivals)
        if not any((self._entries[key].made or 0) <= self._order.handed for key in calls):
            return False
        if call and call.digests.checksums in filter(None, (self._entries[key].checksums for key in keys)):
            return True
        last = self._last_site.get(task)
        return last not in turn.earlier or (call is not None and last == call.site)

    def _of_its_line(self, call: "Call") -> Iterator[Forsaken]:
        """As in `ctx.step(express if is_urgent else standard)`."""
        for key in self._first_left(self._effects, call.branch.suffix, {call.site}):
            is_unfinished = self._entries[key].position is None
            if split_key(key)[0][0] != call.name and (is_unfinished or not source.is_in_loop()):
                yield Forsaken(key, False)

    def _first_left(self, index: _Index, task: str, marks: set[Mark], since: float = 0) -> list[str]:
        recorded = index.get(task, {})  # where many helpers share a name, the marks are far more
        left = (free(recorded[mark], self._ledger.taken) for mark in recorded.keys() & marks)
        firsts = (
            next((key for key in keys if (self._entries[key].made or 0) >= since), None) for keys in left
        )
        return list(filter(None, firsts))

    @cached_property
    def _calls(self) -> _Index:
        found: _Index = defaultdict(lambda: defaultdict(list))
        for key, entry in sorted(self._entries.items(), key=lambda each: -(each[1].made or 0)):
            if not entry.site or is_loose(entry):
                continue
            (name, task), _ = split_key(key)
            found[task][entry.site].append(key)
            found[task][name].append(key)
            while task:
                task, _, made = task.rpartition("@")
                for mark in {name, made.rpartition(":")[0]}:
                    found[task][mark].append(key)
        return found

    @cached_property
    def _effects(self) -> _Index:
        effects = {
            key
            for key, entry in self._entries.items()
            if may_have_had_effect(key, entry) or self._cut_short(key)
        }
        return {
            task: {mark: [key for key in keys if key in effects] for mark, keys in recorded.items()}
            for task, recorded in self._calls.items()
        }
