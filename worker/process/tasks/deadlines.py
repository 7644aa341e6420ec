"""How long a run that leaves waits for a step in flight: until a time limit would have cancelled it."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from worker.process.calls import Call
from worker.process.journal.failures import causes
from worker.process.tasks.branches import Branch
from worker.process.tasks.owner import Owner
from worker.process.tasks.pending import Pending


class _Left(NamedTuple):
    """A limit around a `gather`, which one task's error is about to leave while the others go on."""

    error: BaseException
    ends: float
    within: dict[Branch, Call | None]


class Deadlines:
    def __init__(self, pending: Pending, owner: Owner) -> None:
        self._pending = pending
        self._owner = owner
        self._ends: defaultdict[Branch, float] = defaultdict(lambda: math.inf)
        self._left: list[_Left] = []

    def of(self, steps: Iterable[Call]) -> dict[Call, float]:
        """Return the deadlines of those that have one, by the loop's clock."""
        self.note_open_limits()
        return {each: self._ends[each.branch] for each in steps if each.branch in self._ends}

    def note_open_limits(self) -> None:
        """The run is leaving, and its tasks drop their limits as they unwind."""
        for branch, ends in self._open_limits():
            self._limit(branch, ends)

    def note_failure(self, failed: Branch, error: BaseException) -> None:
        self._left = [each for each in self._left if not self._owner.branches.keys().isdisjoint(each.within)]
        for branch, ends in self._open_limits():
            if failed in (within := {each: each.call for each in self._owner.joined_by(branch)}):
                self._left.append(_Left(error, ends, within))

    def note_end(self, error: BaseException | None) -> None:
        """The limits that the process's own error has left still hold. One that it has handled frees them."""
        ending = set(map(id, causes(error))) if error and self._left else ()
        for left in (each for each in self._left if id(each.error) in ending):
            for branch, call in left.within.items():
                if (call and branch.call is call) or left.ends > asyncio.get_running_loop().time():
                    self._limit(branch, left.ends)
        self._left.clear()

    def _open_limits(self) -> Iterator[tuple[Branch, float]]:
        return ((each.branch, each.when()) for each in self._pending.limits.values() if each.cancels)

    def _limit(self, branch: Branch, ends: float) -> None:
        for each in (branch, *self._owner.joined_by(branch)):
            self._ends[each] = min(self._ends[each], ends)
