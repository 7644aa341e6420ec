"""Waiting for a message: a callback, or the answer to a request. With `expect`, only for one that fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from worker.broker.dead_letters import CALLBACK
from worker.broker.interface import Queue
from worker.codec import body_reader, read_any, unpack_message
from worker.model.durations import Duration
from worker.model.errors import DefinitionError, ReceiveTimeoutError, UnusableMessageError, UsageError
from worker.model.message import Message
from worker.model.option_checks import check_name
from worker.process.calls import Call
from worker.process.instance import Instance
from worker.process.journal.identity import NOTHING, digests
from worker.process.journal.mismatches import MismatchError
from worker.process.waits import WaitCall, checked_key, duration, timeout_ms
from worker.store import transitions
from worker.store.addresses import box, box_partition
from worker.store.records import Record
from worker.store.transitions import WaitAddress

Reader = Callable[[Message], Any]

_TAKEN_BACK = 1
"""As an open entry's `attempts`: its wait had ended, so it gets a new deadline."""

_cached_reader = lru_cache(maxsize=256)(body_reader)


@dataclass(frozen=True, slots=True)
class Received:
    """The callback that came first: its name, its decoded body, and the whole message."""

    name: str
    data: Any
    message: Message


def reader_for(expect: Any) -> Reader | None:
    if expect is None:
        return None
    try:
        try:
            return _cached_reader(expect)
        except TypeError:  # it cannot be hashed
            return body_reader(expect)
    except DefinitionError as error:
        raise UsageError(f"expect: {error}") from None


class _MessageWait(WaitCall):
    """Redis closes the wait with any message. One that does not fit is rejected, and the wait goes on."""

    _read: tuple[Record, Received] | None = None

    def reader(self, name: str) -> Reader | None:
        raise NotImplementedError

    def source(self, name: str, message: Message) -> Queue:
        """Return the queue to whose dead queue a message belongs."""
        raise NotImplementedError

    def recall(self) -> Record | None:
        found = super().recall()
        return None if found and not self._was_got and self._fault_in(found) else found

    async def perform(self) -> Record:
        checkpoints = self.instance.checkpoints
        while fault := self._fault_in(record := await super().perform()):
            name, message = record.detail[0].decode(), unpack_message(record.value)
            dead = self.source(name, message).dead.name, f"for instance {self.instance.id}, {fault}"
            wait = self.wait, timeout_ms(self.timeout), self.addresses()
            self.check_may_go_on()
            if is_anew := self.entry is not None and self.entry.attempts == _TAKEN_BACK:
                self.instance.journal.write(self, "open")
            lapses = checkpoints.writer.lapses
            checkpoints.hear(
                await checkpoints.submit(transitions.reject, *wait, is_anew, *dead, message.message_id),
                lapses,
            )
        return record

    def received(self, record: Record) -> Received:
        if fault := self._fault_in(record):
            self._take_back(fault)
        return self._decode(record)

    @property
    def _was_got(self) -> bool:
        """Format 1 has no entry to say so."""
        if self.entry is None:
            return not self.instance.first_checkpoint.salts
        return self.entry.position is not None

    def _fault_in(self, record: Record) -> str | None:
        if record.state != "received" or self.reader(record.detail[0].decode()) is None:
            return None
        try:
            self._decode(record)
        except UnusableMessageError as error:
            return str(error)
        return None

    def _decode(self, record: Record) -> Received:
        if self._read is None or self._read[0] is not record:
            name, message = record.detail[0].decode(), unpack_message(record.value)
            self._read = record, Received(name, (self.reader(name) or read_any)(message), message)
        return self._read[1]

    def _take_back(self, fault: str) -> None:
        """Earlier code has got this message. If it made no call after that, the next run rejects it."""
        instance = self.instance
        if instance.journal.order.head is not None or instance.patches.has_passed():
            instance.journal.pause(
                MismatchError(
                    f"the message that {self.key.lstrip(':')} has got no longer fits its type: {fault}. Let "
                    "the type take it, or cancel the instance and use `worker rerun`"
                )
            )
        instance.checkpoints.take_changed()
        self.position = None
        instance.journal.write(self, "open", attempts=_TAKEN_BACK)
        instance.standing.unwind("released")


class ReceiveCall(_MessageWait):
    def __init__(
        self,
        instance: Instance,
        names: Sequence[str],
        correlation_id: object,
        timeout: Duration | None,
        expect: Any,
    ) -> None:
        if isinstance(names, str) or not names:
            raise UsageError('give a list of callback names, such as ["approved", "rejected"]')
        for name in names:
            try:
                check_name(name, "the callback name")
            except DefinitionError as error:
                raise UsageError(str(error)) from None
        self._names = list(dict.fromkeys(names))
        self._reader = reader_for(expect)
        self._correlation = None if correlation_id is None else checked_key(correlation_id, "correlation_id")
        limit = None if timeout is None else duration(timeout, "timeout")
        identity = NOTHING if self._correlation is None else digests([self._correlation])
        super().__init__(instance, f":receive:{'|'.join(sorted(self._names))}", limit, identity)

    def addresses(self) -> Sequence[WaitAddress]:
        policy = self.instance.process.policy
        correlation = self._correlation or self.instance.id
        home = box_partition(policy.name, policy.partitions, correlation)
        return [(str(home.number), box(correlation, name), name) for name in self._names]

    def reader(self, name: str) -> Reader | None:
        declared = (each.expect for each in self.instance.process.policy.callbacks if each.name == name)
        return self._reader or reader_for(next((each for each in declared if each is not None), None))

    def source(self, name: str, message: Message) -> Queue:
        policy = self.instance.process.policy
        declared = [
            each for each in policy.callbacks if each.name == name and CALLBACK not in message.headers
        ]
        return policy.callback_queue(declared[0]) if declared else policy.intake_queue

    async def run(self) -> Received:
        record = await self.instance.flow.outcome(self)
        if record.state == "timeout":
            error = ReceiveTimeoutError(f"no callback {' or '.join(self._names)} came in time")
            raise self.instance.failures.add(error, self)
        return self.received(record)


class AnswerCall(_MessageWait):
    def __init__(self, request: Call, wait: str, timeout: float | None, reader: Reader | None) -> None:
        super().__init__(request.instance, wait, timeout)
        self.wait, self._reader, self._request = wait, reader, request

    @property
    def fails_with(self) -> tuple[Call, ...]:
        return self._request, self

    def reader(self, name: str) -> Reader | None:
        return self._reader

    def source(self, name: str, message: Message) -> Queue:
        return self.instance.process.policy.replies_queue
