"""The tasks of an async process.

Each numbers its own calls, so that their timing cannot change a step's identity.
"""

import asyncio
import contextvars
from typing import Any

current_branch: contextvars.ContextVar["Branch | None"] = contextvars.ContextVar("branch", default=None)


class Branch:
    """The process itself, or a task that it made.

    A task is named like a step: by its function and a count.
    """

    __slots__ = ("_awaits", "_counts", "_ended", "_parent", "_root", "_suffix", "active", "cancelled_through")

    def __init__(self, parent: "Branch | None" = None, suffix: str = "") -> None:
        self.cancelled_through: int | None = None
        """How many calls the instance had made when a cancellation reached this branch."""
        self.active = 1
        """On the root: how many branches are in no wait, and have no task of their own to wait for."""
        self._parent = parent
        self._root: Branch | None = parent.root if parent else None
        self._suffix = suffix
        self._counts: dict[str, int] = {}
        self._awaits = 0
        self._ended = False

    @property
    def root(self) -> "Branch":
        return self._root or self

    def next_key(self, name: str) -> str:
        """Return a key such as "charge#1", or "charge#1@ship:2" in the second task that runs `ship`."""
        return f"{name}#{self._count(name)}{self._suffix}"

    def fork(self, name: str) -> "Branch":
        child = Branch(self, f"{self._suffix}@{name}:{self._count(f':task:{name}')}")
        child.cancelled_through = self.cancelled_through  # made by the compensation, if that is set
        self.root.active += 1
        self.block(1)
        return child

    def block(self, change: int) -> None:
        """Count a wait or a task that has begun (1) or ended (-1)."""
        if not self._ended:
            self.root.active += (self._awaits + change == 0) - (self._awaits == 0)
        self._awaits += change

    def end(self, _: object = None) -> None:
        self.block(1)
        self._ended = True
        if self._parent is not None:
            self._parent.block(-1)

    def cancel(self, calls: int) -> None:
        """The error goes on to the branches that made this one, so they are not cancelled a second time."""
        branch: Branch | None = self
        while branch is not None and branch.cancelled_through is None:
            branch.cancelled_through = calls
            branch = branch._parent

    def _count(self, name: str) -> int:
        count = self._counts[name] = self._counts.get(name, 0) + 1
        return count


def make_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> "asyncio.Task[Any]":
    """The task factory of the loop on which async processes run."""
    parent = current_branch.get()
    if parent is None:
        return asyncio.Task(coroutine, loop=loop, **options)
    branch = parent.fork(getattr(coroutine, "__name__", "task"))
    context = options["context"] = (options.get("context") or contextvars.copy_context()).copy()
    context.run(current_branch.set, branch)
    task = asyncio.Task(coroutine, loop=loop, **options)
    task.add_done_callback(branch.end)
    return task


def is_being_cancelled(error: BaseException) -> bool:
    """Whether the caller's own task is cancelled, as opposed to something that it awaited."""
    if not isinstance(error, asyncio.CancelledError):
        return False
    try:
        task = asyncio.current_task()
    except RuntimeError:
        return False
    return task is not None and task.cancelling() > 0
