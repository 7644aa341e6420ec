"""Running a step: its attempts, its progress and its outcome."""

import asyncio
import threading
import time
import traceback
from collections.abc import Awaitable, Callable, Coroutine, Generator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from worker.codec import decode, round_trip
from worker.model.errors import CodecError, LimitError, StepError, StepInterruptedError, UsageError
from worker.process.branches import current_branch, is_being_cancelled
from worker.process.instance import Instance, Unwind, inside_step
from worker.process.replay import check_order, hold_back_if_abandoned, note_abandoned
from worker.process.step_options import StepDefinition
from worker.process.waits import wait
from worker.store.records import PROGRESS, Failure, Record, now_ms

T = TypeVar("T")

LONG_BACK_OFF_MS = 2000
"""A longer back-off is a timer, for which the instance gives up its thread."""

_MAX_MESSAGE, _MAX_TRACEBACK = 4000, 32000
_current: ContextVar["RunningStep | None"] = ContextVar("current_step", default=None)


def describe_error(error: BaseException) -> Failure:
    try:
        message = str(error)
    except Exception:
        message = "(its text could not be read)"
    lines = "".join(traceback.format_exception(error))
    if len(lines) > _MAX_TRACEBACK:
        lines = f"{lines[: _MAX_TRACEBACK // 2]}\n...\n{lines[-_MAX_TRACEBACK // 2 :]}"
    return Failure(type(error).__name__, message[:_MAX_MESSAGE], lines)


class _Saved:
    """The outcome of `save_progress`. The write is under way whether or not this is awaited."""

    def __init__(self, finish: Callable[[], Awaitable[None]] | None = None) -> None:
        self._finish = finish

    def __await__(self) -> Generator[Any, None, None]:
        if self._finish is not None:
            yield from self._finish().__await__()


class RunningStep:
    """One attempt of a step, as the step sees it."""

    __slots__ = ("_over", "_run", "attempt")

    def __init__(self, run: "StepRun", attempt: int) -> None:
        self.attempt = attempt
        """From 1. An attempt that a crash cut short is made again under the same number."""
        self._run = run
        self._over = False

    @property
    def idempotency_key(self) -> str:
        """A UUID that is the same in every attempt of this step, on any worker, and in no other step."""
        return self._run.instance.idempotency_key(self._run.call.key)

    @property
    def fencing_token(self) -> int:
        """Higher for each later owner, also across the instances of a serial key. 0 before the first
        checkpoint."""
        return int(self._run.instance.token or 0)

    @property
    def progress(self) -> Any:
        """What `save_progress` was last given in any attempt, or None."""
        return None if self._run.progress is None else decode(self._run.progress)

    def save_progress(self, value: object) -> Awaitable[None]:
        """Store plain data for the next attempt to go on from. In an async step, await it."""
        run, instance = self._run, self._run.instance
        if self._over:
            raise TimeoutError(f"this attempt of step {run.call.key} has ended or timed out")
        run.progress, _ = round_trip(value, Any)
        instance.record(PROGRESS + run.call.key, Record.instant("progress", run.progress))
        if instance.token is None:
            return _Saved()
        lapses = instance.writer.lapses
        reply = instance.submit_checkpoint(instance.host.current_lane(), advanced=False)

        async def finish() -> None:
            instance.hear(await reply, lapses)

        if isinstance(reply, asyncio.Future):
            return _Saved(finish)
        run_through(finish())
        return _Saved()


def current_step() -> RunningStep:
    """Return the step that is running here: its idempotency key, attempt, fencing token and progress."""
    running = _current.get()
    if running is None:
        raise UsageError("current_step() works only inside a function that ctx.step is running")
    return running


