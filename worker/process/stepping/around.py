"""`@app.around_step`: hooks that see each attempt, and can change neither whether it runs nor how it ends."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from types import TracebackType
from typing import Any

from worker.process.calls import NotBegunError
from worker.process.host import Lane, StepHook

log = logging.getLogger("worker")

_TWICE = "it yields more than once"


def inside_hooks(work: Callable[[], Any], is_async: bool, hooks: Sequence[StepHook], step: object) -> Any:
    """Call a step's function inside those of the hooks that can run where it does."""
    if is_async:
        return _await_inside(work, hooks, step)
    with ExitStack() as stack:
        for hook in hooks:
            if not inspect.isasyncgenfunction(hook):
                stack.enter_context(_Entered(hook, step))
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
                await stack.enter_async_context(_Entered(hook, self._step))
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
                await stack.enter_async_context(_Entered(hook, step))
            else:
                stack.enter_context(_Entered(hook, step))
        return await work()


async def _await_before(stack: ExitStack, result: Awaitable[Any]) -> Any:
    with stack:
        return await result


class _Entered:
    """Like `contextmanager`, but the hook's faults are logged, and the step's exception goes on as it is."""

    def __init__(self, hook: StepHook, step: object) -> None:
        self._hook, self._step = hook, step
        self._generator: Any = None

    def __enter__(self) -> None:
        try:
            next(generator := self._hook(self._step))
            self._generator = generator
        except (Exception, SystemExit) as fault:
            self._note(fault, None)

    def __exit__(self, kind: object, error: BaseException | None, frames: TracebackType | None) -> None:
        if (generator := self._generator) is not None:
            try:
                generator.throw(error) if _is_shown(error) else next(generator)
                generator.close()
                raise RuntimeError(_TWICE)
            except BaseException as fault:
                self._note(fault, error, frames)

    async def __aenter__(self) -> None:
        try:
            await anext(generator := self._hook(self._step))
            self._generator = generator
        except (Exception, SystemExit) as fault:
            self._note(fault, None)

    async def __aexit__(
        self, kind: object, error: BaseException | None, frames: TracebackType | None
    ) -> None:
        if (generator := self._generator) is not None:
            try:
                await (generator.athrow(error) if _is_shown(error) else anext(generator))
                await generator.aclose()
                raise RuntimeError(_TWICE)
            except BaseException as fault:
                self._note(fault, error, frames)

    def _note(
        self, fault: BaseException, own: BaseException | None, frames: TracebackType | None = None
    ) -> None:
        has_ended = isinstance(fault, StopIteration | StopAsyncIteration) and self._generator is not None
        if not (has_ended or fault is own):
            if not isinstance(fault, Exception | SystemExit):
                raise fault
            name = getattr(self._hook, "__name__", self._hook)
            log.error("the around_step hook %s failed", name, exc_info=fault, extra={"event": "hook_failed"})
        if own is not None:
            own.with_traceback(frames)  # without the hook's frames


def _exc_info(error: BaseException | None) -> tuple[Any, Any, Any]:
    return (None, None, None) if error is None else (type(error), error, error.__traceback__)


def _is_shown(error: BaseException | None) -> bool:
    """A wait for a transaction's lock, or for the lease, is no failure."""
    return error is not None and not isinstance(error, NotBegunError)
