"""The `Broker` that talks to RabbitMQ."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from typing import Any

from worker.broker.connection import INTERNAL_ERROR, NOT_FOUND, Connection, RefusedError
from worker.broker.consumer import RabbitConsumer
from worker.broker.interface import DIRECT_REPLY_TO, Consumer, Delivery, Depth, Queue
from worker.broker.publisher import Publisher
from worker.model.errors import UnavailableError
from worker.model.message import Message
from worker.model.settings import Binding, Settings

_LOCKED, _DIFFERENT = 405, 406
# RabbitMQ 4 drops a message after 20 deliveries by default, and each crash of a worker is one for
# every message it had prefetched. A limit also keeps a returned message at the head of the queue.
_DELIVERY_LIMIT = 1_000_000


class RabbitBroker:
    """Has two connections. During an alarm RabbitMQ stops reading from one that publishes, and
    acknowledgements must still get through."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.consuming = Connection(settings, f"{name} consuming")
        self._publishing = Connection(settings, f"{name} publishing")
        self._publisher = Publisher(self._publishing)
        self._probing = Connection(settings, f"{name} probing")
        self._probe_turn = asyncio.Lock()
        self._declare_turn = asyncio.Lock()
        self._lock_queue = f"{settings.namespace}.declaring"

    @property
    def connected_since(self) -> float | None:
        return self.consuming.since

    @property
    def can_publish(self) -> bool:
        return self._publishing.since is not None and not self._publishing.blocked

    async def connect(self) -> None:
        await self.consuming.open()
        await self._publishing.open()

    async def declare(self, queue: Queue) -> None:
        if await self.depth(queue.name) is None:
            async with self._alone() if queue.type == "quorum" else nullcontext():
                await self._create(queue)
        for binding in queue.bindings:
            await self._bind(queue.name, binding)

    async def depth(self, name: str) -> Depth | None:
        if name.startswith(DIRECT_REPLY_TO):
            return await self._probe(name)
        found = await self._ask("queue_declare", NOT_FOUND, name, passive=True)
        return None if found is None else Depth(found.message_count, found.consumer_count)

    async def consume(self, queue: Queue, prefetch: int, receive: Callable[[Delivery], None]) -> Consumer:
        await self.declare(queue)
        consumer = RabbitConsumer(await self.consuming.channel(), prefetch, receive)
        try:
            await consumer.start(queue.name)
        except BaseException:
            consumer.channel.begin_close()
            raise
        return consumer

    async def publish(self, message: Message, *, mandatory: bool = True) -> None:
        await self._publisher.publish(message, mandatory)

    async def hold_presence(self, name: str) -> None:
        await self._ask("queue_declare", None, name, exclusive=True)

    async def is_present(self, name: str) -> bool:
        try:
            return await self.depth(name) is not None
        except RefusedError as error:
            if error.code != _LOCKED:
                raise
            return True

    async def close(self) -> None:
        await asyncio.gather(self.consuming.close(), self._publishing.close(), self._probing.close())

    async def _probe(self, address: str) -> Depth | None:
        """Ask whether a direct reply-to's requester is there.

        A malformed address makes RabbitMQ close the whole connection, so this has one to itself.
        """
        async with self._probe_turn:
            await self._probing.open()
            async with self._probing.spare_channel() as channel:
                try:
                    found = await channel.call(channel.raw.queue_declare, address, passive=True)
                except RefusedError as error:
                    if error.code not in (NOT_FOUND, INTERNAL_ERROR):
                        raise
                    return None
        return Depth(found.message_count, found.consumer_count)

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """Hold an exclusive queue as a lock. Two declares of one quorum queue at once can fail half-way."""
        async with self._declare_turn:
            if await self._ask("queue_declare", _LOCKED, self._lock_queue, exclusive=True) is None:
                raise UnavailableError("another worker is declaring a queue")
            try:
                yield
            finally:
                await self._ask("queue_delete", None, self._lock_queue)

    async def _create(self, queue: Queue) -> None:
        arguments: dict[str, Any] = {}
        if queue.type == "quorum":
            arguments |= {"x-queue-type": "quorum", "x-delivery-limit": _DELIVERY_LIMIT}
        if queue.single_active_consumer:
            arguments["x-single-active-consumer"] = True
        # If someone has just declared it differently, theirs stands.
        await self._ask("queue_declare", _DIFFERENT, queue.name, durable=True, arguments=arguments)

    async def _bind(self, queue: str, binding: Binding) -> None:
        if await self._ask("exchange_declare", NOT_FOUND, binding.exchange, passive=True) is None:
            await self._ask("exchange_declare", _DIFFERENT, binding.exchange, binding.type, durable=True)
        await self._ask(
            "queue_bind", None, queue, binding.exchange, binding.routing_key, dict(binding.arguments)
        )

    async def _ask(self, method: str, expected: int | None, *args: Any, **kwargs: Any) -> Any:
        """Return RabbitMQ's answer, or None if it is the expected refusal."""
        async with self.consuming.spare_channel() as channel:
            try:
                return await channel.call(getattr(channel.raw, method), *args, **kwargs)
            except RefusedError as error:
                if error.code != expected:
                    raise
                return None
