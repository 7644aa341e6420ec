"""The tasks of a process. Each numbers its own calls, so that their timing cannot change a call's key."""

import asyncio
from collections.abc import Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from worker.process.reading import source

if TYPE_CHECKING:
    from worker.process.calls import Call
    from worker.process.flow import Flow
    from worker.process.matching.paths import Forsaken
    from worker.process.tasks.scheduler import Scheduler

current_branch: ContextVar["Branch | None"] = ContextVar("branch", default=None)
"""None inside a step, whose tasks and timers are its own affair."""


class Branch:
    """The process's main line, or a task that it made. A task is named by its function and a count."""

    scheduler: "Scheduler | None" = None
    call: "Call | None" = None
    """The call that it awaits through the scheduler."""
    handling: Sequence[str] = ()
    """The keys of the failures in whose `except` blocks it was made."""
    in_finally = False
    is_made_in_loop = False
    """Known only in a resumed run."""
    forsaken: "Sequence[Forsaken]" = ()
    """Recorded effects in other branches of an `if` than those in which it was made."""
    is_one_call = False
    """Whether it was made of a call, and not of a function of the user's."""
    told = False
    """Whether a cancel has reached it. That happens once, and its later calls are its compensation."""
    is_older_than_cancel = True
    is_past_limit = False
    """Whether a time limit of a task that made it has fired since the cancel."""
    owes_cancel = False
    """Whether asyncio has asked to cancel it, and that waits for the compensation."""
    is_held_back = False
    """Whether it has ended in a cancel, which waits there for the steps of other tasks."""
    is_unwinding = False
    forked_ahead: "dict[object, asyncio.Task[Any]] | None" = None
    sleeps = 0
    """How often it has used asyncio.sleep since its last call."""
    foreign_timer: asyncio.TimerHandle | None = None
    """The latest time limit that it has set with another library than asyncio."""

    def __init__(self, flow: "Flow", task: "asyncio.Task[Any] | None", suffix: str = "") -> None:
        self.flow: Flow | None = flow
        self.suffix = suffix
        """Such as "@ship:2" in the second task that runs `ship`."""
        self.task = task
        self._forks: dict[str, int] | None = None
        if isinstance(task, OwnedTask):
            task.branch = self

    def fork(self, flow: "Flow", coroutine: object) -> "Branch":
        name = getattr(coroutine, "__name__", "task")
        forks = self._forks = self._forks or {}
        count = forks[name] = forks.get(name, 0) + 1
        child = Branch(flow, None, f"{self.suffix}@{name}:{count}")
        child.told, child.is_older_than_cancel = self.told, not self.told
        child.in_finally = flow.standing.cancel_requested and self.is_cleaning_up()
        child.is_made_in_loop = self.is_made_in_loop or (bool(flow.journal.records) and source.is_in_loop())
        if matcher := flow.journal.matcher:
            child.forsaken = [*self.forsaken, *matcher.paths.note_task(self.suffix, child.suffix, coroutine)]
            matcher.skipping.note_task(child.suffix, coroutine)
        return child

    def note_return(self) -> None:
        """Its function has returned, which new code may do above a recorded effect."""
        flow = self.flow
        if flow and flow.journal.matcher and flow.is_in_earnest and not (flow.standing.halt or self.told):
            flow.journal.matcher.note_return(self.suffix)

    def is_cleaning_up(self) -> bool:
        """Whether its code, which must be what runs now, is in a `finally` block."""
        return self.in_finally or source.is_in_finally()

    def release(self) -> None:
        """Let go of the run, which a context that outlives it would otherwise keep in memory."""
        self.flow = self.scheduler = self.task = None


class OwnedTask(asyncio.Task[Any]):
    """A task that cannot be cut short while it compensates, as a TaskGroup would when its first task ends."""

    branch: Branch | None = None
    _is_being_cancelled = False

    def cancel(self, msg: Any = None) -> bool:
        branch = self.branch
        if branch and branch.scheduler and not self.done() and branch.scheduler.cancelling.protects(branch):
            branch.owes_cancel = True
            return True
        if self._is_being_cancelled:  # among tasks that await each other, a cancel would go round for ever
            return False
        self._is_being_cancelled = True
        try:
            return super().cancel(msg)
        finally:
            self._is_being_cancelled = False

    def uncancel(self) -> int:
        if self.branch and self.branch.owes_cancel:
            self.branch.owes_cancel = False
            return self.cancelling()
        return super().uncancel()
