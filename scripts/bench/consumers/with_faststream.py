"""A no-op FastStream subscriber, with no access log."""

import asyncio
from typing import Any

from faststream import FastStream
from faststream.rabbit import Channel, RabbitBroker, RabbitQueue

from scripts.bench.consumers import tally

broker = RabbitBroker(tally.URLS["amqp"], logger=None, apply_types=bool(tally.OPTIONS["apply_types"]))


@broker.subscriber(
    RabbitQueue(tally.QUEUE, durable=True), channel=Channel(prefetch_count=tally.OPTIONS["prefetch"])
)
async def fulfil(order: dict[str, Any]) -> None:
    tally.begin()
    tally.end(order["number"])


if __name__ == "__main__":
    asyncio.run(FastStream(broker, logger=None).run())