def run_through(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine whose awaits all block, as they do on a thread's lane."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return cast(T, finished.value)
    coroutine.close()
    raise UsageError("this process is a plain def, so it cannot await")


class StepRun:
    """One call of a step, through all its attempts."""

    __slots__ = ("arguments", "call", "definition", "instance", "progress", "work")

    def __init__(
        self, instance: Instance, definition: StepDefinition, work: Callable[[], Any], arguments: int
    ) -> None:
        self.instance = instance
        self.arguments = arguments
        self.definition = definition
        self.work = work
        self.call = instance.next_call(definition.name)
        saved = instance.records.get(PROGRESS + self.call.key) if instance.records else None
        self.progress = saved.value if saved else None

    async def outcome(self) -> Any:
        try:
            return await self._outcome()
        except Unwind:
            await self.instance.until_idle()
            raise
        except asyncio.CancelledError:
            note_abandoned(self.instance, self.call)
            raise

    async def _outcome(self) -> Any:
        instance = self.instance
        record = None
        if instance.records:
            await hold_back_if_abandoned(instance, self.call)
            record = instance.recorded(self.call)
            check_order(instance, self.definition.name, self.arguments, record)
        if record is not None and record.state == "done":
            return self._decode(record.value)
        if record is not None and record.state == "started":
            record = await self._give_up_interrupted(record)
        while record is None or record.state == "retrying":
            if record is not None:
                await self._back_off(record)
            self.begin()
            try:
                # A step that a crash may have cut short is finished before a cancellation arrives, so that
                # the process knows what to compensate for.
                await instance.admit(self.call, spare=instance.in_doubt)
                record, value = await self._attempt(record)
            finally:
                self.end()
            if record.state == "done":
                return value
        failure = Failure.read(record.value)
        kind = StepInterruptedError if record.detail else StepError
        raise instance.blame(kind(self.definition.name, *failure), self.call.key)

    def begin(self) -> None:
        self.instance.begin_work()

    def end(self) -> None:
        self.instance.end_work()

    async def prepare(self, started: float, attempts: int) -> None:
        """Whatever must be stored before the function may run."""
        if self.definition.options.at_most_once:
            await self.instance.store(self.call)
            self.instance.record(self.call.key, Record("started", b"", started, now_ms(), attempts))
            await self.instance.commit(advanced=False)
            await self.instance.check_lease()

    async def _attempt(self, before: Record | None) -> tuple[Record, Any]:
        instance, key = self.instance, self.call.key
        started, number = (before.started, before.attempts + 1) if before else (now_ms(), 1)
        await self.prepare(started, number)
        value, error = await self._run_function(number)
        instance.in_doubt, delay = False, None
        if error is None:
            try:
                data, value = round_trip(value, self.definition.result_type)
            except (CodecError, LimitError) as fault:
                error = fault  # the function has had its effect, and would only return the same again
        elif not isinstance(error, CodecError):
            delay = self.definition.options.retry.delay_after(number, error)
        if error is None:
            record = Record("done", data, started, now_ms(), number, 0, self.arguments)
            if self.progress is not None:
                instance.record(PROGRESS + key, None)
        else:
            state = "failed" if delay is None else "retrying"
            record = Record(
                state, describe_error(error).packed(), started, now_ms(), number, round((delay or 0) * 1000)
            )
        instance.record(key, record)
        if error is not None or self.definition.options.checkpoint:
            await instance.commit()
        return record, value

    async def _run_function(self, number: int) -> tuple[Any, BaseException | None]:
        instance, key, definition = self.instance, self.call.key, self.definition
        running = RunningStep(self, number)
        outer = _current.set(running), inside_step.set(definition.name), current_branch.set(None)
        for observer in instance.host.observers:
            observer.attempt_began(instance, key, number)
        began, error = time.perf_counter(), None
        try:
            timeout = definition.options.timeout
            if timeout is not None and not definition.is_async and instance.process.policy.takes_turns:
                return await self._call_and_outwait(timeout), None
            return await instance.lane.call(self.work, definition.is_async, timeout, definition.name), None
        except BaseException as raised:
            error = raised
            if isinstance(raised, Unwind | UsageError | GeneratorExit) or is_being_cancelled(raised):
                raise
            return None, raised
        finally:
            running._over = True
            for observer in instance.host.observers:
                observer.attempt_ended(instance, key, time.perf_counter() - began, error)
            _current.reset(outer[0])
            inside_step.reset(outer[1])
            current_branch.reset(outer[2])

    async def _call_and_outwait(self, timeout: float) -> Any:
        """Keep the instance's turn until a timed-out thread has really ended, so that nothing overlaps it."""
        running = threading.Lock()

        def work() -> Any:
            if not running.acquire(blocking=False):
                return None  # it timed out before its thread had begun
            try:
                return self.work()
            finally:
                running.release()

        try:
            return await self.instance.lane.call(work, False, timeout, self.definition.name)
        except TimeoutError:
            while not running.acquire(blocking=False):
                await self.instance.lane.sleep(0.02)
            raise

    async def _back_off(self, record: Record) -> None:
        instance = self.instance
        if record.detail > LONG_BACK_OFF_MS:
            # Named by the failure's time, so that attempts after `worker retry` wait anew.
            timer = self.call.part(f":back-off:{self.call.key}:{record.ended}")
            await wait(instance, timer, record.detail / 1000)
            return
        until = time.monotonic() + min(record.ended + record.detail - now_ms(), record.detail) / 1000
        instance.begin_work()
        try:
            while (left := until - time.monotonic()) > 0:
                instance.check_may_go_on()
                await instance.lane.sleep(min(left, 0.1))
        finally:
            instance.end_work()

    async def _give_up_interrupted(self, started: Record) -> Record:
        failure = Failure(
            "Interrupted", "its worker was lost while it ran, so it may or may not have taken effect"
        )
        record = Record("failed", failure.packed(), started.started, now_ms(), started.attempts, detail=1)
        self.instance.record(self.call.key, record)
        await self.instance.commit()
        return record

    def _decode(self, data: bytes) -> Any:
        try:
            return decode(data, self.definition.result_type)
        except CodecError as error:
            raise CodecError(
                f"the stored outcome of step {self.call.key} no longer fits its type: {error}"
            ) from None
