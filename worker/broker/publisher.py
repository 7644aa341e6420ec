"""Publishing with publisher confirms. Success is an ack with no return before it."""

import asyncio
from collections import deque
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from pika.spec import Basic

from worker.broker.connection import Channel, Connection, RefusedError
from worker.broker.frames import write_message
from worker.broker.interface import DIRECT_REPLY_TO, NoQueueError, UnroutableError
from worker.broker.properties import FRAME_OVERHEAD, properties_size, to_properties, wire
from worker.model.errors import UnavailableError
from worker.model.message import Message

_SURELY_FITS = 16 * 1024
_MAX_APART, _MAX_SUSPECTS = 16, 1000


class _ClosedError(UnroutableError):
    """RabbitMQ has closed the channel over a message, and does not say which."""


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
        raw = self.channel.raw
        if frames := write_message(message, raw.channel_number, mandatory):
            raw.connection._output_marshaled_frames([frames])
        else:
            key, properties = wire(message.routing_key), to_properties(message)
            raw.basic_publish(message.exchange, key, message.body, properties, mandatory)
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
        numbers = list(takewhile(tag.__ge__, self._unconfirmed)) if frame.method.multiple else [tag]
        for number in numbers:
            sent = self._unconfirmed.pop(number, None)
            if sent is None or sent.answer.done():
                continue
            if isinstance(frame.method, Basic.Nack):
                self.refused = True
                sent.answer.set_exception(
                    UnroutableError(f"the queue for {_route_of(sent.message)} refused it, and may be full")
                )
            elif sent.returned:
                sent.answer.set_exception(NoQueueError(f"no queue is bound to {_route_of(sent.message)}"))
            else:
                sent.answer.set_result(None)
        if self.refused and not self._unconfirmed:
            self.channel.begin_close()

    def _on_close(self, closed: asyncio.Future[Any]) -> None:
        reason = closed.result()
        kind = _ClosedError if isinstance(reason, RefusedError) else UnavailableError
        for sent in self._unconfirmed.values():
            if not sent.answer.done():
                sent.answer.set_exception(kind(str(reason)))
        self._unconfirmed.clear()


class Publisher:
    """Keeps a message that RabbitMQ answers by closing the channel from failing or repeating others.

    Each exchange has a channel, as a missing one closes that. A message that may close it all the same goes
    on a channel of its own.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._channels: dict[str, _ConfirmingChannel] = {}
        self._opening = asyncio.Lock()
        self._apart = asyncio.Semaphore(_MAX_APART)
        self._largest_taken = _SURELY_FITS
        """AMQP has no way to ask for RabbitMQ's `max_message_size`."""
        self._suspects: deque[object] = deque(maxlen=_MAX_SUSPECTS)
        """The ids and routes of messages that have closed a channel."""

    async def publish(self, message: Message, mandatory: bool) -> None:
        self._check_frame(message)
        if not self._is_risky(message):
            try:
                return await self._publish_with_others(message, mandatory)
            except _ClosedError:
                self._largest_taken = _SURELY_FITS
        await self._publish_apart(message, mandatory)

    async def publish_in_order(self, message: Message) -> None:
        """Such publishes leave in the order of their calls, and fail together."""
        self._check_frame(message)
        await self._publish_with_others(message, True)

    def _check_frame(self, message: Message) -> None:
        """Properties travel in one frame, and one that is too large closes the whole connection."""
        room = self._connection.frame_max - FRAME_OVERHEAD
        if message.headers and (size := properties_size(message)) > room:
            raise UnroutableError(
                f"its headers take {size:,} bytes, past the {room:,} that RabbitMQ's frame_max allows: "
                "raise frame_max, or move data to the body"
            )

    def _is_risky(self, message: Message) -> bool:
        return (
            len(message.body) > self._largest_taken
            or "CC" in message.headers
            or "BCC" in message.headers
            or message.reply_to == DIRECT_REPLY_TO
            or len(message.expiration or "") > 11  # RabbitMQ's limit is ten years
            or (bool(self._suspects) and any(mark in self._suspects for mark in _marks(message)))
        )

    async def _publish_with_others(self, message: Message, mandatory: bool) -> None:
        async with self._opening:  # the lock is fair
            confirming = self._channels.get(message.exchange)
            if confirming is None or confirming.refused or not confirming.channel.is_open:
                confirming = _ConfirmingChannel(await self._connection.channel())
                await confirming.start()
                self._channels[message.exchange] = confirming
        await confirming.publish(message, mandatory)

    async def _publish_apart(self, message: Message, mandatory: bool) -> None:
        async with self._apart, self._connection.spare_channel() as channel:
            confirming = _ConfirmingChannel(channel)
            await confirming.start()
            try:
                await confirming.publish(message, mandatory)
            except _ClosedError:
                self._suspects += [mark for mark in _marks(message) if mark not in self._suspects]
                raise
        self._largest_taken = max(self._largest_taken, len(message.body))
        for mark in _marks(message):
            if mark in self._suspects:
                self._suspects.remove(mark)


def _route_of(message: Message) -> str:
    return f"routing key {message.routing_key!r} on exchange {message.exchange!r}"


def _marks(message: Message) -> list[object]:
    """A refusal may be for the message itself, or for its routing key, under a topic permission."""
    route = message.exchange, message.routing_key
    return [route, message.message_id] if message.message_id else [route]
