"""Consuming a queue for as long as the worker runs."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from worker.broker.dead_letters import dead_copy
from worker.broker.interface import Consumer, Delivery, Queue, publish_to
from worker.model.errors import UnavailableError, WorkerError
from worker.model.retrying import retrying
from worker.process.definition import Process
from worker.runtime.core import Core, log
from worker.store import transitions
from worker.store.addresses import Partition

_REDIS_POLL = 0.5
_MAX_PREFETCH = 65535


class Window:
    """How many unconfirmed deliveries RabbitMQ gives the present consumer of a queue."""

    def __init__(self, core: Core, prefetch: int) -> None:
        self._core = core
        self.is_shut = False
        self._prefetch = self._size = prefetch
        self._consumer: Consumer | None = None

    async def consume(self, queue: Queue, receive: Callable[[Delivery], None]) -> Consumer:
        self._size, self.is_shut = self._prefetch, False
        self._consumer = await self._core.broker.consume(queue, self._prefetch, receive)
        return self._consumer

    async def shut_or_open(self) -> None:
        """Stop the deliveries but keep their channel, or undo that."""
        assert self._consumer is not None
        self._size, self.is_shut = self._prefetch, not self.is_shut
        await (self._consumer.cancel() if self.is_shut else self._consumer.widen())

    async def widen_past(self, held: int) -> None:
        """Let RabbitMQ go on delivering, though so many deliveries stay unconfirmed."""
        if self._consumer and held * 2 > self._size and not (self.is_shut or self._core.stopping):
            self._size += self._prefetch
            with suppress(WorkerError):  # its channel has closed, and it begins afresh
                await self._consumer.widen()


class SingleWindow(Window):
    """For a queue that serves only one consumer. Its owner replaces that once it is outgrown."""

    @property
    def is_outgrown(self) -> bool:
        return self._size < self._prefetch

    async def widen_past(self, held: int) -> None:
        if self._size < min(held * 2, _MAX_PREFETCH):
            self._prefetch = min(max(self._size, held) * 4, _MAX_PREFETCH)


class Subscription:
    """Consumes again after a lost connection, a closed channel, or RabbitMQ's own cancel."""

    def __init__(self, core: Core, queue: Queue, prefetch: int, receive: Callable[[Delivery], None]) -> None:
        self.queue = queue
        self.window = Window(core, prefetch)
        self._core = core
        self._receive = receive
        self._consumer: Consumer | None = None

    @property
    def ready(self) -> bool:
        return self._consumer is not None

    async def start(self) -> None:
        await self._consume()
        self._core.loops.keep(self._keep)

    async def cancel(self) -> None:
        if self._consumer:
            await self._consumer.cancel()

    async def close(self) -> None:
        if self._consumer:
            await self._consumer.close()

    async def _consume(self) -> None:
        self._consumer = await self.window.consume(self.queue, self._receive)

    async def _keep(self) -> None:
        while not self._core.stopping:
            if (consumer := self._consumer) is not None:
                await self._until_over(consumer)
                self._consumer = None
                await consumer.close()
                await asyncio.sleep(0.05)
            complaints = Complaints(f"cannot consume {self.queue.name}")
            async for attempt in retrying(WorkerError):
                with attempt, complaints:
                    await self._until_wanted()
                    if not self._core.stopping:
                        await self._consume()

    async def _until_over(self, consumer: Consumer) -> None:
        await consumer.ended()

    async def _until_wanted(self) -> None:
        pass


class YieldingSubscription(Subscription):
    """Leaves its queue to other workers while this one has no Redis, or no place of the process comes free.

    Its messages must be safe to repeat.
    """

    def __init__(
        self, core: Core, queue: Queue, process: Process, receive: Callable[[Delivery], None]
    ) -> None:
        super().__init__(core, queue, core.prefetch(process), receive)
        self._process = process

    async def _until_over(self, consumer: Consumer) -> None:
        core, process = self._core, self._process
        while core.store.link.reachable:
            freed = core.places.turnover(process)
            with suppress(TimeoutError):
                return await asyncio.wait_for(consumer.ended(), _REDIS_POLL)
            is_stuck = not core.has_room(process) and core.places.turnover(process) == freed
            if self.window.is_shut != bool(is_stuck and core.peers.get(process.name)) and not core.stopping:
                with suppress(WorkerError):  # its channel has closed, and it begins afresh
                    await self.window.shut_or_open()

    async def _until_wanted(self) -> None:
        while not (self._core.store.link.reachable or self._core.stopping):
            await asyncio.sleep(_REDIS_POLL / 5)


class Complaints:
    """Logs each refusal that passes through it once. An outage is logged where it is noticed."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._last = ""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if (
            isinstance(error, WorkerError)
            and not isinstance(error, UnavailableError)
            and str(error) != self._last
        ):
            self._last = str(error)
            log.warning("%s, and will try again: %s", self._what, error, extra={"event": "refused"})


def bury(core: Core, process: str, queue: Queue, delivery: Delivery, reason: str) -> None:
    """Move a message to its dead queue. It is confirmed only once it is safe there."""

    async def move() -> None:
        copy = dead_copy(delivery.message, queue.dead.name, reason, core.broker.header_room)
        complaints = Complaints(f"cannot publish to {queue.dead.name}")
        async for attempt in retrying(WorkerError):
            with attempt, complaints:
                if not delivery.alive:
                    return
                await publish_to(core.broker, queue.dead, copy)
        delivery.confirm()
        log.warning(
            "a message went to %s: %s",
            queue.dead.name,
            reason,
            extra={"event": "dead", "process_name": process},
        )
        core.count(process, "dead")
        await core.store.writer(Partition(process, 0)).write(transitions.count("dead"))

    core.sending.start(move())
