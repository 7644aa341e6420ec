"""Publishing with publisher confirms. Success is an ack with no return before it."""

import asyncio
from dataclasses import dataclass
from typing import Any

from pika.spec import Basic

from worker.broker.connection import Channel, Connection, RefusedError
from worker.broker.interface import NoQueueError, UnroutableError
from worker.broker.properties import to_properties, wire
from worker.model.errors import UnavailableError
from worker.model.message import Message


@dataclass(slots=True)
class _Unconfirmed:
    message: Message
    answer: asyncio.Future[None]
    returned: bool = False


class _ConfirmingChannel:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._unconfirmed: dict[int, _Unconfirmed] = {}
        self._count = 0
        self.refused = False
        """A channel keeps its own view of each queue, which may be why, so later publishes get a new one."""

    async def start(self) -> None:
        self.channel.raw.add_on_return_callback(self._on_return)
        self.channel.closed.add_done_callback(self._on_close)
        await self.channel.call(self.channel.raw.confirm_delivery, self._on_confirm)

    async def publish(self, message: Message, mandatory: bool) -> None:
        if not self.channel.is_open:
            raise UnavailableError("the channel to RabbitMQ has closed")
        self.channel.raw.basic_publish(
            message.exchange, wire(message.routing_key), message.body, to_properties(message), mandatory
        )
        self._count += 1
        answer = asyncio.get_running_loop().create_future()
        self._unconfirmed[self._count] = _Unconfirmed(message, answer)
        await answer

    def _on_return(self, _: object, method: Any, properties: Any, body: bytes) -> None:
        # A return has no sequence number. Marking every publish that it could be errs towards a repeat.
        key = method.routing_key if isinstance(method.routing_key, bytes) else wire(method.routing_key)
        for sent in self._unconfirmed.values():
            sent.returned |= wire(sent.message.routing_key) == key and sent.message.body == body

    def _on_confirm(self, frame: Any) -> None:
        tag = frame.method.delivery_tag
        numbers = (
            [number for number in self._unconfirmed if number <= tag] if frame.method.multiple else [tag]
        )
        for number in numbers:
            sent = self._unconfirmed.pop(number, None)
            if sent is None or sent.answer.done():
                continue
            where = f"routing key {sent.message.routing_key!r} on exchange {sent.message.exchange!r}"
            if isinstance(frame.method, Basic.Nack):
                self.refused = True
                sent.answer.set_exception(
                    UnroutableError(f"the queue for {where} refused it, and may be full")
                )
            elif sent.returned:
                sent.answer.set_exception(NoQueueError(f"no queue is bound to {where}"))
            else:
                sent.answer.set_result(None)
        if self.refused and not self._unconfirmed:
            self.channel.begin_close()

    def _on_close(self, closed: asyncio.Future[Any]) -> None:
        reason = closed.result()
        kind = UnroutableError if isinstance(reason, RefusedError) else UnavailableError
        for sent in self._unconfirmed.values():
            if not sent.answer.done():
                sent.answer.set_exception(kind(str(reason)))
        self._unconfirmed.clear()


class Publisher:
    """Has a channel for each exchange, since publishing to a missing exchange closes the channel."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._channels: dict[str, _ConfirmingChannel] = {}
        self._opening = asyncio.Lock()

    async def publish(self, message: Message, mandatory: bool) -> None:
        # The lock is fair, so publishes leave in the order of their calls.
        async with self._opening:
            confirming = self._channels.get(message.exchange)
            if confirming is None or confirming.refused or not confirming.channel.is_open:
                confirming = _ConfirmingChannel(await self._connection.channel())
                await confirming.start()
                self._channels[message.exchange] = confirming
        await confirming.publish(message, mandatory)
