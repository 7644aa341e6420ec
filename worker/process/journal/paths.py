"""Seeing that a resumed run has turned into another branch of an `if` than the one that has had its effect.

A changed condition can do that, or an outcome that a deploy has put before the recorded ones. The journal
cannot tell it from one step removed and another added, but the source can: the recorded line is still there.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

from worker.process.journal import source
from worker.process.journal.identity import is_still_there
from worker.process.journal.keys import free, task_of
from worker.process.journal.ledger import Ledger
from worker.process.journal.order import Order
from worker.process.journal.outline import outline
from worker.process.journal.ties import may_have_had_effect

if TYPE_CHECKING:
    from worker.process.calls import Call

Where = tuple[str, int | str]
"""A task's suffix, and the site of a call in it or the function of a task that it has made."""


class _Turn(NamedTuple):
    """The branches that one function is in, on the way to a call."""

    rivals: set[int | str]
    """The sites and the names of the calls that only its other branches make."""
    earlier: set[int]
    """The sites of the calls that its own branches have come to."""
    is_in_loop: bool


@lru_cache(maxsize=4096)
def _turns(lines: tuple[source.Line, ...]) -> list[_Turn]:
    turns, outer, is_in_loop = [], 0, False
    for line in lines:
        here, shape = line.span.start, outline(line.file)
        is_in_loop = is_in_loop or here in shape.loops
        own, others = _branches_at(here, shape.choices)
        turn, common = _Turn(set(), set(), is_in_loop), set[int | str]()
        for number, name, sites in line.calls_beside(outer) if others else ():
            (turn.rivals if number in others else common).update(sites, [name])
            if number in own and number <= here:
                turn.earlier.update(sites)
        turn.rivals.difference_update(common)
        turns.append(turn)
        outer += line.checksum
    return turns


def _branches_at(line: int, choices: list[list[set[int]]]) -> tuple[set[int], set[int]]:
    """Return the lines of the branches that a line is in, and those that only other branches lead to."""
    own, others = set[int](), set[int]()
    for branches in choices:
        if taken := set[int]().union(*(each for each in branches if line in each)):
            own |= taken
            others |= set[int]().union(*branches) - taken
    return own, others


class Paths:
    def __init__(self, ledger: Ledger, order: Order) -> None:
        self._ledger = ledger
        self._order = order
        self._last_site: dict[str, int] = {}

    def note_given(self, call: "Call") -> None:
        self._last_site[call.branch.suffix] = call.site

    def forsaken(self, call: "Call") -> str | None:
        """Return the first recorded effect that the code cannot come to, now that it makes this new call."""
        if not self._ledger.left:
            return None
        keys = [*call.branch.forsaken, *self.forsaken_here(call.branch.suffix), *self._of_same_line(call)]
        left = (key for key in keys if key not in self._ledger.taken)
        return min(left, key=lambda key: self._ledger.entries[key].made or 0, default=None)

    def forsaken_here(self, task: str, new_task: str = "") -> Iterator[str]:
        """Yield recorded effects in the other branches of those that the current line is in."""
        for turn in _turns(source.lines_here()) if self._ledger.left else ():
            for where in turn.rivals - {new_task}:
                key = self._first_left(task, where)
                if key and not (turn.is_in_loop and self._may_be_for_later_round(key, task, turn)):
                    yield key

    def _may_be_for_later_round(self, key: str, task: str, turn: _Turn) -> bool:
        is_due = (self._ledger.entries[key].made or 0) <= self._order.handed
        return not is_due or self._last_site.get(task) in turn.earlier

    def _of_same_line(self, call: "Call") -> list[str]:
        """As in `ctx.step(express if is_urgent else standard)`."""
        key = self._first_left(call.branch.suffix, call.site)
        if key is None or call.has_twin or source.is_in_loop():
            return []
        what = self._ledger.entries[key].what
        return [key] if what != call.what and is_still_there(what) else []

    def _first_left(self, task: str, where: int | str) -> str | None:
        return next(free(self._effects.get((task, where), []), self._ledger.taken), None)

    @cached_property
    def _effects(self) -> dict[Where, list[str]]:
        """Each list has the earliest last."""
        entries, found = self._ledger.entries, defaultdict[Where, list[str]](list)
        for key in sorted(entries, key=lambda key: entries[key].made or 0, reverse=True):
            if entries[key].site and may_have_had_effect(key, entries[key]):
                task = task_of(key)
                found[task, entries[key].site].append(key)
                while task:
                    task, _, made = task.rpartition("@")
                    found[task, made.rpartition(":")[0]].append(key)
        return found
