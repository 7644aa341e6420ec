"""What a task that is in no call awaits: other tasks of its run, or something outside."""

import asyncio
import dis
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

Task = asyncio.Task[Any]

_JOINING = ("asyncio.tasks", "asyncio.taskgroups")
_SIGNALS = (asyncio.Event, asyncio.Queue, asyncio.Condition, asyncio.Barrier)
_LOCKS = ("Lock", "Semaphore", "BoundedSemaphore")


def awaited_future(task: Task) -> "asyncio.Future[Any] | None":
    """None while the task is ready to run. asyncio has no public way to ask."""
    future: asyncio.Future[Any] | None = task._fut_waiter  # type: ignore[attr-defined]
    return future


def awaited_tasks(task: Task) -> "list[asyncio.Future[Any]] | None":
    """Return what a task is joining, as by `gather`, `wait` or a TaskGroup. Otherwise None."""
    future = awaited_future(task)
    if future is None:
        return None
    if isinstance(future, asyncio.Task) or hasattr(future, "_children"):
        return list(_gathered(future))
    for frame in reversed(frames_of(task)):
        if _module(frame) in _JOINING and frame.f_code.co_name != "sleep":
            held = [*frame.f_locals.values(), getattr(frame.f_locals.get("self"), "_tasks", None)]
            members = [
                each for value in held for each in (value if isinstance(value, set | list) else [value])
            ]
            joined = [each for each in members if isinstance(each, asyncio.Future) and each is not future]
            return [inner for each in joined for inner in _gathered(each)]
        if _module(frame) != "asyncio.queues":  # as_completed waits on a queue
            break
    return None


def passes_errors_on(task: Task) -> bool:
    """Whether a task that joins others is given their errors. `asyncio.wait` keeps them."""
    return not any(
        _module(frame) == "asyncio.tasks" and frame.f_code.co_name == "wait" for frame in frames_of(task)
    )


def awaits_signal_from(task: Task, others: Iterable[Task]) -> bool:
    """Whether a task waits on an event or a queue that one of the others has in a variable.

    Not on a lock or a semaphore, which instances often share.
    """
    signal = _awaited_object(task)
    return isinstance(signal, _SIGNALS) and any(
        value is signal for other in others for frame in frames_of(other) for value in frame.f_locals.values()
    )


def awaited_lock(task: Task) -> object:
    """None if it awaits neither a lock nor a semaphore."""
    awaited = _awaited_object(task)
    return awaited if isinstance(awaited, asyncio.Lock | asyncio.Semaphore) else None


def locks_made_by(tasks: Iterable[Task]) -> list[object]:
    """Return the locks and semaphores that are these tasks' own, so that no other instance holds them."""
    frames = (frame for task in tasks for frame in frames_of(task))
    return [frame.f_locals.get(name) for frame in frames for name in _lock_variables(frame.f_code)]


@lru_cache(maxsize=1024)
def _lock_variables(code: CodeType) -> list[str]:
    """Name those that a line such as `gate = asyncio.Semaphore(2)` sets, and that no other line does."""
    lines: defaultdict[int | None, list[dis.Instruction]] = defaultdict(list)
    for each in dis.get_instructions(code):
        if each.positions and each.argval != "asyncio" and each.opname.startswith(("LOAD_", "STORE_")):
            lines[each.positions.lineno].append(each)
    made, others = set[str](), set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    for line in lines.values():
        stores = [each for each in line if each.opname.startswith("STORE_")]
        is_made = line[0].argval in _LOCKS and [each.opname for each in stores] in (
            ["STORE_FAST"],
            ["STORE_DEREF"],
        )
        (made if is_made else others).update(each.argval for each in stores)
    return [name for name in made - others if name not in code.co_freevars]


def _awaited_object(task: Task) -> object:
    frames = frames_of(task)
    return frames[-1].f_locals.get("self") if frames and _module(frames[-1]).startswith("asyncio.") else None


def where(task: Task) -> str:
    """Return the line at which a task has stopped."""
    own = [frame for frame in frames_of(task) if not _module(frame).startswith(("asyncio.", "worker."))]
    return f"{own[0].f_code.co_qualname} ({own[0].f_code.co_filename}:{own[0].f_lineno})" if own else "a task"


def _gathered(future: "asyncio.Future[Any]") -> "Iterator[asyncio.Future[Any]]":
    if not hasattr(future, "_children"):
        yield future
    for child in getattr(future, "_children", ()):
        yield from _gathered(child)


def frames_of(task: Task) -> list[FrameType]:
    frames = []
    coroutine: object = task.get_coro()
    while frame := getattr(coroutine, "cr_frame", None) or getattr(coroutine, "gi_frame", None):
        frames.append(frame)
        coroutine = getattr(coroutine, "cr_await", None) or getattr(coroutine, "gi_yieldfrom", None)
    return frames


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))
