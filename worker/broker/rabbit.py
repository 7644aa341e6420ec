"""The `Broker` that talks to RabbitMQ."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext
from typing import Any

from worker.broker import access
from worker.broker.connection import (
    DENIED,
    DIFFERENT,
    INTERNAL_ERROR,
    LOCKED,
    NOT_FOUND,
    Connection,
    Lend,
    RefusedError,
)
from worker.broker.consumer import RabbitConsumer
from worker.broker.interface import DIRECT_REPLY_TO, Consumer, Delivery, Depth, Kind, Queue
from worker.broker.properties import FRAME_OVERHEAD, MAX_HEADER_BYTES
from worker.broker.publisher import Publisher
from worker.model.errors import SettingsError, UnavailableError
from worker.model.message import Message
from worker.model.settings import Binding, Settings

# RabbitMQ 4 drops a message after 20 deliveries by default, and each crash of a worker is one for
# every message it had prefetched. A limit also keeps a returned message at the head of the queue.
_DELIVERY_LIMIT = 1_000_000


class RabbitBroker:
    """Has two connections. During an alarm RabbitMQ stops reading from one that publishes, and
    acknowledgements must still get through."""

    def __init__(self, settings: Settings, name: str, lend: Lend | None = None) -> None:
        self.consuming = Connection(settings, f"{name} consuming", lend)
        self._publishing = Connection(settings, f"{name} publishing", lend)
        self._publisher = Publisher(self._publishing)
        self._probing = Connection(settings, f"{name} probing")
        self._probe_turn = asyncio.Lock()
        self._declare_turn = asyncio.Lock()
        self.namespace = settings.namespace

    @property
    def connected_since(self) -> float | None:
        return self.consuming.since

    @property
    def can_publish(self) -> bool:
        return self._publishing.since is not None and not self._publishing.blocked

    @property
    def header_room(self) -> int:
        return min(self._publishing.frame_max - FRAME_OVERHEAD, MAX_HEADER_BYTES)

    async def connect(self) -> None:
        await self.consuming.open()
        await self._publishing.open()

    async def declare(self, queue: Queue) -> None:
        if not await self.exists(queue.name):
            async with self._alone() if queue.type == "quorum" else nullcontext():
                await self._create(queue)
        for binding in queue.bindings:
            await self._bind(queue.name, binding)

    async def exists(self, name: str) -> bool:
        # Some versions refuse even a passive declare to a user who may not configure the queue.
        return await self._is_there(name, also_if=DENIED)

    async def kind(self, name: str) -> Kind | None:
        return await access.kind_of(self.consuming, name)

    async def check_access(self, consumed: Sequence[Queue], filled: Sequence[Queue]) -> None:
        for fault in await access.faults(self, consumed, filled):
            raise SettingsError(fault)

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

    async def publish_in_order(self, messages: Sequence[Message]) -> None:
        await asyncio.gather(*map(self._publisher.publish_in_order, messages))

    async def hold_presence(self, name: str) -> None:
        await self._ask("queue_declare", None, name, exclusive=True)

    async def is_present(self, name: str) -> bool:
        return await self._is_there(name, also_if=LOCKED)

    async def _is_there(self, name: str, *, also_if: int) -> bool:
        try:
            return await self.depth(name) is not None
        except RefusedError as error:
            if error.code != also_if:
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
        """Two declares of one quorum queue at once can fail half-way."""
        async with self._declare_turn, self.lock("declaring", "another worker is declaring a queue"):
            yield

    @asynccontextmanager
    async def lock(self, name: str, if_taken: str) -> AsyncIterator[None]:
        """Hold an exclusive queue of the namespace, or raise `UnavailableError`."""
        queue = f"{self.namespace}.{name}"
        if await self._ask("queue_declare", LOCKED, queue, exclusive=True) is None:
            raise UnavailableError(if_taken)
        try:
            yield
        finally:
            await self._ask("queue_delete", None, queue)

    async def _create(self, queue: Queue) -> None:
        # Always with its type, as a virtual host can have another as its default.
        arguments: dict[str, Any] = {"x-queue-type": queue.type}
        if queue.type == "quorum":
            arguments["x-delivery-limit"] = _DELIVERY_LIMIT
        if queue.single_active_consumer:
            arguments["x-single-active-consumer"] = True
        try:
            await self._ask("queue_declare", None, queue.name, durable=True, arguments=arguments)
        except RefusedError as error:
            # If someone has just declared it differently, theirs stands. A queue limit has the same code.
            if error.code != DIFFERENT or not await self.exists(queue.name):
                raise

    async def _bind(self, queue: str, binding: Binding) -> None:
        try:
            await self._ask("exchange_declare", DENIED, binding.exchange, passive=True)
        except RefusedError as error:
            if error.code != NOT_FOUND:
                raise
            await self._ask("exchange_declare", DIFFERENT, binding.exchange, binding.type, durable=True)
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
