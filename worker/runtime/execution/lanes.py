"""Where user code runs. The engine's loop runs none of it, so nothing a process does stops a heartbeat."""

import asyncio
import contextvars
import inspect
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any, TypeVar

from worker.model.errors import InstanceCancelledError
from worker.process.errors import timed_out
from worker.process.host import Bell, Lane
from worker.process.journal.failures import is_only
from worker.process.standing import Unwind
from worker.process.stepping.fork_guard import ForkGuard
from worker.process.stepping.running import run_through
from worker.process.tasks.branches import OwnedTask
from worker.process.tasks.loop import ProcessLoop
from worker.runtime.execution.bells import LoopBell, ThreadBell
from worker.runtime.execution.blockers import Blocker, TimedOutError
from worker.runtime.execution.pacing import Pacing
from worker.runtime.execution.threads import Inbox, Threads
from worker.store.writer import Receiver, Writer, settle

T = TypeVar("T")

MAX_HUNG_THREADS = 256
"""For each step name. Past it, that step's attempts fail at once until some of the threads end."""


class _Outcome:
    """A callable's value or exception on its way between threads. A future cannot carry every exception."""

    __slots__ = ("error", "value")

    def __init__(self, value: Any = None, error: BaseException | None = None) -> None:
        self.value = value
        self.error = error

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


async def _within(work: Awaitable[T], timeout: float | None, name: str) -> T:
    limit = asyncio.timeout(timeout)
    try:
        async with limit:
            with ForkGuard():
                return await work
    except TimeoutError:
        if not limit.expired():
            raise
    raise timed_out(f"step {name} ran past its timeout of {timeout:g} s, and was cancelled")


class Lanes:
    """The pool of threads, and the loop for async code. Made on the engine's loop."""

    def __init__(self, step_threads: int | None) -> None:
        self.engine = Inbox(asyncio.get_running_loop())
        self.processes = Inbox(ProcessLoop())
        self.threads = Threads()
        self.pacing = Pacing()
        self.thread_lane: Lane = _ThreadLane(self)
        self.loop_lane: Lane = _LoopLane(self, step_threads)
        self.around_run: Sequence[Callable[[], AbstractContextManager[None]]] = ()
        self.closed = False
        self._tasks: dict[Receiver, asyncio.Task[None]] = {}
        self._hung: Counter[str] = Counter()
        self._hung_lock = threading.Lock()
        self._thread = threading.Thread(target=self._run_loop, name="worker-async", daemon=True)
        self._thread.start()

    def check_open(self, work: Coroutine[Any, Any, Any]) -> None:
        """Unwind a process that has outlived its worker, as nothing would ever answer it."""
        if self.closed:
            work.close()
            raise Unwind("lost")

    def current(self) -> Lane:
        return self.loop_lane if threading.current_thread() is self._thread else self.thread_lane

    def run(self, lane: Lane, work: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """From the engine, run a coroutine on a lane."""
        future = self.engine.loop.create_future()
        if self.around_run:
            work = self._surrounded(work)
        if lane is self.loop_lane:
            back = partial(self.engine.post_from, self.processes.loop, _deliver, future)
            self.processes.post_from(self.engine.loop, self.start_task, work, back, contextvars.Context())
        else:
            back = partial(self.engine.post, _deliver, future)
            self.threads.run(partial(contextvars.Context().run, run_through, self._report(work, back)))
        return future

    def call(self, function: Callable[[], Any], is_async: bool) -> Awaitable[Any]:
        """From the engine, call a user's hook of either kind."""
        lane = self.loop_lane if is_async else self.thread_lane

        async def work() -> Any:
            with ForkGuard():
                return await lane.call(function, is_async, None, "hook")

        return self.run(lane, work())

    def start_task(
        self, work: Awaitable[Any], receiver: Receiver, context: contextvars.Context | None = None
    ) -> None:
        """On either loop, run `work` as a task and give its `_Outcome` to the receiver."""
        self._tasks[receiver] = OwnedTask(self._report(work, receiver), context=context)

    async def _surrounded(self, work: Awaitable[T]) -> T:
        with ExitStack() as stack:
            for manager in self.around_run:
                stack.enter_context(manager())
            return await work

    async def _report(self, work: Awaitable[Any], receiver: Receiver) -> None:
        try:
            outcome = _Outcome(await work)
        except BaseException as error:
            outcome = _Outcome(error=error)
        self._tasks.pop(receiver, None)
        receiver(outcome)

    def start_thread(
        self, work: Callable[[], Any], name: str, receiver: Receiver
    ) -> Callable[[], BaseException]:
        """Run a step on a thread of its own.

        Returns a function that abandons it and gives the error to raise.
        """
        if self._hung[name] >= MAX_HUNG_THREADS:
            raise timed_out(
                f"step {name} was not started: {MAX_HUNG_THREADS} of its timed-out threads still run"
            )
        context, state = contextvars.copy_context(), "running"

        def job() -> None:
            nonlocal state
            try:
                with ForkGuard():
                    outcome = _Outcome(context.run(self.pacing.call, work))
            except BaseException as error:
                outcome = _Outcome(error=error)
            with self._hung_lock:
                self._hung[name] -= state == "abandoned"
                state = "ended"
            receiver(outcome)

        def abandon() -> BaseException:
            nonlocal state
            with self._hung_lock:
                if state == "running":
                    self._hung[name] += 1
                    state = "abandoned"
            return timed_out(
                f"step {name} ran past its timeout; its thread cannot be stopped, and is abandoned"
            )

        self.threads.run(job)
        return abandon

    async def close(self) -> None:
        self.closed = True
        self.pacing.close()
        self.threads.close()
        self.processes.post(self.processes.loop.stop)
        await asyncio.to_thread(self._thread.join, 1)

    def _run_loop(self) -> None:
        loop = self.processes.loop
        asyncio.set_event_loop(loop)
        loop.set_exception_handler(_ignore_unwinding)
        while True:
            try:
                loop.run_forever()
            except (SystemExit, KeyboardInterrupt):
                continue  # raised in a task that a process made; asyncio lets these two through
            if self.closed:
                break
        if tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks, timeout=0.5))
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()


