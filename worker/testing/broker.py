"""The `Broker` that stands in for RabbitMQ: one worker's connection to the kit's queues."""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NoReturn

from worker.broker.interface import Consumer, Delivery, Depth, Kind, Queue
from worker.broker.properties import MAX_HEADER_BYTES
from worker.model.message import Message
from worker.testing.gate import Gate
from worker.testing.queues import Queues, copy_of


async def _never() -> NoReturn:
    """A crashed worker hears no answer, and not an error that it could act on."""
    await asyncio.Event().wait()
    raise AssertionError


class _Delivery:
    defect: str | None = None

    def __init__(self, consumer: "_Consumer", message: Message) -> None:
        self.message = copy_of(message)
        self._consumer = consumer

    @property
    def alive(self) -> bool:
        return self._consumer.alive

    def confirm(self) -> None:
        self._consumer.confirm(self)

    async def confirm_surely(self) -> bool:
        self.confirm()
        if not self._consumer.gate.open:
            await _never()
        return self.alive

    def give_back(self) -> None:
        self._consumer.requeue(self)


class _Consumer:
    def __init__(
        self, broker: "MemoryBroker", queue: str, prefetch: int, receive: Callable[[Delivery], None]
    ) -> None:
        self.gate = broker.gate
        self.unconfirmed: dict[_Delivery, Message] = {}
        self._broker = broker
        self._queue = queue
        self._prefetch = self._first_prefetch = prefetch
        self._receive = receive
        self._cancelled = False
        self._closed = asyncio.Event()
        self._wake = partial(asyncio.get_running_loop().call_soon_threadsafe, self._deliver)
        broker.queues.listen(queue, self._wake)
        self._wake()

    @property
    def alive(self) -> bool:
        return self.gate.open and not self._closed.is_set()

    def confirm(self, delivery: _Delivery) -> None:
        what = f"the confirm of a message from queue {self._queue}"
        if self.alive and delivery in self.unconfirmed and self._broker.passes(self._queue, f"before {what}"):
            del self.unconfirmed[delivery]
            self._broker.passes(self._queue, f"after {what}")
            self._wake()

    def requeue(self, delivery: _Delivery) -> None:
        if self.alive and delivery in self.unconfirmed:
            self._broker.queues.give_back(self._queue, [self.unconfirmed.pop(delivery)])
            self._wake()

    async def ended(self) -> None:
        await self._closed.wait()

    async def widen(self) -> None:
        self._prefetch, self._cancelled = self._prefetch + self._first_prefetch, False
        self._broker.queues.listen(self._queue, self._wake)
        self._wake()

    async def cancel(self) -> None:
        if not self._cancelled:
            self._cancelled = True
            self._broker.queues.listen(self._queue, None)

    async def close(self) -> None:
        await self.cancel()
        self._closed.set()
        self._broker.queues.give_back(self._queue, list(self.unconfirmed.values()))
        self.unconfirmed.clear()

    def _deliver(self) -> None:
        while self.alive and not self._cancelled and len(self.unconfirmed) < self._prefetch:
            message = self._broker.queues.take(self._queue)
            if message is None:
                return
            delivery = _Delivery(self, message)
            self.unconfirmed[delivery] = message
            self._receive(delivery)


class MemoryBroker:
    """Accepts every publish, since the queues of other services are not here to be found."""

    can_publish = True
    header_room = MAX_HEADER_BYTES

    def __init__(
        self, queues: Queues, gate: Gate, resume_queues: Collection[str], on_connect: Callable[[], None]
    ) -> None:
        self.queues = queues
        self.gate = gate
        self.connected_since: float | None = None
        self._resume_queues = resume_queues
        self._on_connect = on_connect
        self._consumers: list[_Consumer] = []

    @property
    def unconfirmed(self) -> int:
        return sum(len(consumer.unconfirmed) for consumer in self._consumers)

    def passes(self, queue: str, words: str) -> bool:
        # A resume message only prompts a claim, and the claim has boundaries of its own.
        return self.gate.open if queue in self._resume_queues else self.gate.passes(words)

    async def connect(self) -> None:
        self.connected_since = time.monotonic()
        self._on_connect()

    async def declare(self, queue: Queue) -> None:
        self.queues.declare(queue)

    async def depth(self, name: str) -> Depth | None:
        # Whoever is asked about and was never declared is a requester, who is always still there.
        return Depth(*(self.queues.depth(name) or (0, 0)))

    async def kind(self, name: str) -> Kind | None:
        return "classic"

    async def check_access(self, consumed: Sequence[Queue], filled: Sequence[Queue]) -> None:
        """There are no permissions here."""

    async def consume(self, queue: Queue, prefetch: int, receive: Callable[[Delivery], None]) -> Consumer:
        self.queues.declare(queue)
        self._consumers.append(_Consumer(self, queue.name, prefetch, receive))
        return self._consumers[-1]

    async def publish(self, message: Message, *, mandatory: bool = True) -> None:
        key = message.routing_key
        what = f"the publish to {key}" + (f" on exchange {message.exchange}" if message.exchange else "")
        if not self.passes(key, f"before {what}"):
            await _never()
        if key not in self._resume_queues:
            self.queues.published.append(copy_of(message))
        self.queues.route(message)
        if not self.passes(key, f"after {what}"):
            await _never()

    async def hold_presence(self, name: str) -> None:
        """There is no fast takeover here: the kit ends a crashed worker's lease itself."""

    async def is_present(self, name: str) -> bool:
        return True

    async def close(self) -> None:
        self.connected_since = None
        for consumer in self._consumers:
            await consumer.close()
