"""`@app.around_step`: hooks that see each attempt, and can change neither whether it runs nor how it ends."""

import asyncio
import inspect
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from functools import partial
from typing import Any

from worker.process.calls import NotBegunError
from worker.process.host import Lane, StepHook

log = logging.getLogger("worker")


def inside_hooks(work: Callable[[], Any], is_async: bool, hooks: Sequence[StepHook], step: object) -> Any:
    """Call a step's function inside those of the hooks that can run where it does."""
    if is_async:
        return _await_inside(work, hooks, step)
    with ExitStack() as stack:
        for hook in hooks:
            if not inspect.isasyncgenfunction(hook):
                stack.enter_context(_entered(hook, step))
        result = work()
        return _await_before(stack.pop_all(), result) if inspect.isawaitable(result) else result


async def beside_hooks(
    attempt: Callable[[], Awaitable[Any]], hooks: Sequence[StepHook], step: object, lane: Lane
) -> Any:
    """Make an attempt on a thread, while the async hooks wait for it in a task on the loop."""
    hosted = _Hosted(hooks, step)
    await lane.call(hosted.enter, True, None, "hook")
    try:
        result = await attempt()
    except GeneratorExit:
        raise  # the loop has closed
    except BaseException as error:
        await lane.call(partial(hosted.leave, error), True, None, "hook")
        raise
    await lane.call(partial(hosted.leave, None), True, None, "hook")
    return result


class _Hosted:
    def __init__(self, hooks: Sequence[StepHook], step: object) -> None:
        self._hooks = hooks
        self._step = step
        self._entered, self._ended = asyncio.Event(), asyncio.Event()
        self._error: BaseException | None = None

    async def enter(self) -> None:
        self._task = asyncio.create_task(self._host())
        try:
            await self._entered.wait()
        except asyncio.CancelledError:
            self._task.cancel()
            raise

    async def leave(self, error: BaseException | None) -> None:
        self._error = error
        self._ended.set()
        await self._task

    async def _host(self) -> None:
        stack = AsyncExitStack()
        try:
            for hook in self._hooks:
                await stack.enter_async_context(_entered_async(hook, self._step))
            self._entered.set()
            await self._ended.wait()
        finally:
            self._entered.set()
            error, self._error = self._error, None
            await stack.__aexit__(*_exc_info(error))


async def _await_inside(work: Callable[[], Any], hooks: Sequence[StepHook], step: object) -> Any:
    async with AsyncExitStack() as stack:
        for hook in hooks:
            if inspect.isasyncgenfunction(hook):
                await stack.enter_async_context(_entered_async(hook, step))
            else:
                stack.enter_context(_entered(hook, step))
        return await work()


async def _await_before(stack: ExitStack, result: Awaitable[Any]) -> Any:
    with stack:
        return await result


@contextmanager
def _entered(hook: StepHook, step: object) -> Iterator[None]:
    manager, is_entered = None, False
    with _logging_faults(hook, None):
        manager = contextmanager(hook)(step)
        manager.__enter__()
        is_entered = True
    error: BaseException | None = None
    try:
        yield
    except BaseException as raised:
        error = _shown(raised)
        raise
    finally:
        if manager is not None and is_entered:
            with _logging_faults(hook, error):
                manager.__exit__(*_exc_info(error))
        error = None  # its traceback holds this frame


@asynccontextmanager
async def _entered_async(hook: StepHook, step: object) -> AsyncIterator[None]:
    manager, is_entered = None, False
    with _logging_faults(hook, None):
        manager = asynccontextmanager(hook)(step)
        await manager.__aenter__()
        is_entered = True
    error: BaseException | None = None
    try:
        yield
    except BaseException as raised:
        error = _shown(raised)
        raise
    finally:
        if manager is not None and is_entered:
            with _logging_faults(hook, error):
                await manager.__aexit__(*_exc_info(error))
        error = None


def _exc_info(error: BaseException | None) -> tuple[Any, Any, Any]:
    return (None, None, None) if error is None else (type(error), error, error.__traceback__)


def _shown(error: BaseException) -> BaseException | None:
    """A wait for a transaction's lock, or for the lease, is no failure."""
    return None if isinstance(error, NotBegunError) else error


@contextmanager
def _logging_faults(hook: StepHook, own: BaseException | None) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as fault:
        if fault is not own:
            name = getattr(hook, "__name__", hook)
            log.exception("the around_step hook %s failed", name, extra={"event": "hook_failed"})
