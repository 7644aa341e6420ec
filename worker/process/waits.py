"""What all waits share, and the plainest of them: a timer."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

from worker.model.durations import Delay, Duration, seconds, since_1970_ms
from worker.model.errors import SealedError, UsageError
from worker.model.key_rules import key_text
from worker.process.calls import Call
from worker.process.journal import mismatches
from worker.process.journal.identity import NOTHING, Digests, digests
from worker.process.standing import Unwind
from worker.store import transitions
from worker.store.records import WAIT_CALL, Record
from worker.store.transitions import WaitAddress

if TYPE_CHECKING:
    from worker.process.instance import Instance

MAX_WAIT = 1000 * 365 * 86400


def duration(value: Duration, what: str) -> float:
    try:
        return min(seconds(value), MAX_WAIT)
    except ValueError as error:
        raise UsageError(f"{what}: {error}") from None


def timeout_ms(timeout: float | None) -> int:
    return -1 if timeout is None else round(timeout * 1000)


def moment_ms(moment: datetime, what: str) -> int:
    try:
        return since_1970_ms(moment)
    except ValueError as error:
        raise UsageError(f"{what}: {error}") from None


def delay_fields(delay: Delay | None) -> tuple[str, ...]:
    """Return what an instance stores to begin later."""
    if isinstance(delay, datetime):
        return "due", str(moment_ms(delay, "delay"))
    return () if delay is None else ("due", f"+{timeout_ms(duration(delay, 'delay'))}")


def checked_key(value: object, what: str) -> str:
    try:
        return key_text(value)
    except ValueError as error:
        raise UsageError(f"{what}: {error}") from None


class WaitCall(Call):
    """Redis records how the wait closed. The call's entry says only when the process got that."""

    has_effect = False
    wait: str
    until: int | None = None
    """A time in ms, in place of the timeout."""

    def __init__(
        self, instance: "Instance", name: str, timeout: float | None = None, identity: Digests = NOTHING
    ) -> None:
        super().__init__(instance, name, "", identity)
        self.wait, self.field = self.key, WAIT_CALL + self.key
        self.timeout = timeout

    def addresses(self) -> Sequence[WaitAddress]:
        return ()

    def recall(self) -> Record | None:
        return super().recall() or self.instance.journal.records.get(self.wait)

    def entry_for(self, outcome: Record) -> Record:
        if outcome.state in ("interrupted", "duplicate"):
            return Record.instant(outcome.state, outcome.value)
        return Record.instant("closed")

    async def perform(self) -> Record:
        await self.note_mark()
        self.check_may_go_on()
        if self.is_above_crash:
            self.instance.journal.check_cancel_is_due(self)
        if self.entry is None or self.entry.state != "open":
            self.position = None
            self.instance.journal.write(self, "open")
        return await until_closed(self, self.timeout, self.until)

    def drop(self) -> None:
        # One that an earlier run got is the process's for good.
        if self.position is None:
            drop_wait(self)

    def withdraw(self) -> None:
        if not self.instance.flow.is_rehearsal:
            self.instance.checkpoints.record(self.field, None)
            self.drop()


async def until_closed(call: Call, timeout: float | None, until: int | None = None) -> Record:
    """Open a call's wait, or look at it again, and return its record once it has closed."""
    instance, checkpoints = call.instance, call.instance.checkpoints
    await instance.first_checkpoint.store(instance, call)
    addresses = call.addresses() if isinstance(call, WaitCall) else ()
    while True:
        call.check_may_go_on()
        call.bell = instance.lane.bell()  # first, as news can overtake the answer
        lapses = checkpoints.writer.lapses
        answer, record, left = await checkpoints.submit(
            transitions.poll,
            call.wait,
            (until,) if until else timeout_ms(timeout),
            addresses,
            call.is_cancellable and not instance.journal.holds_back_cancel(call),
        )
        checkpoints.hear(answer, lapses)
        if record:
            try:
                return Record.read(record).opened(instance.host.cipher)
            except SealedError as error:
                instance.journal.pause(mismatches.sealed(error))
        call.check_may_go_on()
        instance.journal.check_cancel_is_due(call)
        await instance.flow.rest(call, None if left < 0 else left / 1000)


async def rest_until(call: Call, until: float) -> None:
    """Wait in memory, by the monotonic clock, unless the run has to leave."""
    while (left := until - time.monotonic()) > 0:
        call.bell = call.instance.lane.bell()
        call.check_may_go_on()
        await call.bell.wait(left)


def drop_wait(call: Call) -> None:
    checkpoints = call.instance.checkpoints
    if checkpoints.token is not None:
        with suppress(Unwind):
            written = checkpoints.submit(transitions.abandon, call.wait)
            if isinstance(written, asyncio.Future):  # the run's next write meets the same fate
                written.add_done_callback(asyncio.Future.exception)


class SleepCall(WaitCall):
    def __init__(self, instance: "Instance", length: Delay) -> None:
        if isinstance(length, datetime):
            self.until = moment_ms(length, "ctx.sleep")
            super().__init__(instance, ":sleep", None, digests([length]))
            return
        timeout = duration(length, "ctx.sleep")
        super().__init__(instance, ":sleep", timeout, digests([round(timeout * 1000)]))

    async def run(self) -> None:
        await self.instance.flow.outcome(self)
