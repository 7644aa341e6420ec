"""Making the tasks of a process, so that asyncio's own helpers treat them alike on every run."""

import asyncio
import contextvars
import sys
import zlib
from collections.abc import Coroutine
from types import FrameType
from typing import TYPE_CHECKING, Any

from worker.model.errors import InstanceCancelledError, UsageError
from worker.process.forgotten import leave_to_task
from worker.process.tasks.branches import Branch, OwnedTask, current_branch
from worker.process.tasks.cancelling import Cancelling

if TYPE_CHECKING:
    from worker.process.instance import Instance


class ProcessTask(OwnedTask):
    def __init__(self, coroutine: Any, identity: str, **options: Any) -> None:
        self._hash = zlib.crc32(identity.encode())
        super().__init__(coroutine, **options)

    def __hash__(self) -> int:
        # TaskGroup and `wait` keep tasks in sets, whose order would otherwise follow their addresses.
        return self._hash


def task_for(
    instance: "Instance", parent: Branch, coroutine: Any, options: dict[str, Any]
) -> "asyncio.Task[Any]":
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and str(frame.f_globals.get("__name__")).startswith("asyncio."):
        if frame.f_code.co_qualname == "TaskGroup.create_task":
            _raise_cancel_bare(frame.f_locals["self"])
        elif frame.f_code.co_qualname in ("as_completed", "_AsCompletedIterator.__init__"):
            _fork_in_order(instance, parent, coroutine, frame.f_locals.get("fs", frame.f_locals.get("aws")))
        frame = frame.f_back
    if parent.forked_ahead and coroutine in parent.forked_ahead:
        return parent.forked_ahead.pop(coroutine)
    return _fork(instance, parent, coroutine, options)


def _fork(
    instance: "Instance", parent: Branch, coroutine: Any, options: dict[str, Any]
) -> "asyncio.Task[Any]":
    if not asyncio.iscoroutine(coroutine):
        raise TypeError(f"a coroutine was expected, got {coroutine!r}")
    scheduler = instance.flow.schedule()
    handling = instance.failures.being_handled(parent)
    branch = parent.fork(instance.flow, coroutine)
    branch.handling, branch.scheduler = handling, scheduler
    context = options["context"] = (options.get("context") or contextvars.copy_context()).copy()
    context.run(current_branch.set, branch)
    identity = instance.address.local + branch.suffix
    running = _run(coroutine, branch, scheduler.cancelling)
    running.__qualname__ = getattr(coroutine, "__qualname__", "task")  # type: ignore[attr-defined]  # for logs
    task = branch.task = ProcessTask(running, identity, **options)
    task.branch = branch
    task.add_done_callback(lambda _: coroutine.close())  # in case it was cancelled before it began
    if instance.flow.unawaited:
        leave_to_task(instance, coroutine, branch)
    scheduler.adopt(branch)
    return task


async def _run(coroutine: Coroutine[Any, Any, Any], branch: Branch, cancelling: Cancelling) -> Any:
    try:
        result = await coroutine
    except InstanceCancelledError:
        await cancelling.hold_back(branch)
        raise
    except Exception as error:
        if branch.flow and branch.scheduler:
            branch.flow.failures.note_raised(error, branch.suffix)
            branch.scheduler.deadlines.note_failure(branch, error)
        raise
    branch.note_return()
    return result


def _fork_in_order(instance: "Instance", parent: Branch, coroutine: Any, given: object) -> None:
    """`as_completed` makes its tasks in the order of a set. Make them first, in the order given."""
    if isinstance(given, list | tuple):
        if not parent.forked_ahead:
            coroutines = dict.fromkeys(filter(asyncio.iscoroutine, given))
            parent.forked_ahead = {each: _fork(instance, parent, each, {}) for each in coroutines}
    elif not coroutine.cr_frame.f_globals["__name__"].startswith(("worker.", "asyncio.")):
        raise UsageError(
            "give asyncio.as_completed a list, so that its tasks have the same order on every run"
        )


def _raise_cancel_bare(group: Any) -> None:
    """Have a TaskGroup raise a cancel as it is, so that `except InstanceCancelledError` catches it.

    It does that for what its private `_is_base_error` picks. With any other error beside it, the group stays.
    """
    if "_is_base_error" in vars(group):
        return
    only_cancels = True

    def is_base_error(error: BaseException) -> bool:
        nonlocal only_cancels
        if isinstance(error, InstanceCancelledError):
            return only_cancels
        if not isinstance(error, asyncio.CancelledError):
            only_cancels = False
            if isinstance(group._base_error, InstanceCancelledError):
                group._base_error = None
        return isinstance(error, SystemExit | KeyboardInterrupt)

    group._is_base_error = is_base_error
