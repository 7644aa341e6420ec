"""Running a step: its attempts, its progress and its outcome."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import partial
from typing import Any

from worker.codec import decode, round_trip
from worker.model.errors import CodecError, RetryLaterError, StepError, StepInterruptedError, UsageError
from worker.process.calls import AbandonedError, Call, NotBegunError
from worker.process.errors import describe_error, has_timed_out
from worker.process.instance import Instance, running_step
from worker.process.journal import crashes, marks
from worker.process.journal.failures import drop_tracebacks
from worker.process.journal.identity import Digests
from worker.process.journal.mismatches import MismatchError
from worker.process.reading.source import Place
from worker.process.standing import Unwind
from worker.process.step_options import StepDefinition
from worker.process.stepping import attempts, raising
from worker.process.stepping.fork_guard import end_child
from worker.process.stepping.running import RunningStep
from worker.process.stepping.throttling import Throttle
from worker.process.tasks.branches import current_branch
from worker.process.waits import MAX_WAIT, drop_wait, duration, rest_until, until_closed
from worker.store.records import CUT_SHORT, PROGRESS, Failure, Record, now_ms

LONG_BACK_OFF_MS = 2000
"""A longer back-off is a timer, for which the instance gives up its thread."""


def _pause_for(error: RetryLaterError) -> float:
    """No attempt is used up, so with no pause at all a step could call its service without end."""
    return min(max(error.after, 0.1), MAX_WAIT)


class StepCall(Call):
    """One call of a step, through all its attempts."""

    duplicate_key: str | None = None
    held_up: RunningStep | None = None
    """An attempt that has asked for that key, and not got it."""
    progress: bytes | None = None
    throttle: Throttle | None = None
    _live: tuple[Any] | None = None
    """What the function returned in this run, already through the codec."""

    def __init__(
        self,
        instance: Instance,
        definition: StepDefinition,
        work: Callable[[], Any],
        identity: Digests,
        place: Place | None = None,
    ) -> None:
        if not definition.options.checkpoint:
            self.is_cheap = True
        Call.__init__(self, instance, definition.name, definition.what, identity, place)
        self.definition = definition
        self.work = work
        self.progress = self.throttle = self._live = None
        self.is_on_record = False
        """Whether a stored entry says that the idempotency key is this call's."""
        self._after = after = instance.last_step
        self._marks = marks.of_step(
            definition.name, self.place, after, definition.options.checkpoint, instance.process.files
        )

    def run(self) -> Coroutine[Any, Any, Any]:
        running = self.instance.flow.outcome(self)
        running.__name__ = "run"  # type: ignore[attr-defined]  # it names the task, if one is made of it
        return running

    @property
    def given(self) -> tuple[Sequence[Any], dict[str, Any]]:
        """The arguments that its function gets."""
        return (self.work.args, self.work.keywords) if isinstance(self.work, partial) else ((), {})

    def result(self, record: Record) -> Any:
        if self.definition.options.checkpoint:
            self.instance.last_step = self.name, self.place.site, 0
        else:
            self.instance.last_step = *self.instance.last_step[:2], self.place.site
        if record.state == "done":
            return self._live[0] if self._live else self._decode(record.value)
        raise self.instance.failures.add(self._error_for(record), self)

    def _error_for(self, record: Record) -> Exception:
        if not isinstance(record.detail, bytes):
            kind = StepInterruptedError if record.detail else StepError
            return kind(self.name, *Failure.read(record.value))
        try:
            return raising.rebuilt_exception(record.detail, self.definition.options.raises)
        except CodecError as error:
            self.instance.journal.pause(
                MismatchError(f"the stored outcome of step {self.key} no longer fits its type: {error}")
            )

    async def perform(self) -> Record:
        instance, entry, record = self.instance, self.entry, None
        options, standing, journal = self.definition.options, instance.standing, instance.journal
        spare = False  # whether its first attempt comes before a cancel
        if standing.in_doubt or journal.records:
            if self.may_have_begun:  # it gets all its attempts, so that the process knows what to undo
                self.was_cut_short = self.is_spared = True
            spare = self.was_cut_short or crashes.is_on_the_way(self)
        if journal.records and (saved := journal.records.get(PROGRESS + self.key)):
            self.progress = saved.value
        if entry is not None:
            self.is_on_record = True
            if entry.state == "started":
                return await self._give_up_interrupted(entry)
            if entry.attempts or entry.state == "retrying":
                record = entry
        while record is None or record.position is None:
            if record is not None and record.state == "retrying" and not await self._back_off(record):
                return await self.interrupt()
            if record is not None:
                await instance.flow.hold_while_draining(self)
            is_first = record is None or record is entry
            if not self.may_run(is_first):
                await self.confirm_lease(finishing=is_first)
            if standing.cancel_requested and self.is_cancellable and not spare:
                return await self.interrupt()
            if options.limit:
                self.throttle = self.throttle or Throttle(self, options.limit)
                self.throttle.spares_attempt = spare
            record = await self._attempt(record)
            if standing.in_doubt and options.checkpoint:
                instance.crash.settle(self)
            if self.was_cut_short:
                mark = Record.instant("doubt") if record.position is None else None
                instance.checkpoints.record(CUT_SHORT + self.key, mark)
            if options.checkpoint or record.state != "done":
                await instance.checkpoints.commit()
            else:  # run again, it could fail or lead elsewhere, and so hide the next step
                journal.contested = True
            spare, self.is_on_record = False, True
        return record

    @property
    def may_have_begun(self) -> bool:
        return crashes.may_have_begun(self)

    def drop(self) -> None:
        if self.wait is not None:
            drop_wait(self)

    async def _prepare(self, started: float, attempt: int, its_marks: str, is_unusual: bool) -> None:
        """Store whatever must be stored before the function may run.

        Of an unusual attempt, only an entry can show after a crash that it may have begun.
        """
        instance, options = self.instance, self.definition.options
        if options.at_most_once or self.is_transaction:
            # Redis first: a duplicate is turned away before anything has happened.
            await instance.first_checkpoint.store(instance, self, self.duplicate_key)
        await instance.checkpoints.note(its_marks)
        # The order that led here is stored first, if a resumed run could take another path.
        is_contested = self.driver is not None or instance.journal.contested
        uses_key = self.is_transaction or self.name in instance.host.steps_that_use_keys
        must_store = (
            options.at_most_once
            or is_unusual
            or (uses_key and not self.is_on_record)
            or (options.checkpoint and is_contested)
        )
        if options.at_most_once:
            instance.journal.write(self, "started", b"", started, attempt)
        elif must_store or self.driver is not None:
            instance.journal.write(self, "running", b"", started, attempt - 1)
        if must_store:
            instance.journal.contested, self.is_on_record = False, True
            await instance.checkpoints.commit(advanced=False)
        await instance.checkpoints.check_lease()

    async def _attempt(self, before: Record | None) -> Record:
        instance, options = self.instance, self.definition.options
        started, number = (before.started, before.attempts + 1) if before else (now_ms(), 1)
        if throttle := self.throttle:
            try:
                throttle.find_key()
            except UsageError as fault:
                return self._note_failure(fault, started, number)
            if not await throttle.admit(started, number - 1):
                return await self.interrupt()
            if instance.flow.must_hand_over:  # it may have begun to while the step waited for its turn
                await instance.flow.hold_while_draining(self)
                await self.confirm_lease(finishing=before is None)
        if marks.is_usual(self._marks, self._after, instance.checkpoints.writer.usual):
            its_marks, is_unusual = self._marks.as_usual, self.entry is not None
        else:
            its_marks, is_unusual = self._marks.plain, True
        if (
            options.at_most_once
            or is_unusual
            or self.is_transaction
            or self.driver is not None
            or instance.journal.contested
            or not instance.checkpoints.has_noted(its_marks)
            or (self.name in instance.host.steps_that_use_keys and not self.is_on_record)
        ):
            await self._prepare(started, number, its_marks, is_unusual)
        value, error = await self._run_function(number)
        if error is not None and (self.held_up or type(error) is NotBegunError):  # it does not count
            self.held_up = None
            await instance.checkpoints.check_lease()
            return await self._attempt(before)
        if error is not None:
            if throttle and isinstance(error, RetryLaterError):
                await throttle.hold(_pause_for(error))
            return self._note_failure(error, started, number)
        try:
            data, value = round_trip(value, self.definition.result_type)
        except Exception as fault:  # the function has had its effect, and would only return the same again
            return self._fail(fault, started, number)
        self._live = (value,)
        if self.progress is not None:
            instance.checkpoints.record(PROGRESS + self.key, None)
        return instance.flow.close(self, "done", data, started, number)

    def _note_failure(self, error: BaseException, started: float, number: int) -> Record:
        delay: float | None = None
        if isinstance(error, RetryLaterError):
            delay, number = 0 if self.throttle else _pause_for(error), number - 1  # its limit waits
        elif isinstance(error, self.definition.options.raises) and not has_timed_out(error):
            try:
                outcome = 0 if self.is_compensation else raising.packed_exception(error)
            except CodecError as fault:
                return self._fail(fault, started, number)
            return self._fail(error, started, number, outcome)
        elif isinstance(error, UsageError):
            self.instance.logged(UsageError(f"step {self.name} has failed: {error}"))
        elif not isinstance(error, CodecError):
            delay, error = self._delay_after(number, error)
        if delay is None:
            return self._fail(error, started, number)
        failure = describe_error(error).packed()
        drop_tracebacks(error)
        return self.instance.journal.write(self, "retrying", failure, started, number, round(delay * 1000))

    def _fail(self, error: BaseException, started: float, number: int, detail: int | bytes = 0) -> Record:
        self.instance.failures.keep_real(self.key, error)
        return self.instance.flow.close(
            self, "failed", describe_error(error).packed(), started, number, detail
        )

    def _delay_after(self, attempt: int, error: BaseException) -> tuple[float | None, BaseException]:
        try:
            delay = self.definition.options.retry.delay_after(attempt, error)
            return delay if delay is None else duration(delay, "the wait of a Retry"), error
        except BaseException as fault:  # from the user's `on` or `wait`
            fault.__context__ = error if fault is not error else error.__context__
            return None, fault

    async def _run_function(self, number: int) -> tuple[Any, BaseException | None]:
        instance, key = self.instance, self.key
        if self.abandoned:
            raise AbandonedError
        running = RunningStep(self, number)
        outer = running_step.set(running), current_branch.set(None)
        for observer in instance.observers:
            observer.attempt_began(instance, key, number)
        began, error = running._began, None
        self.in_user_code = True
        try:
            if instance.host.hooks.around_step:
                return await attempts.beside_hooks(self, running), None
            return await self.call_work(self.definition.options.timeout), None
        except BaseException as raised:
            error = raised
            if self._is_from_outside(raised):
                raise
            return None, raised
        finally:
            if os.getpid() != instance.host.pid:
                end_child(error)
            self.in_user_code, running._over = False, True
            for observer in instance.observers:
                observer.attempt_ended(instance, key, time.perf_counter() - began, error)
            error = None  # its traceback holds this frame
            running_step.reset(outer[0])
            current_branch.reset(outer[1])

    def call_work(self, timeout: float | None) -> Awaitable[Any]:
        """Do the work of one attempt."""
        return attempts.in_lane(self, timeout)

    def _is_from_outside(self, error: BaseException) -> bool:
        """Whether the step was stopped, as opposed to having failed."""
        if isinstance(error, Unwind) or self.instance.standing.halt == "lost":
            return isinstance(error, Unwind | GeneratorExit | asyncio.CancelledError)
        task = self.branch.task
        cancelled = self.abandoned or (self.driver is None and task is not None and task.cancelling() > 0)
        return cancelled and isinstance(error, asyncio.CancelledError)

    async def _back_off(self, record: Record) -> bool:
        """Wait for the next attempt. Returns False if a cancel arrives instead."""
        if record.detail > LONG_BACK_OFF_MS:
            # Named by the failure's time, so that attempts after `worker retry` wait anew.
            self.wait = f":back-off:{self.key}:{record.ended}"
            closed = await until_closed(self, record.detail / 1000)
            self.wait = None
            return closed.state != "interrupted"
        await rest_until(
            self, time.monotonic() + min(record.ended + record.detail - now_ms(), record.detail) / 1000
        )
        return True

    async def _give_up_interrupted(self, started: Record) -> Record:
        failure = Failure(
            "Interrupted",
            "its worker was lost or its task cancelled while it ran, so it may or may not have taken effect",
        )
        record = self.instance.flow.close(
            self, "failed", failure.packed(), started.started, started.attempts, 1
        )
        self.instance.crash.settle(self)
        await self.instance.checkpoints.commit()
        return record

    def _decode(self, data: bytes) -> Any:
        try:
            return decode(data, self.definition.result_type)
        except CodecError as error:
            self.instance.journal.pause(
                MismatchError(f"the stored outcome of step {self.key} no longer fits its type: {error}")
            )