def _deliver(future: asyncio.Future[Any], outcome: _Outcome) -> None:
    error = outcome.error
    if error is not None and (not isinstance(error, Exception) or isinstance(error, StopIteration)):
        error = RuntimeError(f"user code raised {error!r}")
    if not future.done():
        future.set_result(outcome.value) if error is None else future.set_exception(error)


def _ignore_unwinding(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    if error is None or not is_only(error, Unwind, InstanceCancelledError):
        loop.default_exception_handler(context)


class _ThreadLane:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes = lanes

    def write(self, writer: Writer, transition: bytes) -> Awaitable[Any]:
        if self._lanes.closed:
            raise Unwind("lost")
        blocker = Blocker()
        if writer.leave(transition, blocker.resolve):
            self._lanes.engine.post(writer.collect)
        return blocker

    async def on_engine(self, work: Coroutine[Any, Any, T]) -> T:
        self._lanes.check_open(work)
        blocker = Blocker()
        self._lanes.engine.post(self._lanes.start_task, work, blocker.resolve)
        result: T = blocker.wait().unwrap()
        return result

    async def call(self, work: Callable[[], Any], is_async: bool, timeout: float | None, name: str) -> Any:
        if timeout is None or is_async:
            result = self._lanes.pacing.call(work)
        else:
            blocker = Blocker()
            abandon = self._lanes.start_thread(work, name, blocker.resolve)
            try:
                outcome = blocker.wait(timeout)
            except TimedOutError:
                raise abandon() from None
            result = outcome.unwrap()
        if result is None or not inspect.isawaitable(result):
            return result
        blocker = Blocker()
        limited = _within(result, timeout, name)
        self._lanes.processes.post(
            self._lanes.start_task, limited, blocker.resolve, contextvars.copy_context()
        )
        return blocker.wait().unwrap()

    def bell(self) -> Bell:
        return ThreadBell()

    def post(self, function: Callable[..., object], *args: Any) -> None:
        function(*args)


class _LoopLane:
    def __init__(self, lanes: Lanes, step_threads: int | None) -> None:
        self._lanes = lanes
        self._thread_turn = asyncio.Semaphore(step_threads) if step_threads else nullcontext()
        self._loop = lanes.processes.loop
        self._to_engine = partial(lanes.engine.post_from, self._loop)
        self._from_engine = partial(lanes.processes.post_from, lanes.engine.loop, settle)

    def write(self, writer: Writer, transition: bytes) -> Awaitable[Any]:
        if self._lanes.closed:
            raise Unwind("lost")
        future = self._loop.create_future()
        if writer.leave(transition, future):
            self._to_engine(writer.collect)
        return future

    async def on_engine(self, work: Coroutine[Any, Any, T]) -> T:
        self._lanes.check_open(work)
        future = self._loop.create_future()
        self._to_engine(self._lanes.start_task, work, partial(self._from_engine, future))
        result: T = (await future).unwrap()
        return result

    def call(
        self, work: Callable[[], Any], is_async: bool, timeout: float | None, name: str
    ) -> Awaitable[Any]:
        if not is_async:
            return self._call_on_thread(work, timeout, name)
        awaitable: Awaitable[Any] = work()
        return awaitable if timeout is None else _within(awaitable, timeout, name)

    async def _call_on_thread(self, work: Callable[[], Any], timeout: float | None, name: str) -> Any:
        future = self._loop.create_future()
        async with self._thread_turn:
            abandon = self._lanes.start_thread(
                work, name, partial(self._lanes.processes.post, settle, future)
            )
            try:
                async with asyncio.timeout(timeout):
                    outcome = await future
            except TimeoutError:
                raise abandon() from None
        result = outcome.unwrap()
        return await _within(result, timeout, name) if inspect.isawaitable(result) else result

    def bell(self) -> Bell:
        return LoopBell(self._loop)

    def post(self, function: Callable[..., object], *args: Any) -> None:
        self._lanes.processes.post(function, *args)
