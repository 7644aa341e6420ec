"""Consuming a queue that starts instances, while its processes' intake is open."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from worker.broker.interface import Consumer, Delivery
from worker.model.errors import WorkerError
from worker.process.sources import Source
from worker.runtime.core import Core
from worker.runtime.inbound.subscription import Subscription


class StoppableSubscription(Subscription):
    """It keeps its channel meanwhile, as instances under way may have yet to confirm their messages."""

    def __init__(self, core: Core, source: Source, receive: Callable[[Delivery], None]) -> None:
        super().__init__(core, source.queue, core.prefetch(*source.processes), receive)
        self._processes = [each.name for each in source.processes]
        self._refused: list[Delivery] = []
        self._changed = asyncio.Event()
        core.valves.listeners.append(self._changed.set)

    @property
    def ready(self) -> bool:
        return super().ready or self._is_closed

    @property
    def _is_closed(self) -> bool:
        return self._core.valves.is_closed(self._processes)

    def give_back(self, delivery: Delivery) -> None:
        """Only once the consumer is cancelled, or the message would come straight back."""
        self._refused.append(delivery)
        self._changed.set()

    async def _consume(self) -> None:
        await (self._core.broker.declare(self.queue) if self._is_closed else super()._consume())

    async def _until_wanted(self) -> None:
        while self._is_closed:
            self._changed.clear()
            await self._changed.wait()

    async def _until_over(self, consumer: Consumer) -> None:
        ended = asyncio.create_task(consumer.ended())
        ended.add_done_callback(lambda _: self._changed.set())
        try:
            with suppress(WorkerError):  # its channel has closed, and it begins afresh
                while not ended.done():
                    self._changed.clear()
                    if self.window.is_shut != self._is_closed and not self._core.stopping:
                        await self.window.shut_or_open()
                        continue
                    refused, self._refused = self._refused, []
                    for delivery in refused:
                        delivery.give_back()
                    await self._changed.wait()
        finally:
            ended.cancel()
