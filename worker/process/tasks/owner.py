"""The tasks and threads that a run owns, and which of them may go on without any outcome."""

import asyncio
from collections.abc import Iterator
from typing import Any

from worker.process.tasks import awaiting
from worker.process.tasks.branches import Branch
from worker.process.tasks.pending import Pending
from worker.process.tasks.stillness import Stillness

PATIENCE = 5.0
"""How long a task may await something outside its run while the run has reason to go on without it."""


class Owner:
    def __init__(self, root: Branch, pending: Pending, stillness: Stillness) -> None:
        self.branches: dict[Branch, None] = {root: None}
        self.main_is_over = False
        self._pending = pending
        self._stillness = stillness
        self._threads: set[asyncio.Future[Any]] = set()

    def note_thread(self, future: "asyncio.Future[Any]") -> None:
        """A thread cannot be stopped, so one that begins within the patience is waited for to its end."""
        if not self._stillness.has_lasted(PATIENCE):
            self._threads.add(future)
            future.add_done_callback(self._threads.discard)

    def joined_by(self, branch: Branch) -> set[Branch]:
        """Return the tasks that one awaits, itself or through others."""
        joined, waiting = set[Branch](), [branch]
        while waiting:
            outer = waiting.pop()
            tasks = awaiting.awaited_tasks(outer.task) if outer.task and outer.call is None else None
            inner = (getattr(each, "branch", None) for each in tasks or ())
            new = {each for each in inner if each in self.branches and each not in joined}
            joined |= new
            waiting += new
        return joined

    def blocked(self) -> Iterator[tuple[Branch, awaiting.Task]]:
        """Yield the tasks that await neither a call nor other tasks."""
        for branch, task in self.not_in_calls():
            if awaiting.awaited_future(task) is not None and awaiting.awaited_tasks(task) is None:
                yield branch, task

    def not_in_calls(self) -> list[tuple[Branch, awaiting.Task]]:
        return [(each, each.task) for each in self.branches if each.call is None and each.task]

    def outside(self) -> list[tuple[Branch, awaiting.Task]]:
        """Return the tasks that await real I/O, or anything else that is not known to be the run's own."""
        found = self.outside_or_behind_locks()
        locks = [awaiting.awaited_lock(task) for _, task in found]
        tasks = (each.task for each in self.branches if each.task)
        own = {id(each) for each in awaiting.locks_made_by(tasks)} if any(locks) else ()
        return [each for each, lock in zip(found, locks, strict=True) if not (lock and id(lock) in own)]

    def outside_or_behind_locks(self) -> list[tuple[Branch, awaiting.Task]]:
        sleeps = (each for each in self._pending.limits.values() if each.is_sleep)
        asleep = {each.branch for each in sleeps if each.is_durable or each.outcome is not None}
        return [
            (branch, task)
            for branch, task in self.not_in_calls()
            if not (branch in asleep or branch.is_held_back or self._awaits_own(task))
        ]

    def is_stuck(self, *, or_asleep: bool = False) -> bool:
        """Whether no task can go on by itself, or those that might have had their time."""
        if self._threads:
            return False
        return not (or_asleep or self.outside()) or self.has_lost_patience()

    def is_only_behind_locks(self) -> bool:
        return not self._threads and all(awaiting.awaited_lock(task) for _, task in self.outside())

    def has_lost_patience(self) -> bool:
        return self._stillness.has_lasted(PATIENCE)

    def _awaits_own(self, task: awaiting.Task) -> bool:
        joined = awaiting.awaited_tasks(task)
        if joined is None:
            return awaiting.awaits_signal_from(
                task, (each.task for each in self.branches if each.call and each.task)
            )
        return all(each.done() or getattr(each, "branch", None) in self.branches for each in joined)
