"""Deliveries and their acknowledgements."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from worker.broker.connection import Channel
from worker.broker.interface import Delivery
from worker.broker.properties import to_message
from worker.model.errors import WorkerError
from worker.model.message import Message


class RabbitDelivery:
    """Holds its consumer, and so its channel: a tag means nothing, or another message, on any other."""

    __slots__ = ("_consumer", "_tag", "defect", "message")

    def __init__(self, consumer: "RabbitConsumer", tag: int, message: Message, defect: str | None) -> None:
        self.message = message
        self.defect = defect
        self._consumer = consumer
        self._tag = tag

    @property
    def alive(self) -> bool:
        return self._consumer.channel.is_open

    def confirm(self) -> None:
        self._consumer.acknowledge(self._tag)

    async def confirm_surely(self) -> bool:
        self.confirm()
        return await self._consumer.barrier()

    def give_back(self) -> None:
        self._consumer.requeue(self._tag)


class RabbitConsumer:
    def __init__(self, channel: Channel, prefetch: int, receive: Callable[[Delivery], None]) -> None:
        self.channel = channel
        self._prefetch = prefetch
        self._receive = receive
        self._loop = asyncio.get_running_loop()
        self._cancelled: asyncio.Future[Any] = self._loop.create_future()
        self._queue = ""
        self._outstanding: dict[int, None] = {}  # in the order of delivery
        self._to_acknowledge: list[int] = []
        self._barrier: asyncio.Task[bool] | None = None
        self._defect: str | None = None

    async def start(self, queue: str) -> None:
        raw, self._queue = self.channel.raw, queue
        raw.add_on_cancel_callback(self._on_cancel)
        # pika rejects a message whose headers nest too deeply, which destroys it. There is no public hook.
        self._pika_deliver, raw._on_deliver = raw._on_deliver, self._rescue
        receivers, number = raw.connection.receivers, raw.channel_number
        receivers[number] = self._take
        raw.add_on_close_callback(lambda *_: receivers.pop(number, None))  # its number is used again
        await self.channel.call(raw.basic_qos, prefetch_count=self._prefetch)
        await self.widen()

    async def widen(self) -> None:
        # A prefetch is fixed for each consumer. Several on one channel still get the messages in order.
        await self.channel.call(self.channel.raw.basic_consume, self._queue, self._deliver)

    async def ended(self) -> None:
        await asyncio.wait([self._cancelled, self.channel.closed], return_when=asyncio.FIRST_COMPLETED)

    async def cancel(self) -> None:
        for tag in self.channel.raw.consumer_tags:
            with suppress(WorkerError):
                await self.channel.call(self.channel.raw.basic_cancel, tag)

    async def close(self) -> None:
        self._flush()
        # pika would cancel first. A quorum queue then takes back the deliveries that were on their way
        # before those that had arrived, which swaps their order. It also has no public way to skip that.
        self.channel.raw._consumers.clear()
        self.channel.begin_close()
        await asyncio.wait([self.channel.closed], timeout=2)

    def acknowledge(self, tag: int) -> None:
        if tag in self._outstanding:
            del self._outstanding[tag]
            if not self._to_acknowledge:
                self._loop.call_soon(self._flush)
            self._to_acknowledge.append(tag)

    def requeue(self, tag: int) -> None:
        if tag in self._outstanding and self.channel.is_open:
            del self._outstanding[tag]
            self.channel.raw.basic_reject(tag, requeue=True)

    async def barrier(self) -> bool:
        """Return whether RabbitMQ has read the acknowledgements so far. Callers share one round trip."""
        if self._barrier is None:
            self._barrier = asyncio.create_task(self._round_trip())
        return await asyncio.shield(self._barrier)

    async def _round_trip(self) -> bool:
        # RabbitMQ never answers an ack, but handles a channel's methods in order.
        self._barrier = None
        self._flush()
        try:
            await self.channel.call(self.channel.raw.basic_qos, prefetch_count=self._prefetch)
        except WorkerError:
            return False
        return True

    def _flush(self) -> None:
        tags, self._to_acknowledge = self._to_acknowledge, []
        if not tags or not self.channel.is_open:
            return
        # One multiple-ack is safe only below the oldest delivery that is still held.
        oldest_held = next(iter(self._outstanding), float("inf"))
        below = [tag for tag in tags if tag < oldest_held]
        if below:
            self.channel.raw.basic_ack(max(below), multiple=True)
        for tag in tags:
            if tag > oldest_held:
                self.channel.raw.basic_ack(tag)

    def _on_cancel(self, _: object) -> None:
        if not self._cancelled.done():
            self._cancelled.set_result(None)

    def _rescue(self, method_frame: Any, header_frame: Any, body: bytes) -> None:
        error, header_frame.decode_error = header_frame.decode_error, None
        self._defect = (
            None if error is None else "its headers nest more than 32 deep, so its properties are lost"
        )
        self._pika_deliver(method_frame, header_frame, body)

    def _deliver(self, _: object, method: Any, properties: Any, body: bytes) -> None:
        self._take(method.delivery_tag, to_message(method, properties, body), self._defect)

    def _take(self, tag: int, message: Message, defect: str | None = None) -> None:
        if self.channel.is_open:
            self._outstanding[tag] = None
            self._receive(RabbitDelivery(self, tag, message, defect))
