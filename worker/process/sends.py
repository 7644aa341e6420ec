"""What leaves an instance through its outbox: messages, replies, requests and children."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypedDict

from worker.broker.properties import check_sendable
from worker.codec import decode, in_declared_charset, pack, pack_message
from worker.model.durations import Delay, Duration
from worker.model.errors import (
    CodecError,
    InstanceFailedError,
    ReceiveTimeoutError,
    UnusableMessageError,
    UsageError,
)
from worker.model.message import Message
from worker.model.wording import suggest
from worker.process.calls import Call
from worker.process.definition import Process, message_with
from worker.process.instance import Instance
from worker.process.journal.identity import digests
from worker.process.journal.journal import destination
from worker.process.journal.mismatches import MismatchError
from worker.process.policy import refusal
from worker.process.receiving import AnswerCall, Reader
from worker.process.waits import WaitCall, delay_fields, duration
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.records import ANSWER, FIRST, RESULT, Failure, Outgoing, Record


class Properties(TypedDict, total=False):
    """The AMQP properties that an outgoing message can be given."""

    headers: dict[str, Any]
    content_type: str
    content_encoding: str
    correlation_id: str
    reply_to: str
    message_id: str
    priority: int
    type: str
    app_id: str
    timestamp: int
    expiration: Duration


def outgoing_message(routing_key: str, body: object, exchange: str, properties: Properties) -> Message:
    message = message_with(body)
    message.exchange, message.routing_key, message.delivery_mode = exchange, routing_key, 2
    for name, value in properties.items():
        if name not in Properties.__annotations__:
            raise UsageError(
                f"{name} is not a property to publish with{suggest(name, Properties.__annotations__)}"
            )
        if value is not None:
            setattr(message, name, value)
    message.headers = dict(message.headers)
    if (expiration := properties.get("expiration")) is not None:
        message.expiration = str(round(duration(expiration, "expiration") * 1000))
    check_sendable(message, has_properties=bool(properties))
    if properties and not isinstance(body, bytes | bytearray | memoryview):
        message.body = in_declared_charset(message.body, message.content_type, message.content_encoding)
    return message


def answer_id(address: Address, step: str) -> str:
    return f"{address}/{step.removeprefix(ANSWER)}"


def read_answer_id(correlation_id: str | None) -> tuple[Address, str] | None:
    """Return the instance and the wait that an answer is for."""
    instance_id, _, token = (correlation_id or "").partition("/")
    address = Address.match(instance_id)
    return (address, ANSWER + token) if address and len(token) == 36 and token.isascii() else None


class _SendCall(Call):
    """Stores an outbox item together with the entry that keeps a resumed run from storing it again."""

    is_send = True
    value = b""

    def build(self) -> None:
        """Check what is to be sent, and get it ready."""
        raise NotImplementedError

    def item(self) -> Outgoing:
        """Return the outbox item, and set `value`."""
        raise NotImplementedError

    async def send(self) -> bytes:
        if self.recall() is None:
            self.instance.flow.unawaited.pop(self, None)  # also if it cannot be sent
            self.build()
        record: Record = await self.instance.flow.outcome(self)
        return record.value

    async def perform(self) -> Record:
        instance = self.instance
        for check in instance.host.hooks.before_step:
            check()
        await self.note_mark()
        await self.confirm_lease()
        if self.meets_cancel:
            return await self.interrupt()
        instance.flow.take_position(self)
        if instance.checkpoints.token is None or instance.journal.in_doubt:
            instance.held_sends.append(self._add_to_checkpoint)
        else:
            self._add_to_checkpoint()
            await instance.checkpoints.commit()
        return Record.instant("done", self.value)

    def _add_to_checkpoint(self) -> None:
        item = self.item()
        self.instance.journal.write(self, "done", self.value, outgoing=item)


class PublishCall(_SendCall):
    kind = "publish"

    def __init__(
        self,
        instance: Instance,
        routing_key: str,
        body: object,
        exchange: str,
        properties: Properties,
        name: str = ":publish",
    ) -> None:
        what = destination(exchange, routing_key) if self.kind == "publish" else ""
        super().__init__(
            instance,
            name,
            what,
            digests([body, properties] if properties and self.kind == "publish" else [body]),
        )
        self._build: Callable[[], Message] = partial(
            outgoing_message, routing_key, body, exchange, properties
        )

    def build(self) -> None:
        self._message = self._build()

    def item(self) -> Outgoing:
        instance, message = self.instance, self._message
        # One that was held until the first checkpoint has had to wait for the duplicate key.
        self.salt = self.salt or instance.first_checkpoint.salt
        message.message_id = message.message_id or self.idempotency_key
        for observer in instance.observers:
            observer.sending(instance, message)
        self.value = pack((message.message_id, message.exchange, message.routing_key))
        return Outgoing(self.kind, message.message_id, "", instance.host.cipher.seal(pack_message(message)))

    async def publish(self) -> None:
        await self.send()


class ReplyCall(PublishCall):
    kind = "reply"

    def __init__(self, instance: Instance, body: object, properties: Properties) -> None:
        asked = instance.message
        if correlation_id := asked.correlation_id or asked.message_id:
            properties = {"correlation_id": correlation_id, **properties}
        super().__init__(instance, asked.reply_to or "", body, "", properties, ":reply")


class RequestCall(PublishCall):
    def __init__(
        self, instance: Instance, routing_key: str, body: object, exchange: str, properties: Properties
    ) -> None:
        super().__init__(instance, routing_key, body, exchange, properties, ":request")
        copied = self.entry.detail if self.entry else None  # a rerun has its original's answer
        self._answer = copied.decode() if copied else ANSWER + self.idempotency_key

    def item(self) -> Outgoing:
        self._message.reply_to = self.instance.process.policy.replies_queue.name
        self._message.correlation_id = answer_id(self.instance.address, self._answer)
        return super().item()

    async def perform(self) -> Record:
        await self.instance.first_checkpoint.store(
            self.instance, self
        )  # first, so that a duplicate asks nobody
        return await super().perform()

    async def run(self, timeout: float | None, reader: Reader | None) -> Any:
        await self.send()
        answer = AnswerCall(self, self._answer, timeout, reader)
        record = await self.instance.flow.outcome(answer)
        if record.state == "timeout":
            error = ReceiveTimeoutError("no answer to the request came in time")
            raise self.instance.failures.add(error, answer)
        return answer.received(record).data


class SpawnCall(_SendCall):
    """Its value is the child's id."""

    def __init__(self, instance: Instance, process: Process, payload: object, delay: Delay | None) -> None:
        super().__init__(instance, f":spawn:{process.name}", "", digests([payload]))
        self._process, self._payload, self._delay = process, payload, delay

    def build(self) -> None:
        message = self._process.message_for(self._payload)
        for observer in self.instance.observers:
            observer.sending(self.instance, message)
        try:
            self._child = self._process.policy.plan(message, None, self.instance.host.cipher)
        except UnusableMessageError as error:
            raise refusal(self._process.name, error) from None
        self._child.more += delay_fields(self._delay)
        self.value = str(self._child.address).encode()

    def item(self) -> Outgoing:
        child = self._child
        child.parent = self.instance.id
        return Outgoing("transition", "", str(child.address.partition), transitions.start(child, "child"))


