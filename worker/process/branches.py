"""The tasks of an async process.

Each numbers its own calls, so their timing cannot change a step's identity.
"""

import asyncio
import contextvars
from typing import Any

current_branch: contextvars.ContextVar["Branch | None"] = contextvars.ContextVar("branch", default=None)


class Branch:
    """The process itself, or a task that it made.

    A task is named like a step: by its function and a count.
    """

    __slots__ = ("_counts", "_parent", "_suffix", "cancelled_through")

    def __init__(self, parent: "Branch | None" = None, suffix: str = "") -> None:
        self.cancelled_through: int | None = None
        """How many calls the instance had made when a cancellation reached this branch."""
        self._parent = parent
        self._suffix = suffix
        self._counts: dict[str, int] = {}

    def next_key(self, name: str) -> str:
        """Return a key such as "charge#1", or "charge#1@ship:2" in the second task that runs `ship`."""
        return f"{name}#{self._count(name)}{self._suffix}"

    def fork(self, name: str) -> "Branch":
        child = Branch(self, f"{self._suffix}@{name}:{self._count(f':task:{name}')}")
        child.cancelled_through = self.cancelled_through  # made by the compensation, if that is set
        return child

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
    if parent is not None:
        context = options["context"] = (options.get("context") or contextvars.copy_context()).copy()
        context.run(current_branch.set, parent.fork(getattr(coroutine, "__name__", "task")))
    return asyncio.Task(coroutine, loop=loop, **options)
