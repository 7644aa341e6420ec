"""What leaves an instance through its outbox: messages, replies, requests and children."""

from collections.abc import Callable
from typing import Any, TypedDict

from worker.broker.properties import check_sendable
from worker.codec import decode, pack, pack_message
from worker.model.durations import Duration
from worker.model.errors import InstanceFailedError, ReceiveTimeoutError, UnusableMessageError, UsageError
from worker.model.message import Message
from worker.model.wording import suggest
from worker.process.definition import Process, message_with
from worker.process.instance import Call, Instance
from worker.process.policy import refusal
from worker.process.waits import duration, received, wait
from worker.store import transitions
from worker.store.addresses import Address
from worker.store.records import ANSWER, RESULT, Failure, Outgoing, Record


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
    check_sendable(message)
    return message


def answer_id(address: Address, step: str) -> str:
    return f"{address}/{step.removeprefix(ANSWER)}"


def read_answer_id(correlation_id: str | None) -> tuple[Address, str] | None:
    """Return the instance and the wait that an answer is for."""
    instance_id, _, token = (correlation_id or "").partition("/")
    address = Address.match(instance_id)
    return (address, ANSWER + token) if address and len(token) == 36 and token.isascii() else None


async def _send(instance: Instance, call: Call, build: Callable[[], tuple[bytes, Outgoing]]) -> bytes:
    """Store an outbox item together with the record that keeps a resumed run from storing it again."""
    record = instance.recorded(call)
    if record is not None:
        return record.value
    instance.begin_work()
    try:
        await instance.admit(call)
        value, item = build()
        instance.record(call.key, Record.instant("done", value), item)
        await instance.commit()
    finally:
        instance.end_work()
    return value


async def publish(
    instance: Instance, call: Call, build: Callable[[], Message], kind: str = "publish"
) -> None:
    def item() -> tuple[bytes, Outgoing]:
        message = build()
        message.message_id = message.message_id or instance.idempotency_key(call.key)
        for observer in instance.host.observers:
            observer.sending(instance, message)
        summary = pack((message.message_id, message.exchange, message.routing_key))
        return summary, Outgoing(kind, message.message_id, "", pack_message(message))

    await _send(instance, call, item)


async def reply(instance: Instance, call: Call, body: object, properties: Properties) -> None:
    asked = instance.message
    if correlation_id := asked.correlation_id or asked.message_id:
        properties = {"correlation_id": correlation_id, **properties}
    await publish(
        instance, call, lambda: outgoing_message(asked.reply_to or "", body, "", properties), "reply"
    )


async def request(
    instance: Instance, call: Call, message: Callable[[], Message], timeout: Duration | None
) -> Any:
    limit = None if timeout is None else duration(timeout, "timeout")
    answer = call.part(ANSWER + instance.idempotency_key(call.key))

    def addressed() -> Message:
        asking = message()
        asking.reply_to = instance.process.policy.replies_queue.name
        asking.correlation_id = answer_id(instance.address, answer.key)
        return asking

    if instance.recorded(call) is None:
        await instance.store(call)  # first, so that a duplicate asks nobody
    await publish(instance, call, addressed)
    record = await wait(instance, answer, limit)
    if record.state == "timeout":
        raise instance.blame(
            ReceiveTimeoutError("no answer to the request came in time"), call.key, answer.key
        )
    return received(record).data


async def spawn(instance: Instance, call: Call, process: Process, payload: object) -> str:
    """Return the child's id."""

    def item() -> tuple[bytes, Outgoing]:
        message = process.message_for(payload)
        for observer in instance.host.observers:
            observer.sending(instance, message)
        try:
            child = process.policy.plan(message, key=None)
        except UnusableMessageError as error:
            raise refusal(process.name, error) from None
        child.parent = instance.id
        start = transitions.start(child, "child")
        return str(child.address).encode(), Outgoing("transition", "", str(child.address.partition), start)

    return (await _send(instance, call, item)).decode()


def begin_result(instance: Instance, child_id: str) -> Call:
    return instance.call(RESULT + child_id)


async def child_result(instance: Instance, call: Call, child_id: str, result_type: Any) -> Any:
    record = await wait(instance, call, None)
    if record.state == "completed":
        return decode(record.value, result_type)
    error = str(Failure.read(record.value)) if record.state == "failed" else None
    raise instance.blame(InstanceFailedError(child_id, record.state, error), call.key)