class ResultCall(WaitCall):
    """A wait for a child. Later news can replace a failure, so the entry keeps what the process got."""

    def __init__(self, instance: Instance, child_id: str) -> None:
        super().__init__(instance, RESULT + child_id)
        self.wait = RESULT + child_id
        self._child_id = child_id

    def recall(self) -> Record | None:
        if self.entry is not None:
            found = super().recall()
            return None if found and found.state == "interrupted" and found is not self.entry else found
        # In format 1, the wait's first record is what the process got. It got a cancel only once.
        records = self.instance.journal.records
        for field in (self.wait + FIRST, self.wait):
            if field in records and not (records[field].state == "interrupted" and self.branch.told):
                return records[field]
        return None

    def entry_for(self, outcome: Record) -> Record:
        if outcome.state not in ("failed", "interrupted"):
            return super().entry_for(outcome)
        self.instance.journal.contested = True
        return Record.instant(outcome.state, outcome.value)

    async def run(self, result_type: Any) -> Any:
        record = await self.instance.flow.outcome(self)
        if record.state == "completed":
            try:
                return decode(record.value, result_type)
            except CodecError as error:
                self.instance.journal.pause(
                    MismatchError(f"the result of child {self._child_id} does not fit its type: {error}")
                )
        failure = str(Failure.read(record.value)) if record.value else None
        status = "failed" if record.state == "purged" else record.state
        if record.state == "purged":
            why = "it has since been purged, or has expired, been rerun or been compensated"
            failure = f"{failure or 'its error is no longer known'} ({why})"
        raise self.instance.failures.add(InstanceFailedError(self._child_id, status, failure), self)
